"""What the unfished trials say about whether a projection can be believed."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from krillfit.core.findings import Finding, caution
from krillfit.core.measures import UNFISHED_STRATEGY
from krillfit.core.wording import listing, number
from krillfit.modelling.collapse import COLLAPSE
from krillfit.projection.trial_runs import AVERAGE, Outcome

# How far a group's total may end outside its fitted range. Every risk rests on the fished stock, so
# that has less room. A predator may well be still recovering when the fit ends.
_FISHED_DRIFT, _OTHER_DRIFT = 1.2, 2.0


def findings(risks: Mapping[str, pd.DataFrame], runaways: Mapping[str, float]) -> Iterator[Finding]:
    """Which risks say little. `runaways` has the most that each group can plausibly multiply."""
    risk, fans = risks["risk"], risks["fans"]
    risk, fans = risk[risk.case != AVERAGE], fans[fans.case != AVERAGE]

    def names(rows: pd.DataFrame) -> list[str]:
        texts = rows.group + "[" + rows.area + "]"
        if risk.case.nunique() > 1:
            texts += " in " + rows.case
        return list(texts.unique())

    collapsed = names(risk[risk.collapsed > 0])
    if collapsed:
        yield caution(
            "not-scored",
            "These stocks had already collapsed in the fit, so their risks are not scored: "
            f"{listing(collapsed, most=12)}. Where that holds for only some parameter sets, the "
            "others are scored.",
            collapsed,
        )

    unfished = fans[fans.strategy == UNFISHED_STRATEGY]
    ends = unfished.groupby(["case", "group", "area"], sort=False, as_index=False).agg(
        start=("median", "first"), end=("median", "last"), scored=("relative_median", "count")
    )
    falling = names(ends[(ends.end < COLLAPSE * ends.start) & (ends.scored > 0)])
    if falling:
        yield caution(
            "unfished-collapse",
            f"Even without fishing, these fall to under {COLLAPSE:.0%} of their first size in the "
            f"median trial: {listing(falling, most=12)}. Their risks have little meaning.",
            falling,
        )
    most = np.array([runaways.get(group, np.inf) for group in ends.group])
    rising = names(ends[ends.end > most * ends.start])
    if rising:
        yield caution(
            "unfished-runaway",
            "Without fishing, these grow beyond their plausible range in the median trial: "
            f"{listing(rising, most=12)}. Their risks have little meaning.",
            rising,
        )


def drift(outcomes: Sequence[Outcome]) -> Iterator[Finding]:
    """A future that leaves the fitted past, even with no fishing, rests on assumptions alone."""
    cases = [outcome for outcome in outcomes if outcome.name != AVERAGE]
    texts = {}
    for outcome in cases:
        places, starts = outcome.ensemble.places, outcome.ensemble.starts.values()
        lowest, highest = np.median([start.past_range for _, start in starts], axis=0)
        ends = np.median(outcome.unfished.every("abundance")[:, -1], axis=0)
        for group, place in places.wholes.items():
            room = _FISHED_DRIFT if group == places.fished else _OTHER_DRIFT
            name = f"{group} in {outcome.name}" if len(cases) > 1 else group
            if ends[place] > room * highest[place] > 0:
                texts[name] = f"{number(ends[place] / highest[place], 2)} times the highest"
            elif ends[place] < lowest[place] / room:
                texts[name] = f"{ends[place] / lowest[place]:.0%} of the lowest"
    if texts:
        ends_at = listing((f"{name}, at {text}" for name, text in texts.items()), most=12)
        yield caution(
            "unfished-drift",
            "Even without fishing, the future drifts far from the fitted past. In the median "
            f"trial, these totals end outside the range of their past values: {ends_at}. The data "
            "say nothing of such a state, so the risks depend on the model's assumptions.",
            texts,
        )
