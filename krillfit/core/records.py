"""What fit.json holds, for each kind of result. Keys that are not required came after 0.1.0, or
are added by a later command.
"""

from typing import Any, Literal, NotRequired, TypedDict

from krillfit.core.errors import InputError

Setting = bool | int | float | str


class _CommonKeys(TypedDict):
    fit_id: str
    format_version: int
    name: str
    title: str
    nll: float | None
    converged: bool
    warnings: list[str]
    typed_findings: NotRequired[list[dict[str, Any]]]  # one for each warning
    findings: list[str]
    seed: int | None
    settings: dict[str, Setting]
    units: dict[str, str]
    labels: NotRequired[dict[str, str]]  # the words that figures show in place of names
    inputs: list[dict[str, str]]  # the status and source of each
    input_hashes: dict[str, str]
    versions: dict[str, str]


class _SearchKeys(TypedDict):
    starts: int
    level: float
    profile: bool
    bias_correct: NotRequired[bool]


class _RunKeys(_CommonKeys):
    nll_full: NotRequired[float | None]
    nll_by_component: dict[str, float]
    nll_by_group: dict[str, float]
    verdict: dict[str, Any]
    values: dict[str, float]
    charts: list[dict[str, Any]]
    baseline: NotRequired[str]
    data_terms: NotRequired[list[str]]  # the model's own, less the densities of its effects


class PosteriorRecord(TypedDict):
    converged: bool
    faults: list[str]
    divergences: float
    chains: int
    warmup: int
    draws: int
    target_accept: float
    max_depth: int
    seed: int
    method: NotRequired[str]  # NUTS, if absent
    reason: NotRequired[str]
    thinning: NotRequired[int]
    median_nll: NotRequired[float]
    least_nll: NotRequired[float]


class FitRecord(_RunKeys, _SearchKeys):
    kind: Literal["fit"]
    last_profiled: NotRequired[list[str]]
    posterior: NotRequired[PosteriorRecord]
    diagnostics: NotRequired[dict[str, list[str]]]


class SimulationRecord(_RunKeys):
    kind: Literal["simulation"]


class SetRecord(_CommonKeys, _SearchKeys):
    kind: Literal["reference-set"]
    factors: list[str]
    member_findings: NotRequired[dict[str, list[dict[str, Any]]]]
    member_settings: dict[str, dict[str, Setting]]


class ProjectionRecord(_CommonKeys):
    kind: Literal["projection"]
    sources: dict[str, str]  # the fit_id of each
    trials: int
    draws: int | None
    depletion: float
    fishing_years: int
    recovery_years: int
    level_label: str
    catch_unit: str
    is_averaged: bool
    outcome_hash: str
    hessian: NotRequired[bool]  # whether the draws are from the normal approximation
    fished: NotRequired[str]  # the usual group, if absent
    exhibits: NotRequired[list[dict[str, Any]]]  # the tables that a study shows
    charts: NotRequired[list[dict[str, Any]]]  # the captions of its figures
    last_catch: NotRequired[dict[str, float] | None]  # the `year` and `catch` of the fit's latest
    is_level_a_catch: NotRequired[bool]  # and not a harvest rate, or a study's own measure
    omissions: NotRequired[list[str]]  # what the risks leave out
    last_state: NotRequired[str]  # of any random effects: drawn, or at their mode
    future_changes: NotRequired[list[str]]  # of a robustness test, in words
    risk_groups: NotRequired[list[str]]  # that limit the largest catch; all, if empty


class ComparisonRecord(_CommonKeys):
    kind: Literal["comparison"]
    fits: dict[str, str]  # the fit_id of each
    aic_refusal: str  # why there is no AIC, if there is none


Record = FitRecord | SimulationRecord | SetRecord | ProjectionRecord | ComparisonRecord


def _other(record: Record, needed: str) -> InputError:
    return InputError(f"these results hold a {record['kind']}, and this needs {needed}.")


def as_fit(record: Record) -> FitRecord:
    if record["kind"] != "fit":
        raise _other(record, "a fit. Run `krillfit fit` first")
    return record


def as_run(record: Record) -> FitRecord | SimulationRecord:
    if record["kind"] == "fit" or record["kind"] == "simulation":
        return record
    raise _other(record, "a fit or a simulation")


def as_set(record: Record) -> SetRecord:
    if record["kind"] != "reference-set":
        raise _other(record, "a reference set")
    return record


def as_projection(record: Record) -> ProjectionRecord:
    if record["kind"] != "projection":
        raise _other(record, "a projection")
    return record


def as_conditioned(record: Record) -> FitRecord | SimulationRecord | SetRecord:
    if record["kind"] == "projection" or record["kind"] == "comparison":
        raise InputError(f"these results hold a {record['kind']}. Give those of the fit instead.")
    return record


def level_of(record: Record) -> float:
    return record["level"] if record["kind"] == "fit" or record["kind"] == "reference-set" else 0.95
