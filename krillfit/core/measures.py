"""The fixed numbers behind a projection's measures of risk, which its report quotes too."""

UNFISHED_STRATEGY = "unfished"
KRILL_LOW, KRILL_ESCAPEMENT = 0.2, 0.75  # as shares of the reference level
MOST_RECOVERY_YEARS = 30
FAN_TRIALS = 1000  # that a fan of trajectories is drawn from
Z95 = 1.959964
