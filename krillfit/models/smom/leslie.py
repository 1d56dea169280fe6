"""The Leslie check (A3.1): how fast can a population grow, with all the food and room it wants?"""

from scipy.optimize import brentq


def largest_growth_factor(survival: float, fecundity: float, first_breeding: int) -> float:
    """The L that solves L^T = S·L^(T−1) + m."""

    def excess(growth: float) -> float:
        return growth ** (first_breeding - 1) * (growth - survival) - fecundity

    return float(brentq(excess, survival, 2 + survival + fecundity, xtol=1e-14))
