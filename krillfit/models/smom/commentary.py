"""What a run of SMOM shows, worked out from the run itself."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from krillfit.core.charts import Chart, Curve
from krillfit.core.model import Commentary, Run
from krillfit.core.wording import listing, number, year_spans
from krillfit.modelling.collapse import collapse_warnings, collapses
from krillfit.models.smom.geography import Geography
from krillfit.models.smom.leslie import largest_growth_factor
from krillfit.models.smom.predators import ages_of_young, breeding_success

# Transport at under this share of the ocean model's rates is as good as none.
_SLIGHT_TRANSPORT = 0.05
_NO_LINK = 0.989  # at this h, breeding all but ignores krill


def comment(geography: Geography, years: range, data: Mapping[str, Any], run: Run) -> Commentary:
    rates = run.output["rates"]
    ages = data["first_breeding"][data["group"]]
    fastest = list(map(largest_growth_factor, rates["survival"], rates["fecundity"], ages))
    slowest = {group: min(fastest[slice(*span)]) for group, span in data["groups"]}
    fallen = collapses(_areas(geography), years, run.output)
    warnings = [
        *_unshown_links(geography, run),
        *_leslie_warnings(geography, slowest, fastest, run),
        *_missed_catches(geography, years, run),
    ]
    if "exchange" in data and np.ptp(data["exchange"]) > 0 and run.values["Em"] == 0:
        warnings.append("exchange = random has no effect while Em is 0. Set Em too.")
    warnings += collapse_warnings(fallen, years)
    charts = [_breeding_chart(geography, run)]
    if "eaten" in run.output:
        charts.append(_consumption_chart(geography, years, run))
    return Commentary(
        warnings=warnings,
        findings=[
            *_steepness_findings(geography, run),
            *_krill_findings(years, data, run),
            *_loss_findings(run),
        ],
        charts=charts,
        unsustainable=[g for g, growth in slowest.items() if growth < 1 and not _is_fitted(g, run)],
        collapsed=list(fallen),
        young={
            (p.group, p.area, int(lag)): float(run.output["young"][row, i])
            for i, p in enumerate(geography.populations)
            for row, lag in enumerate(ages_of_young(data)[:, i])
            if lag > 0
        },
    )


def _is_fitted(group: str, run: Run) -> bool:
    """Whether its growth is what the data show, and so no fault in what was assumed."""
    return f"Sjuv[{group}]" in run.estimated - run.without_data


def _leslie_warnings(
    geography: Geography, slowest: Mapping[str, float], fastest: Sequence[float], run: Run
) -> Iterator[str]:
    falling = {group: f"{growth - 1:+.2%}" for group, growth in slowest.items() if growth < 1}
    for is_fitted in (False, True):
        groups = [group for group in falling if _is_fitted(group, run) == is_fitted]
        if groups:
            names = [f"{rate}[{group}]" for group in groups for rate in ("S", "Sjuv")]
            rates = listing(falling[group] for group in groups)
            advice = "Those rates were estimated." if is_fitted else f"Raise {' or '.join(names)}."
            yield (
                f"Leslie check: {listing(groups)} cannot sustain themselves. Even with ample "
                f"krill their survival rates give {rates} a year. {advice}"
            )
    texts, has_no_limit = [], False
    short: dict[tuple[str, str, str, float], list[str]] = {}
    labels = (geography.labels("R"), geography.labels("depletion"))
    for population, nu, stock, crowded, growth in zip(
        geography.populations, run.output["nu"], *labels, fastest, strict=True
    ):
        if nu >= 1 and growth >= 1:
            short.setdefault((population.group, stock, crowded, growth), []).append(population.area)
    for (group, stock, crowded, growth), areas in short.items():
        asked, is_balanced = (
            run.values[f"R[{stock}]"],
            math.isnan(run.values[f"depletion[{crowded}]"]),
        )
        if growth < 1 + asked:
            text = (
                f"{stock.replace(',', ' in the ')} are asked to grow at {asked:+.2%} a year in "
                f"1970, but their survival rates allow at most {growth - 1:+.2%} a year"
            )
        elif asked or is_balanced:
            aim = f"grow at {asked:+.2%} a year" if asked else "hold their numbers"
            text = f"{group} in {listing(areas)} have too little krill in 1970 to {aim}"
        else:
            continue
        texts.append(text)
        has_no_limit |= is_balanced
    if texts:
        unlimited = " So they have no density dependence: their carrying capacity K* is infinite."
        yield f"Leslie check: {'; '.join(texts)}.{unlimited * has_no_limit}"


def _unlinked(geography: Geography, run: Run) -> list[str]:
    """Those whose h, or its upper limit, is as high as it can be."""
    names = {label: f"h[{label}]" for label in geography.labels("h")}
    return [
        label
        for label, name in names.items()
        if name in run.estimated - run.without_data
        and run.limits.get(name, (0, run.values[name]))[1] > _NO_LINK
    ]


def _unshown_links(geography: Geography, run: Run) -> Iterator[str]:
    labels = _unlinked(geography, run)
    if labels:
        is_loose = all(run.limits.get(f"h[{each}]", (1,))[0] <= 1 - _NO_LINK for each in labels)
        bound = "give no limits to h" if is_loose else "give only a lower limit to h"
        more = "" if run.limits else " Without profiles, the same may hold for other groups."
        yield (
            f"The data {bound} for {listing(labels)}, and so do not show that "
            f"breeding depends on krill. Catch advice depends on that link in every predator.{more}"
        )


def _loss_findings(run: Run) -> Iterator[str]:
    for name, loss in run.values.items():
        if name.startswith("adult_loss["):
            region = name.removeprefix("adult_loss[")[:-1]
            share = run.values[f"pup_loss[{region}]"]
            pups = f", and {share:.0%} of their pups to leopard seals" if share else ""
            yield (
                f"Seals in the {region} lose {loss:.0%} of their adult survival, for no modelled "
                f"reason{pups}. These losses are not caused by krill."
            )


def _areas(geography: Geography) -> dict[str, list[str]]:
    predators = {group: [p.area for p in geography.members(group)] for group in geography.groups}
    return {"krill": geography.areas} | predators


def _missed_catches(geography: Geography, years: range, run: Run) -> Iterator[str]:
    homes = {"fish": [p.area for p in geography.populations], "krill": geography.areas}
    for group, areas in homes.items():
        missed = run.output.get(f"{group}_catch_missed", np.zeros((len(areas), 1)))
        places = [
            f"{area} ({number(tonnes.sum(), 3)} t in "
            f"{year_spans(years[y] for y in np.flatnonzero(tonnes > 0))})"
            for area, tonnes in zip(areas, missed, strict=True)
            if np.any(tonnes > 0)
        ]
        if places:
            yield (
                f"Part of the {group} catch could not be taken, as the stock was too small: "
                f"{listing(places, most=20)}."
            )


def _steepness_findings(geography: Geography, run: Run) -> Iterator[str]:
    informed = run.estimated - run.without_data
    estimated = {g: run.values[f"h[{g}]"] for g in geography.labels("h") if f"h[{g}]" in informed}
    if len(estimated) < 2 or len(_unlinked(geography, run)) == len(estimated):
        return
    first = min(estimated, key=estimated.__getitem__)
    success = breeding_success(estimated[first], 0.5)
    text = (
        f"At the estimates, {first} respond first to a fall in krill: they have the lowest h "
        f"({number(estimated[first], 3)}), and at half of K their breeding success is "
        f"{success:.0%} of its best."
    )
    if all(f"h[{group}]" in run.limits for group in estimated):
        reach = run.limits[f"h[{first}]"][1]
        rivals = [g for g in estimated if g != first and not run.limits[f"h[{g}]"][0] > reach]
        if rivals:
            text += f" The order is uncertain: their interval overlaps that of {listing(rivals)}."
    yield text


def _krill_findings(years: range, data: Mapping[str, Any], run: Run) -> Iterator[str]:
    total = run.output["krill"].sum(axis=0)
    if "krill_step" in run.values:
        if "krill_step" not in run.estimated:
            yield (
                f"Krill is prescribed, and its step to {number(run.values['krill_step'], 3)} of "
                "the 1970 biomass is assumed. Each h measures the response to that step, so "
                "another step gives another h."
            )
        return
    yield f"Krill in {years[-1]} is {total[-1] / total[0]:.0%} of its {years[0]} biomass."
    if "phi" in run.estimated - run.without_data:
        phi = run.values["phi"]
        amount = "almost no transport" if phi < _SLIGHT_TRANSPORT else "some transport"
        bias = " K is balanced without transport, which favours a small phi."
        yield (
            f"The data prefer {amount}: phi, the multiplier of the ocean model's rates, is "
            f"{number(phi, 2)}.{'' if data['is_balanced'] else bias}"
        )


def _breeding_chart(geography: Geography, run: Run) -> Chart:
    x = np.linspace(1e-9, 1, 101)
    curves = []
    for group in dict.fromkeys(geography.labels("h")):
        name = f"h[{group}]"
        h, band = run.values[name], None
        if name in run.limits:
            lower, upper = run.limits[name]
            band = (breeding_success(lower, x), breeding_success(upper, x))
        panel = f"{group}, h = {number(h, 3)}" + ("" if name in run.estimated else " (fixed)")
        curves.append(Curve(group, x, breeding_success(h, x), band, panel))
    return Chart(
        "Breeding success",
        "Breeding success f against krill, as a share of its carrying capacity. Recruitment "
        "is proportional to f to the power of the parameter c. Shading, where shown, spans the "
        "profile limits of h.",
        "Krill, B/K",
        "Relative breeding success",
        curves,
    )


def _consumption_chart(geography: Geography, years: range, run: Run) -> Chart:
    x = np.array(years[:-1], float)
    eaten = zip(geography.groups, run.output["eaten"], strict=True)
    return Chart(
        "Krill consumption by predator",
        "Krill eaten in each year, over both seasons and all areas.",
        "Year",
        "Krill eaten (million tonnes)",
        [Curve(group, x, tonnes / 1e6) for group, tonnes in eaten],
        stacked=True,
    )
