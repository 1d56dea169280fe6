"""A result's warnings in the order in which to read them: first, what most limits the advice."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from krillfit.core.findings import Finding, Severity
from krillfit.core.result import Result

# These say that the advice may be wrong in kind, and not only less precise than it seems.
_FIRST = (
    *("future-changed", "rule-not-met", "scale-out-of-range", "unfished-drift", "unfitted-stock"),
    *("implausible", "local-depletion", "best-fit-only", "model"),
)
_LAST = ("aic-rough", "refitted", "weak-autocorrelation")
# Warnings with one of these codes need not have one cause, so they are not gathered.
_ASSORTED = ("model", "unclassified")
# These make any interval of a fit doubtful.
_OF_ALL_INTERVALS = (
    *("large-residuals", "autocorrelated-residuals", "rival-minimum", "many-minima"),
    *("starts-disagree", "refitted", "on-margin", "several-peaks", "laplace-poor", "unclassified"),
)
_SENTENCE_END = re.compile(r"(?<=[^A-Z]\.) (?=[A-Z])")


@dataclass(frozen=True)
class Concern:
    """The warnings of one kind. The first sentence of the first stands for them all."""

    texts: Sequence[str]

    @property
    def lead(self) -> str:
        first, others = sentences(self.texts[0])[0], len(self.texts) - 1
        return f"{first} ({others} more of this kind)" if others else first


@dataclass(frozen=True)
class Reading:
    """`severity` is the worst that the result has, and "note" if nothing limits the advice."""

    severity: Severity
    concerns: Sequence[Concern]
    notes: Sequence[str]


def sentences(text: str) -> list[str]:
    return _SENTENCE_END.split(text)


def reading(result: Result, profiled: Collection[str] = ()) -> Reading:
    """With the names that were `profiled`, it has only the warnings that affect their limits."""
    shown = result.findings
    if profiled:
        shown = [each for each in shown if _affects_limits(each, profiled)]
    kinds: dict[object, list[str]] = {}
    for each in sorted((each for each in shown if each.severity != "note"), key=_rank):
        kinds.setdefault(each if each.code in _ASSORTED else each.code, []).append(each.text)
    notes = [each.text for each in shown if each.severity == "note"]
    severity = _worst(result.findings) if result.converged else "unusable"
    return Reading(severity, [Concern(texts) for texts in kinds.values()], notes)


def _worst(findings: Iterable[Finding]) -> Severity:
    severities = {each.severity for each in findings}
    if "unusable" in severities:
        return "unusable"
    return "caution" if "caution" in severities else "note"


def _rank(finding: Finding) -> int:
    if finding.severity == "unusable":
        return -1
    if finding.code in _FIRST:
        return _FIRST.index(finding.code)
    return len(_FIRST) + (finding.code in _LAST)


def _affects_limits(finding: Finding, profiled: Collection[str]) -> bool:
    is_general = finding.severity == "unusable" or finding.code in _OF_ALL_INTERVALS
    return is_general or any(name in profiled for name in finding.subject)
