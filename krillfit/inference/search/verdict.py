"""The one verdict on a fit. It rests on the likelihood itself, never on a solver's flag."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from krillfit.core.findings import Finding, caution, unusable
from krillfit.core.intervals import Interval
from krillfit.core.wording import listing, number
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective
from krillfit.inference.search.starts import SAME_MINIMUM
from krillfit.inference.solve.curvature import FURTHER_GAIN, Curvature
from krillfit.inference.solve.feasible_set import feasible_set


@dataclass(frozen=True)
class Verdict:
    """Only `failure` means that a fit has not converged. The other fields are warnings."""

    failure: str = ""
    further_gain: float | None = None
    max_gradient: float | None = None  # over the parameters inside their bounds, on their scales
    on_kink: bool = False
    on_bound: Mapping[str, str] = field(default_factory=dict)  # lower or upper
    on_margin: Sequence[str] = ()
    no_data: Sequence[str] = ()
    entangled: Sequence[Sequence[str]] = ()
    uninformed: Sequence[str] = ()
    stopped_profiles: Sequence[str] = ()
    stopped_bands: int = 0
    rival_nll: float | None = None  # of another minimum within the cut-off
    rival_values: Mapping[str, float] = field(default_factory=dict)  # where that one differs most
    starts: int = 0
    starts_at_best: int = 0
    next_best_nll: float | None = None

    @property
    def converged(self) -> bool:
        return not self.failure

    def findings(self, explained: Collection[str] = ()) -> Iterator[Finding]:
        """A parameter's bound is not told if it has no data, or is `explained` by the caller."""
        if self.failure:
            yield unusable("not-converged", f"Not converged: {self.failure}")
        on_bound = [name for name in self.on_bound if name not in (*explained, *self.no_data)]
        if on_bound:
            names = listing((f"{name} ({self.on_bound[name]})" for name in on_bound), most=30)
            yield caution(
                "on-bound",
                f"On a bound: {names}. Such an estimate has no standard error, and the confidence "
                "level of its interval is only nominal. If the bound is arbitrary, widen it. If "
                "not, ask which assumption pushes the estimate there.",
                on_bound,
            )
        if self.on_margin:
            yield caution(
                "on-margin",
                f"At the edge of what is feasible: {listing(self.on_margin)}, but only just. There "
                "are no standard errors, and the confidence levels are only nominal.",
                self.on_margin,
            )
        if self.no_data:
            yield caution(
                "no-data",
                "No data: near this fit, no observation responds to "
                f"{listing(self.no_data, most=30)}, so the value shown is arbitrary. Hold it with "
                "--set, or add observations.",
                self.no_data,
            )
        for members in self.entangled:
            yield caution(
                "not-separable",
                f"Cannot be told apart: {listing(members, most=30)} have almost the same effect. "
                "Fix or tie one of them, or add observations that separate them.",
                members,
            )
        yield from self.profile_findings()
        if self.stopped_bands:
            yield caution(
                "bands-stopped",
                f"The bands may be too narrow: the search stopped short for {self.stopped_bands} "
                "of their years, which trajectories.csv marks.",
            )
        if self.rival_nll is not None:
            values = (f"{name} = {number(value)}" for name, value in self.rival_values.items())
            yield caution(
                "rival-minimum",
                f"Another minimum fits about as well, with −lnL {number(self.rival_nll, 6)} at "
                f"{listing(values)}. Profile limits span both; standard errors describe only this "
                "one.",
                self.rival_values,
            )
        if self.on_kink:
            yield caution(
                "on-kink",
                "The fit lies on a kink of the likelihood, where a min or max in the model "
                "switches. There is no Hessian there, so no standard errors; use the profile "
                "limits.",
            )
        if self.starts_at_best < self.starts:
            yield caution("starts-disagree", self._disagreement())

    def profile_findings(self) -> Iterator[Finding]:
        if self.uninformed:
            yield caution(
                "not-informed",
                "Not informed by the data: the interval spans the bounds for "
                f"{listing(self.uninformed, most=30)}. Treat the value as an assumption, and try "
                "both ends with --set.",
                self.uninformed,
            )
        if self.stopped_profiles:
            yield caution(
                "profile-stopped",
                f"Profile stopped short of the cut-off: {listing(self.stopped_profiles)}. The "
                "model could not be followed any further, so the true interval may be wider. "
                "Look at the curve with `krillfit profile`.",
                self.stopped_profiles,
            )

    def _disagreement(self) -> str:
        text = f"The starts disagree: {self.starts_at_best} of {self.starts} reached this fit"
        if self.next_best_nll is None:
            text += ", and the model could not be run from the others"
        else:
            text += f", and the next best ended at −lnL {number(self.next_best_nll, 6)}"
        advice = (
            "a better fit may exist" if self.starts_at_best < 2 else "check that none is better"
        )
        return f"{text}. Run more with --starts: {advice}."


def judge(
    objective: Objective,
    best: Point,
    curvature: Curvature,
    start_nlls: Sequence[float],
    rivals: Sequence[Point],
    intervals: Mapping[str, Interval],
) -> Verdict:
    space, x, nll = objective.space, best.x, best.nll
    names = space.free_names
    entangled = [[names[i] for i in members] for members in curvature.entangled()]
    no_data = [members[0] for members in entangled if len(members) == 1]
    worse = [value for value in start_nlls if value > nll + SAME_MINIMUM]
    statuses = {name: {i.lower_status, i.upper_status} for name, i in intervals.items()}
    rival, differing = _rival(objective, best, curvature, rivals)
    return Verdict(
        rival_nll=rival,
        rival_values=differing,
        failure=_failure(curvature),
        further_gain=curvature.further_gain,
        max_gradient=float(np.abs(best.gradient[~curvature.on_bound]).max(initial=0)),
        on_kink=curvature.has_kink,
        on_bound={
            names[i]: "lower" if x[i] <= space.lower[i] else "upper"
            for i in np.flatnonzero(curvature.on_bound)
        },
        on_margin=[
            objective.model.margins[i] for i in np.flatnonzero(curvature.on_margin).tolist()
        ],
        no_data=no_data,
        entangled=[members for members in entangled if len(members) > 1],
        uninformed=[n for n in names if statuses.get(n) == {"open"} and n not in no_data],
        stopped_profiles=[name for name, status in statuses.items() if "stopped" in status],
        starts=len(start_nlls),
        starts_at_best=len(start_nlls) - len(worse),
        next_best_nll=min(filter(math.isfinite, worse), default=None),
    )


def _rival(
    objective: Objective, best: Point, curvature: Curvature, rivals: Sequence[Point]
) -> tuple[float | None, dict[str, float]]:
    """The best other minimum that is not just another place on the same ridge."""
    space = objective.space
    on_ridge = [i for members in curvature.entangled() for i in members]
    errors = np.linalg.norm(feasible_set(objective).whitener(best), axis=1)
    for point in rivals:
        distances = np.abs(point.x - best.x) / errors
        distances[on_ridge] = 0
        differing = [i for i in np.argsort(-distances)[:3] if distances[i] > 0.5]
        if differing:
            return point.nll, {
                space.free_names[i]: float(space.natural(point.x)[i]) for i in differing
            }
    return None, {}


def _failure(curvature: Curvature) -> str:
    advice = "Try more --starts, or fix the least informed parameters with --set."
    if curvature.is_saddle:
        return f"the search ended on a saddle, where −lnL still curves downwards. {advice}"
    if not curvature.further_gain < FURTHER_GAIN:
        gain = number(curvature.further_gain, 2)
        return f"the search ended where −lnL still slopes, and could fall by about {gain}. {advice}"
    return ""
