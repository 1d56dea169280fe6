"""The fixed numbers behind a projection's measures of risk, and the interval of a proportion."""

from typing import Any

import numpy as np

UNFISHED_STRATEGY = "unfished"
STOCK_LOW, STOCK_ESCAPEMENT = 0.2, 0.75  # of the fished stock, as shares of its reference level
# CCAMLR's decision rule: two shares of the unexploited spawning stock, and the risk of the first.
RULE_LOW, RULE_ESCAPEMENT, RULE_RISK = 0.2, 0.75, 0.1
MOST_RECOVERY_YEARS = 30
FAN_TRIALS = 1000  # that a fan of trajectories is drawn from
Z95 = 1.959964


def wilson_interval(share: Any, trials: Any) -> tuple[Any, Any]:
    """The 95% interval of a proportion of independent trials (Wilson 1927).

    Unlike the estimate ± 2 standard errors, it has a width where no trial failed, or every one did.
    """
    with np.errstate(all="ignore"):
        pull = Z95**2 / np.asarray(trials, float)
        centre = share + pull / 2
        half_width = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        lower, upper = (centre - half_width) / (1 + pull), (centre + half_width) / (1 + pull)
    return np.clip(lower, 0, 1).round(12), np.clip(upper, 0, 1).round(12)
