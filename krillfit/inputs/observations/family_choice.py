"""Which error family each row of a table of observations has."""

import difflib
import functools
import re

from krillfit.core.errors import InputError, unknown
from krillfit.core.family import Family
from krillfit.core.labels import Trajectories
from krillfit.core.names import Vocabulary, fold
from krillfit.inputs.config import ObservationSource
from krillfit.inputs.tables import Table
from krillfit.likelihood.families import FAMILIES, LOGNORMAL, NAMES, ErrorFamily
from krillfit.likelihood.families.own import OwnFamily

# Parts of the names of distributions, whether or not krillfit has them.
_DISTRIBUTION = re.compile(
    r"nom|norm|gauss|pois|gamma|beta|tweedie|dirichlet|weibull|cauchy|laplace|logis|exponen|geomet"
    r"|bernoul|uniform|pareto|gumbel|delta|hurdle|inflat|quasi|robust|trunc|censor|student|negbin"
    r"|^(zip|zinb|nb\d|t\d+|ar\(?\d\)?|log|mvn)$"
)
_TAXON = re.compile(r"(dae|nae|ceae)$")
_SIMILARITY = 0.7  # of a word to a family's name, for it to be a likely misspelling


@functools.lru_cache(maxsize=4)
def _known(labels: Trajectories) -> dict[str, ErrorFamily]:
    """By name: krillfit's families, and those that the model's observables bring."""
    own = (each.family for each in labels.observables.values() if isinstance(each.family, Family))
    return FAMILIES | {family.name: OwnFamily(family) for family in own}


def usual_family(group: str | None, labels: Trajectories) -> ErrorFamily:
    declared = LOGNORMAL.name if group is None else labels.observables[group].family
    if isinstance(declared, Family):
        return _known(labels)[declared.name]
    return FAMILIES[NAMES.find(declared) or declared]


def families_of(table: Table, source: ObservationSource, labels: Trajectories) -> list[ErrorFamily]:
    """A row's own family, or else its file's, or else that of what it observes."""
    known, groups = _known(labels), Vocabulary(labels.observables)
    names = Vocabulary(known, {a: name for name, each in known.items() for a in each.aliases})
    if source.family is not None and names.find(source.family) is None:
        raise InputError(f"{table.label}: " + unknown("family", source.family, known))
    families = []
    for i, (text, group) in enumerate(zip(_named(table, names), table.texts("group"), strict=True)):
        name = names.find(text or source.family or usual_family(groups.find(group), labels).name)
        if name is None:
            raise table.error(i, unknown("family", text, known))
        families.append(known[name])
    return families


def _named(table: Table, names: Vocabulary) -> list[str]:
    """The column `family`, unless it is a note, as a column of taxonomic families is."""
    texts = table.optional_texts("family")
    others = [text for text in dict.fromkeys(texts) if text and not _TAXON.search(fold(text))]
    if table.is_mapped("family") or any(_is_likely_family(text, names) for text in others):
        return texts
    if others:
        table.note(f"took its column family for a note, as '{others[0]}' is no error family")
    return [""] * len(texts)


def _is_likely_family(text: str, names: Vocabulary) -> bool:
    is_similar = difflib.get_close_matches(fold(text), names.labels, 1, _SIMILARITY)
    return bool(names.find(text) or is_similar or _DISTRIBUTION.search(fold(text)))
