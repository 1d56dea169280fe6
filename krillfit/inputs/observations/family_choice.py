"""Which error family each row of a table of observations has."""

import difflib
import re

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import Trajectories
from krillfit.core.names import Vocabulary, fold
from krillfit.inputs.config import ObservationSource
from krillfit.inputs.tables import Table
from krillfit.likelihood.families import FAMILIES, LOGNORMAL, NAMES, Family

# Parts of the names of distributions, whether or not krillfit has them.
_DISTRIBUTION = re.compile(
    r"nom|norm|gauss|pois|gamma|beta|tweedie|dirichlet|weibull|cauchy|laplace|logis|exponen|geomet"
    r"|bernoul|uniform|pareto|gumbel|delta|hurdle|inflat|quasi|robust|trunc|censor|student|negbin"
    r"|^(zip|zinb|nb\d|t\d+|ar\(?\d\)?|log|mvn)$"
)
_TAXON = re.compile(r"(dae|nae|ceae)$")
_SIMILARITY = 0.7  # of a word to a family's name, for it to be a likely misspelling


def families_of(table: Table, source: ObservationSource, labels: Trajectories) -> list[Family]:
    """A row's own family, or else its file's, or else that of what it observes."""
    if source.family is not None and NAMES.find(source.family) is None:
        raise InputError(f"{table.label}: " + unknown("family", source.family, FAMILIES))
    groups, families = Vocabulary(labels.observables), []
    for i, (text, group) in enumerate(zip(_named(table), table.texts("group"), strict=True)):
        observed = groups.find(group)
        usual = labels.observables[observed].family if observed else LOGNORMAL.name
        name = NAMES.find(text or source.family or usual)
        if name is None:
            raise table.error(i, unknown("family", text, FAMILIES))
        families.append(FAMILIES[name])
    return families


def _named(table: Table) -> list[str]:
    """The column `family`, unless it is a note, as a column of taxonomic families is."""
    texts = table.optional_texts("family")
    others = [text for text in dict.fromkeys(texts) if text and not _TAXON.search(fold(text))]
    if table.is_mapped("family") or any(map(_is_likely_family, others)):
        return texts
    if others:
        table.note(f"took its column family for a note, as '{others[0]}' is no error family")
    return [""] * len(texts)


def _is_likely_family(text: str) -> bool:
    is_similar = difflib.get_close_matches(fold(text), FAMILIES, 1, _SIMILARITY)
    return bool(NAMES.find(text) or is_similar or _DISTRIBUTION.search(fold(text)))
