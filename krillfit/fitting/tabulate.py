"""Estimates and model runs as tidy tables."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from krillfit.core.charts import Chart
from krillfit.core.errors import InputError, unknown
from krillfit.core.intervals import Interval, cutoff
from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Flags, Floats
from krillfit.core.names import split
from krillfit.fitting.problem import Problem
from krillfit.inference.estimate import Estimate
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.evaluation.reader import Reader
from krillfit.inputs.observations.reading import as_stored
from krillfit.likelihood.observations import Comparison
from krillfit.likelihood.priors import prior_of
from krillfit.likelihood.residuals import quantile_residuals, whiskers

_STEPPED = "has no slope here, as when it changes in steps: no SE, and limits may be too narrow"


def conditional_errors(problem: Problem, best: Point, reader: Reader) -> Floats:
    """The standard errors that any random effects give, if the parameters were known."""
    effects = problem.objective.effects
    if effects is None:
        return np.zeros(len(reader.values(best)))
    return effects.conditional_errors(best, reader)


def standard_errors(problem: Problem, reader: Reader, found: Estimate) -> tuple[Floats, Flags]:
    """By the delta method; and which quantities rest on random effects."""
    values = reader.values(found.best)
    if found.curvature is None:
        return np.full(len(values), np.nan), np.zeros(len(values), bool)
    gradients = reader.gradients(found.best)
    errors = found.standard_errors(gradients)
    conditional = conditional_errors(problem, found.best, reader)
    is_random = conditional > 0
    if is_random.any():
        errors[is_random] = found.standard_errors(gradients[is_random], hold_bounds=True)
    return np.where(np.isfinite(values), np.hypot(errors, conditional), np.nan), is_random


def _changes_unseen(problem: Problem, found: Estimate, reader: Reader, errors: Floats) -> Flags:
    """Which quantities have an error of zero, yet take another value elsewhere."""
    space, best, is_flat = problem.space, found.best, errors == 0
    if found.curvature is None or not is_flat.any():
        return is_flat
    spread, generator = found.curvature.spread, np.random.default_rng(0)
    steps = 3 * generator.normal(size=(2, spread.shape[1])) @ spread.T
    probes = [*(best.x + steps), *(best.x - steps)]
    probes += [space.lower + share * space.width for share in (0.2, 0.8)]
    outputs = [_probed(problem, np.clip(x, space.lower, space.upper), best) for x in probes]
    others = reader.values_of(np.column_stack(outputs)).T
    return is_flat & ~np.isclose(others, reader.values(best), 1e-9, 0).all(axis=0)


def _probed(problem: Problem, x: Floats, near: Point) -> Floats:
    """The quantities at a far point, well enough to tell which of them change."""
    effects = problem.objective.effects
    if effects and effects.inner.is_costly:  # a far mode would take a hundred Hessians
        return effects.run_with(x, effects.likeliest(near.x)).quantities
    return problem.objective.outputs(x)


def limits_table(problem: Problem, quantities: Sequence[Quantity], found: Estimate) -> pd.DataFrame:
    """Estimates with their errors and profile limits, of parameters or of derived quantities."""
    reader = Reader.of(quantities, len(found.best.quantities))
    values = reader.values(found.best)
    errors, is_random = standard_errors(problem, reader, found)
    is_stepped = _changes_unseen(problem, found, reader, errors)
    errors[is_stepped] = np.nan
    exact = problem.space.values(found.best.x)
    units = {**problem.model.units, **{p.name: p.unit for p in problem.space.parameters}}
    rows = []
    for quantity, value, error, steps in zip(quantities, values, errors, is_stepped, strict=True):
        name, parameter = quantity.name, problem.objective.free_parameter(quantity)
        interval = found.intervals.get(name)
        lower, upper = interval[:2] if interval else (math.nan, math.nan)
        if parameter and interval:  # exp(log(bound)) may be a rounding error off the bound
            lower = parameter.lower if math.isclose(lower, parameter.lower, rel_tol=1e-9) else lower
            upper = parameter.upper if math.isclose(upper, parameter.upper, rel_tol=1e-9) else upper
        rows.append(
            {
                "name": name,
                "estimate": exact.get(name, value),
                "se": error,
                "lower": lower,
                "upper": upper,
                "lower_status": interval.lower_status if interval else "",
                "upper_status": interval.upper_status if interval else "",
                "on_bound": found.verdict.on_bound.get(name, ""),
                "note": _STEPPED if steps else _note(name, interval, found),
                "unit": units.get(
                    name, "" if quantity.denominator else units.get(split(name)[0], "")
                ),
            }
        )
    columns = ["name", "estimate", "se", *Interval._fields, "on_bound", "note", "unit"]
    table = pd.DataFrame(rows, columns=columns)
    if is_random.any():
        table.loc[is_random, ["lower", "upper"]] = delta_limits(values, errors, found.level)[
            is_random
        ]
        table.loc[is_random, "note"] = "delta-method limits, as it depends on random effects"
    known = {p.name: p.published for p in problem.space.parameters if p.published}
    published = {name: known[name] for name in table.name if name in known}
    if published:
        beside = pd.DataFrame(published, index=["published", "published_lower", "published_upper"])
        table = table.join(beside.T, on="name")
    return table


def curve_limits(problem: Problem, quantities: Sequence[Quantity], found: Estimate) -> pd.DataFrame:
    """The limits of each profile curve, with the prior that a parameter's is drawn against."""
    priors = {parameter.name: str(prior_of(parameter)) for parameter in problem.space.free}
    table = limits_table(problem, quantities, found)
    return table.assign(level=found.level, prior=[priors.get(name, "") for name in table.name])


def _note(name: str, interval: Interval | None, found: Estimate) -> str:
    verdict, notes = found.verdict, []
    if name in verdict.on_bound:
        notes.append(
            f"on {verdict.on_bound[name]} bound" + ("; nominal interval" if interval else "")
        )
    if name in verdict.no_data:
        notes.append("no data")
    if any(name in members for members in verdict.entangled):
        notes.append("not separable")
    if interval and interval.lower != interval.upper:
        for status in ("open", "stopped"):
            sides = [
                side
                for side, own in zip(("below", "above"), interval[2:], strict=True)
                if own == status
            ]
            if sides:
                notes.append(f"{status} {' and '.join(sides)}")
    return "; ".join(notes)


def parameter_table(problem: Problem, x: Floats) -> pd.DataFrame:
    """The column `prior` has only those that count in the fit."""
    values, counts_priors = problem.space.values(x), problem.settings["fit_priors"]
    rows = [
        (
            p.name,
            values[p.name],
            "tied" if p.tie else "estimated" if p.free else "fixed",
            p.tie or "",
            float(p.lower),
            float(p.upper),
            p.scale,
            p.unit,
            "" if p.free or p.tie else p.source,
            str(prior_of(p)) if counts_priors and p.prior and p in problem.space.free else "",
        )
        for p in problem.space.parameters
    ]
    columns = ["name", "value", "role", "tied_to", "lower_bound", "upper_bound"]
    return pd.DataFrame(rows, columns=[*columns, "scale", "unit", "source", "prior"])


def _places(problem: Problem) -> list[tuple[str, str]]:
    """Each population; then each group's total, and each observed region's."""
    populations = problem.objective.labels
    totals = [
        (group, ALL_AREAS) for group in populations.additive if len(populations.areas[group]) > 1
    ]
    rows = problem.observed[problem.observed.bin == ""]
    observed = zip(rows.group.tolist(), rows.area.tolist(), strict=True)
    return list(dict.fromkeys([*populations.pairs, *totals, *observed]))


def _is_profiled(problem: Problem, group: str) -> bool:
    """An observable that nothing observes makes do with a delta-method band."""
    return group in problem.model.populations or group in problem.observed.group.array


def series_of(problem: Problem) -> dict[tuple[str, str], list[Quantity]]:
    """Those whose bands are profiled."""
    populations = problem.objective.labels
    return {
        (group, place): [
            Quantity(f"{group}[{place},{year}]", populations.cells(group, place, year))
            for year in populations.years
        ]
        for group, place in _places(problem)
        if _is_profiled(problem, group)
    }


def series_points(problem: Problem, size: int) -> tuple[pd.DataFrame, Reader]:
    """The group, area and year of every point of every series, and a reader of those points."""
    populations, places = problem.objective.labels, _places(problem)
    groups, areas = np.repeat(np.array(places, object), len(populations.years), axis=0).T
    labels = {"group": groups, "area": areas, "year": np.tile(populations.years, len(places))}
    firsts = [populations.cells(*place, populations.years[0]) for place in places]
    return pd.DataFrame(labels), Reader.of_series(firsts, len(populations.years), size)


def trajectory_tables(problem: Problem, found: Estimate, level: float) -> dict[str, pd.DataFrame]:
    labels, reader = series_points(problem, len(found.best.quantities))
    values = reader.values(found.best)
    errors, _ = standard_errors(problem, reader, found)
    table, size = labels.assign(value=values), problem.objective.labels.unbinned_size
    if found.curvature is not None:
        table = table.assign(se=errors, **_bands(problem, found, values, errors, level))
    free = problem.space.free_names
    if problem.model.baseline and free:
        declared = {p.name: p.start for p in problem.declared if p.start is not None}
        x = problem.space.vector({name: declared.get(name, math.nan) for name in free})
        table["baseline"] = reader.values_of(problem.objective.outputs(x)[:, np.newaxis])[:, 0]
    return {
        "trajectories": with_steps(problem, found.best.x, table[:size]),
        "totals": table[size:].reset_index(drop=True),
        **_binned_table(problem, found, level),
    }


def _binned_table(problem: Problem, found: Estimate, level: float) -> dict[str, pd.DataFrame]:
    labels = problem.objective.labels
    if not labels.binned:
        return {}
    rows = [(g, a, labels.axes[g], one, y) for g, a, one in labels.binned for y in labels.years]
    firsts = [labels.cells(g, a, labels.years[0], one) for g, a, one in labels.binned]
    reader = Reader.of_series(firsts, len(labels.years), len(found.best.quantities))
    values, (errors, _) = reader.values(found.best), standard_errors(problem, reader, found)
    lower, upper = delta_limits(values, errors, level).T
    table = pd.DataFrame(rows, columns=["group", "area", "axis", "bin", "year"])
    return {"binned": table.assign(value=values, se=errors, lower=lower, upper=upper)}


def observed_reader(problem: Problem, size: int) -> Reader:
    """Of the model's value for each observation in its first year, and then in its last."""
    arrays = problem.arrays
    entries = (np.ones(len(arrays.cells)), (arrays.owners, arrays.cells))
    return Reader.of_sums(sparse.csr_array(entries, shape=(2 * len(arrays.weight), size)))


def _bands(
    problem: Problem, found: Estimate, values: Floats, errors: Floats, level: float
) -> dict[str, np.ndarray]:
    limits, methods = delta_limits(values, errors, level), np.full(len(values), "delta", object)
    if found.bands is not None:
        is_profiled = [_is_profiled(problem, group) for group, _ in _places(problem)]
        rows = np.flatnonzero(np.repeat(is_profiled, len(problem.model.years)))
        limits[rows], methods[rows] = found.bands, "explored" if problem.config.hops else "profile"
        methods[rows[list(found.stopped_bands)]] = "profile, stopped"
    methods[np.isnan(limits[:, 0])] = ""
    return {"lower": limits[:, 0], "upper": limits[:, 1], "method": methods}


def with_steps(problem: Problem, x: Floats, yearly: pd.DataFrame) -> pd.DataFrame:
    """For a model with seasons, a row for every step. `census` marks the rows of `yearly`."""
    model, seasons = problem.model, problem.model.seasons
    if seasons is None:
        return yearly
    series, areas = (
        problem.objective.details(x).output["steps"],
        {**model.populations, **seasons.flows},
    )
    steps = np.arange(len(model.years) * seasons.count + 1)
    table = pd.DataFrame(
        [(group, area) for group in areas for area in areas[group]], columns=["group", "area"]
    ).merge(
        pd.DataFrame({"year": model.years[0] + (steps - 1) // seasons.count, "step": steps}),
        how="cross",
    )
    table["value"] = np.concatenate([series[group].ravel() for group in areas])
    census = yearly.drop(columns="value").assign(
        step=(yearly.year - model.years[0]) * seasons.count + seasons.census
    )
    table = table.merge(census, how="left", indicator="census")
    others = census.assign(value=yearly.value, census=True)[~yearly.group.isin(areas)]
    table = table.assign(census=table.census == "both")
    return pd.concat([table, others] if len(others) else [table], ignore_index=True).fillna(
        {"method": ""}
    )


def delta_limits(values: Floats, errors: Floats, level: float) -> Floats:
    """Symmetric on the log scale for a positive value."""
    margin = np.outer(errors, [-1, 1]) * math.sqrt(2 * cutoff(level))
    centre = values[:, np.newaxis]
    with np.errstate(all="ignore"):
        return np.where(centre > 0, centre * np.exp(margin / centre), centre + margin)


def residual_table(problem: Problem, comparison: Comparison) -> pd.DataFrame:
    table, observed = as_stored(problem.observed), problem.arrays
    families = list(problem.observed.errors)
    is_trend = observed.span > 0  # its rate is fitted as the factor 1 + rate
    predicted = comparison.expected * observed.rows.trials
    with np.errstate(all="ignore"):
        ratio = (table.value + is_trend) / predicted
        log_residual = np.log(ratio.where(table.value.ne(0) | is_trend))
    has_dispersion = [family.dispersion is not None for family in families]
    has_sigma = [family.has_sigma for family in families]
    below, above = whiskers(observed, comparison)
    return table.drop(columns=["family", "trials", "dispersion", "effort"]).assign(
        file=[file.replace("\\", "/").rpartition("/")[2] for file in table.file],
        total_sigma=np.where(has_sigma, comparison.dispersion, np.nan),
        weight=observed.weight,
        predicted=predicted - is_trend,
        log_residual=log_residual,
        residual=quantile_residuals(observed, comparison),
        nll=comparison.nll,
        family=table.family,
        trials=table.trials,
        dispersion=np.where(has_dispersion, comparison.dispersion, np.nan),
        effort=table.effort,
        sd_below=below - is_trend,
        sd_above=above - is_trend,
    )


def point_table(problem: Problem, points: Sequence[Floats], **labels: object) -> pd.DataFrame:
    """A row for each vector of free parameters, after the columns `labels`."""
    space = problem.space
    values = np.array([space.natural(x) for x in points]).reshape(len(points), len(space.free))
    named = pd.DataFrame(values, columns=[f"at {name}" for name in space.free_names])
    return pd.concat([pd.DataFrame(labels), named], axis=1)


def stored_points(problem: Problem, table: pd.DataFrame) -> list[Point]:
    """The way back from a `point_table`."""
    names = problem.space.free_names
    rows = table[[f"at {name}" for name in names]].set_axis(list(names), axis=1).drop_duplicates()
    return [problem.objective.local(problem.space.vector(row)) for row in rows.to_dict("records")]


def extremes_table(problem: Problem, found: Estimate) -> pd.DataFrame:
    return point_table(
        problem,
        [x for pair in found.extremes.values() for x in pair],
        name=[name for name in found.extremes for _ in range(2)],
        side=["lower", "upper"] * len(found.extremes),
    )


def correlation_table(problem: Problem, found: Estimate) -> pd.DataFrame:
    names = np.array(problem.space.free_names, object)
    first, second = np.triu_indices(len(names), 1)
    values = found.curvature.correlations[first, second] if found.curvature else np.nan
    return pd.DataFrame({"name": names[first], "other": names[second], "correlation": values})


def curve_table(problem: Problem, quantities: Sequence[Quantity], found: Estimate) -> pd.DataFrame:
    """Each profile, with a column for the rise in each data component's −lnL."""
    codes, components = pd.factorize(pd.Series(problem.components))

    def split_nll(point: Point) -> Floats:
        return np.bincount(codes, point.parts, len(components)).astype(float)

    best, rows = found.best, []
    for quantity in quantities:
        rows += [
            (quantity.name, value, p.nll, p.nll - best.nll, *(split_nll(p) - split_nll(best)))
            for value, p in sorted(found.curves.get(quantity.name, {}).items())
        ]
    columns = ["name", "value", "nll", "delta_nll", *(f"delta[{name}]" for name in components)]
    return pd.DataFrame(rows, columns=columns)


def chart_table(charts: Sequence[Chart]) -> tuple[list[Mapping[str, object]], pd.DataFrame]:
    """The captions of a model's own figures, and their numbers."""
    captions: list[Mapping[str, object]] = [
        {key: value for key, value in vars(chart).items() if key != "curves"} for chart in charts
    ]
    columns = ["chart", "panel", "label", "x", "y", "lower", "upper"]
    frames = [
        pd.DataFrame(
            dict(
                zip(
                    columns,
                    (chart.title, c.panel, c.label, c.x, c.y, *(c.band or (np.nan, np.nan))),
                    strict=True,
                )
            )
        )
        for chart in charts
        for c in chart.curves
    ]
    return captions, pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(
        columns=columns
    )


def catch_history(problem: Problem, point: Point) -> dict[str, pd.DataFrame]:
    """The harvest rate is the year's catch over that year's population, if their units agree."""
    model, labels, rows = problem.model, problem.objective.labels, []
    for group, catches in model.catches.items():
        if group not in model.populations:
            raise InputError(
                "the model has catches of an " + unknown("group", group, model.populations)
            )
        unit = model.units.get(group)
        has_rate = model.units.get(f"{group}_catch", unit) == unit
        for area, series in zip(model.populations[group], np.atleast_2d(catches), strict=False):
            for year, catch in zip(model.years, series if series.any() else (), strict=False):
                stock = point.quantities[labels.cells(group, area, year)[0]]
                rate = catch / stock if has_rate and stock > 0 else math.nan
                rows.append((group, area, year, float(catch), rate))
    columns = ["group", "area", "year", "value", "harvest_rate"]
    return {"catch_history": pd.DataFrame(rows, columns=columns)} if rows else {}
