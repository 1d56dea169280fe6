"""The error families: the distributions that an observation may have about the model's value.

To add one, subclass `ErrorFamily` and list it in `FAMILIES`. No other code asks which family a row
has. A user's own family comes with the model: see `own`.
"""

from krillfit.core.names import Vocabulary
from krillfit.likelihood.families.compositions import DirichletMultinomial, Multinomial
from krillfit.likelihood.families.continuous import Gamma, NormalFamily
from krillfit.likelihood.families.counts import NegativeBinomial, Poisson
from krillfit.likelihood.families.family import ErrorFamily, Rows, normal_score
from krillfit.likelihood.families.logged import Autoregressive, Censored, Lognormal, Student
from krillfit.likelihood.families.shares import Beta, Binomial

__all__ = ["FAMILIES", "LOGNORMAL", "NAMES", "ErrorFamily", "Rows", "normal_score"]

LOGNORMAL = Lognormal()
FAMILIES: dict[str, ErrorFamily] = {
    family.name: family
    for family in (
        LOGNORMAL,
        NormalFamily(),
        Student(),
        Gamma(),
        Poisson(),
        NegativeBinomial(),
        Binomial(),
        Beta(),
        Censored(),
        Autoregressive(),
        Multinomial(),
        DirichletMultinomial(),
    )
}
NAMES = Vocabulary(
    FAMILIES, {alias: name for name, family in FAMILIES.items() for alias in family.aliases}
)
