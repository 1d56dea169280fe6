"""What a run of the Mori–Butterworth model shows, worked out from the run itself."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from krillfit.core.charts import Chart, Curve
from krillfit.core.model import Commentary, Run
from krillfit.core.wording import listing, number
from krillfit.models.mori_butterworth.dynamics import LEAST_KRILL, LEAST_SURPLUS, MOST_SATIATION

Stocks = Sequence[tuple[str, str]]


def comment(stocks: Stocks, years: range, exponent: int, no_crash: bool, run: Run) -> Commentary:
    regions = list(dict.fromkeys(region for _, region in stocks))
    # With no equilibrium to start from, the trajectories mean nothing.
    faults = list(_imbalances(stocks, regions, run)) or list(_extinctions(stocks, years, run))
    if faults:
        return Commentary(breakdown=f"These parameters are infeasible: {'; '.join(faults)}.")
    return Commentary(
        warnings=list(_crashes(regions, years, run)),
        findings=[
            _rule(regions, run, is_on=no_crash),
            _stability(stocks, regions, exponent, run),
            *_peaks(regions, run),
            _consumers(stocks, years, run),
        ],
        charts=[_consumption_chart(stocks, years, run)],
    )


def _imbalances(stocks: Stocks, regions: Sequence[str], run: Run) -> Iterator[str]:
    for (group, region), f0 in zip(stocks, run.output["satiation"], strict=True):
        if f0 > MOST_SATIATION:
            yield (
                f"{group}[{region}] has no equilibrium in 1780, as its births cannot match its "
                f"deaths (f0 = {number(f0)}, above {MOST_SATIATION})"
            )
    for region, surplus in zip(regions, run.output["surplus"], strict=True):
        if surplus < LEAST_SURPLUS:
            yield (
                f"krill[{region}] has no equilibrium in 1780, as its growth cannot feed its "
                f"predators (s = {number(surplus)}, below {LEAST_SURPLUS})"
            )


def _extinctions(stocks: Stocks, years: range, run: Run) -> Iterator[str]:
    for (group, region), numbers in zip(stocks, run.output["numbers"], strict=True):
        if np.any(numbers <= 0):
            yield f"{group}[{region}] goes extinct in {years[np.argmax(numbers <= 0)]}"


def _crashes(regions: Sequence[str], years: range, run: Run) -> Iterator[str]:
    for region, krill in zip(regions, run.output["krill"], strict=True):
        if krill.min() < LEAST_KRILL * krill[0]:
            yield (
                f"Krill in {region} crashes to {krill.min() / krill[0]:.0%} of its 1780 biomass in "
                f"{years[np.argmin(krill)]}. That breaks the no-crash rule, which is assumed: no "
                "observation of krill excludes it."
            )


def _rule(regions: Sequence[str], run: Run, *, is_on: bool) -> str:
    lows = (
        f"{k.min() / k[0]:.0%} in {region}"
        for region, k in zip(regions, run.output["krill"], strict=True)
    )
    return (
        f"The no-crash rule, that krill never falls under {LEAST_KRILL:.0%} of its 1780 biomass, "
        f"is "
        + ("assumed, and every limit and draw keeps to it" if is_on else "off")
        + f". At these values the lowest is {listing(lows)}."
    )


def _stability(stocks: Stocks, regions: Sequence[str], exponent: int, run: Run) -> str:
    """From the largest eigenvalue of one year's Jacobian, at each region's equilibrium."""
    verdicts = []
    for i, region in enumerate(regions):
        own = [j for j, (_, home) in enumerate(stocks) if home == region]
        appetite, birth = (
            np.array([run.values[f"{name}[{stocks[j][0]}]"] for j in own])
            for name in ("lambda", "mu")
        )
        crowding = np.array([run.values[f"eta[{stocks[j][0]},{region}]"] for j in own])
        krill, r = run.output["B1780"][i], run.values[f"r[{region}]"]
        numbers, f = run.output["numbers"][own, 0], run.output["satiation"][own]
        response = numbers * exponent * f * (1 - f) / krill
        own_effect = 1 + r * (1 - 2 * krill / run.output["K"][i]) - appetite @ response
        jacobian = np.diag([own_effect, *(1 - crowding * numbers)])
        jacobian[0, 1:], jacobian[1:, 0] = -appetite * f, birth * response
        largest = np.abs(np.linalg.eigvals(jacobian)).max()
        state = "stable" if largest < 1 else "UNSTABLE"
        verdicts.append(f"{state} in {region} (largest eigenvalue {largest:.3f})")
    return f"The equilibrium of 1780 is {listing(verdicts)}."


def _peaks(regions: Sequence[str], run: Run) -> Iterator[str]:
    def with_limits(name: str, value: float, unit: float) -> str:
        lower, upper = run.limits.get(name, (math.nan, math.nan))
        return f"{value / unit:.0f}" + (
            "" if math.isnan(lower + upper) else f" ({lower / unit:.0f}–{upper / unit:.0f})"
        )

    for i, region in enumerate(regions):
        first, peak, year = (
            with_limits(f"{key}[{region}]", run.output[key][i], unit)
            for key, unit in (("B1780", 1e6), ("krill_peak", 1e6), ("krill_peak_year", 1))
        )
        yield (
            f"Krill in {region} goes from {first} million tonnes in 1780 to a peak of {peak} in "
            f"{year}."
        )


def _consumers(stocks: Stocks, years: range, run: Run) -> str:
    eaten: dict[str, float] = {}
    for (group, _), tonnes in zip(stocks, run.output["eaten"][:, -1], strict=True):
        eaten[group] = eaten.get(group, 0) + tonnes
    shares = (
        f"{group} {number(eaten[group] / 1e6, 3)}"
        for group in sorted(eaten, key=lambda g: -eaten[g])
    )
    return (
        f"At these values, the krill eaten in {years[-1]} is, in million tonnes: {listing(shares)}."
    )


def _consumption_chart(stocks: Stocks, years: range, run: Run) -> Chart:
    return Chart(
        "Krill consumption by predator",
        "Krill eaten in each year, λ·N·f, at these values. It is as uncertain as each λ.",
        "Year",
        "Krill eaten (million tonnes)",
        [
            Curve(group, np.array(years, float), tonnes / 1e6, panel=f"Region {region}")
            for (group, region), tonnes in zip(stocks, run.output["eaten"], strict=True)
        ],
        stacked=True,
    )
