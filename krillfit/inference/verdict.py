"""The one verdict on a fit. It rests on the likelihood itself, never on a solver's flag."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from krillfit.inference.curvature import Curvature
from krillfit.inference.minimise import SAME_MINIMUM
from krillfit.inference.parameters import ParameterSpace
from krillfit.inference.region import Interval
from krillfit.model import Floats
from krillfit.wording import listing, number

# A fit has converged when a further Newton step would lower −lnL by less than this.
_FURTHER_GAIN = 1e-5


@dataclass(frozen=True)
class Verdict:
    """Only `failure` means that a fit has not converged. The other fields are warnings."""

    failure: str = ""
    further_gain: float | None = None
    on_kink: bool = False
    on_bound: Mapping[str, str] = field(default_factory=dict)  # lower or upper
    no_data: Sequence[str] = ()
    entangled: Sequence[Sequence[str]] = ()
    uninformed: Sequence[str] = ()
    stopped_profiles: Sequence[str] = ()
    starts: int = 0
    starts_at_best: int = 0
    next_best_nll: float | None = None

    @property
    def converged(self) -> bool:
        return not self.failure

    def warnings(self) -> Iterator[str]:
        if self.failure:
            yield f"Not converged: {self.failure}"
        if self.on_bound:
            names = listing((f"{name} ({side})" for name, side in self.on_bound.items()), most=30)
            yield (
                f"On a bound: {names}. Such an estimate has no standard error, and its interval is "
                "nominal. Widen the bound if it is arbitrary; if it is not, ask which assumption "
                "pushes the estimate there."
            )
        if self.no_data:
            yield (
                "No data: near this fit, no observation responds to "
                f"{listing(self.no_data, most=30)}, so the value shown is arbitrary. Fix it with "
                "--set, or add observations."
            )
        for members in self.entangled:
            yield (
                f"Cannot be told apart: {listing(members, most=30)} trade off against each other. "
                "Fix or tie one of them, or add observations that separate them."
            )
        if self.uninformed:
            yield (
                f"Not informed by the data: the interval spans the bounds for "
                f"{listing(self.uninformed, most=30)}. Treat the value as an assumption, and try "
                "both ends with --set."
            )
        if self.stopped_profiles:
            yield (
                f"Profile stopped short of the cut-off: {listing(self.stopped_profiles)}. The "
                "model could not be followed any further, so the true interval may be wider. "
                "Look at the curve with `krillfit profile`."
            )
        if self.on_kink:
            yield (
                "The fit lies on a kink of the likelihood, where a min or max in the model "
                "switches. There is no Hessian there, so no standard errors; use the profile "
                "limits."
            )
        if self.starts_at_best < self.starts:
            yield self._disagreement()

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
    space: ParameterSpace,
    x: Floats,
    nll: float,
    curvature: Curvature,
    start_nlls: Sequence[float],
    intervals: Mapping[str, Interval],
) -> Verdict:
    names = space.free_names
    entangled = [[names[i] for i in members] for members in curvature.entangled()]
    no_data = [members[0] for members in entangled if len(members) == 1]
    worse = [value for value in start_nlls if value > nll + SAME_MINIMUM]
    statuses = {name: {i.lower_status, i.upper_status} for name, i in intervals.items()}
    return Verdict(
        failure=_failure(curvature),
        further_gain=curvature.further_gain,
        on_kink=curvature.has_kink,
        on_bound={
            names[i]: "lower" if x[i] <= space.lower[i] else "upper"
            for i in np.flatnonzero(curvature.on_bound)
        },
        no_data=no_data,
        entangled=[members for members in entangled if len(members) > 1],
        uninformed=[n for n in names if statuses.get(n) == {"open"} and n not in no_data],
        stopped_profiles=[name for name, status in statuses.items() if "stopped" in status],
        starts=len(start_nlls),
        starts_at_best=len(start_nlls) - len(worse),
        next_best_nll=min(filter(math.isfinite, worse), default=None),
    )


def _failure(curvature: Curvature) -> str:
    advice = "Try more --starts, or fix the least informed parameters with --set."
    if curvature.is_saddle:
        return f"the search ended on a saddle, where −lnL still curves downwards. {advice}"
    if not curvature.further_gain < _FURTHER_GAIN:
        gain = number(curvature.further_gain, 2)
        return f"the search ended where −lnL still slopes, and could fall by about {gain}. {advice}"
    return ""
