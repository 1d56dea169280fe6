"""What a result warns of. Code reads a finding's code and subject, and never its text."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

# unusable: the result must not be used. caution: it limits the advice. note: it is on the inputs.
Severity = Literal["unusable", "caution", "note"]

# Releases 0.1.0 and 0.2.0 stored only the texts. These are known by how they begin.
_EARLIER_TEXTS: dict[str, tuple[str, Severity]] = {
    "Not converged:": ("not-converged", "unusable"),
    "This is not the best fit:": ("not-best-fit", "unusable"),
    "Implausible:": ("implausible", "caution"),
    "The model does not follow": ("autocorrelated-residuals", "caution"),
    "On a bound:": ("on-bound", "caution"),
    "No data:": ("no-data", "caution"),
}


@dataclass(frozen=True)
class Finding:
    """One thing that a reader of a result should know.

    Attributes:
        code: Its kind, such as "on-bound". docs/results.md lists the codes.
        severity: "unusable", "caution" or "note".
        subject: The names of the parameters, series, stocks or members that it is about.
        text: The warning as it is shown.
    """

    code: str
    severity: Severity
    subject: tuple[str, ...]
    text: str

    def within(self, prefix: str) -> "Finding":
        """As it is told in another result, which was made from the one that has it."""
        return Finding(self.code, self.severity, self.subject, f"{prefix}: {self.text}")


def unusable(code: str, text: str, subject: Iterable[object] = ()) -> Finding:
    return Finding(code, "unusable", tuple(map(str, subject)), text)


def caution(code: str, text: str, subject: Iterable[object] = ()) -> Finding:
    return Finding(code, "caution", tuple(map(str, subject)), text)


def note(code: str, text: str, subject: Iterable[object] = ()) -> Finding:
    return Finding(code, "note", tuple(map(str, subject)), text)


def input_notes(texts: Iterable[str]) -> list[Finding]:
    """From the readers of a fit's files and settings."""
    return [note("input", text) for text in texts]


def model_warnings(texts: Iterable[str]) -> list[Finding]:
    """From a model's own commentary, future or study."""
    return [caution("model", text) for text in texts]


def as_entries(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """For JSON, with each finding once."""
    return [asdict(each) | {"subject": list(each.subject)} for each in dict.fromkeys(findings)]


def as_keys(findings: Iterable[Finding]) -> dict[str, Any]:
    """The two keys of fit.json that hold them."""
    entries = as_entries(findings)
    return {"warnings": [entry["text"] for entry in entries], "typed_findings": entries}


def from_entries(entries: Iterable[Mapping[str, Any]]) -> list[Finding]:
    return [Finding(e["code"], e["severity"], tuple(e["subject"]), e["text"]) for e in entries]


def from_texts(texts: Sequence[str], entries: Iterable[Mapping[str, Any]] = ()) -> list[Finding]:
    """A finding for each stored warning. One that has no entry is from an earlier release."""
    known = {finding.text: finding for finding in from_entries(entries)}
    return [known.get(text) or _migrated(text) for text in texts]


def _migrated(text: str) -> Finding:
    for beginning, (code, severity) in _EARLIER_TEXTS.items():
        if text.startswith(beginning):
            return Finding(code, severity, (), text)
    return caution("unclassified", text)
