"""Set fits side by side: their estimates, what differs in their inputs, and their AIC."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.findings import Finding, as_keys, caution, unusable
from krillfit.core.records import as_fit
from krillfit.core.result import Result, observation_count, yearly
from krillfit.core.wording import counted, listing, number
from krillfit.fitting.records import new_result, reopen
from krillfit.inputs.shipped import digest
from krillfit.likelihood.families import FAMILIES
from krillfit.storage.stored_config import stored_config

MOST_FITS = 8  # that can be told apart in a figure


def compare(fits: Mapping[str, Result]) -> Result:
    if not 2 <= len(fits) <= MOST_FITS:
        raise InputError(f"give from 2 to {MOST_FITS} fits to compare, not {len(fits)}.")
    for name, fit in fits.items():
        if fit.record["kind"] != "fit":
            raise InputError(f"{name} holds a {fit.record['kind']}, and only fits are compared.")
    models = pd.DataFrame([{"fit": name, **_summary(fit)} for name, fit in fits.items()])
    refusal = next(_refusals(fits, models), "")
    models["aic"] = math.nan if refusal else 2 * (models.nll_full + models.parameters)
    models["delta_aic"] = models.aic - models.aic.min()
    odds = np.exp(-models.delta_aic / 2)
    models["aic_weight"] = odds / odds.sum(skipna=False)

    def stacked(tables: Mapping[str, pd.DataFrame], columns: list[str]) -> pd.DataFrame:
        parts = [table.reindex(columns=columns).assign(fit=name) for name, table in tables.items()]
        return pd.concat(parts, ignore_index=True)[["fit", *columns]]

    runs, units = _runs(fits)
    estimates = {name: _estimates(fit) for name, fit in fits.items()}
    tables = {
        "models": models,
        "estimates": stacked(estimates, ["name", "estimate", "se", "lower", "upper", "scale"]),
        "trajectories": stacked(runs, ["group", "area", "year", "value", "lower", "upper"]),
        "differences": _differences(fits),
    }
    records = [fit.record for fit in fits.values()]
    facts = {
        "name": "comparison",
        "title": f"A comparison of {listing(fits)}",
        "nll": None,
        "converged": bool(models.converged.all()),
        **as_keys(_findings(fits, has_aic=not refusal)),
        "findings": [],
        "seed": None,
        "settings": {},
        "units": units,
        "labels": {name: text for r in records for name, text in r.get("labels", {}).items()},
        "inputs": list({str(each): each for r in records for each in r["inputs"]}.values()),
        "fits": {name: fit.record["fit_id"] for name, fit in fits.items()},
        "aic_refusal": refusal,
    }
    return new_result("comparison", facts, tables, {})


def _runs(fits: Mapping[str, Result]) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """With their units. A group that a fit counts in another unit is kept apart, by its name."""
    runs: dict[str, pd.DataFrame] = {}
    units: dict[str, str] = {}
    for name, fit in fits.items():
        own = fit.record["units"]
        apart = {
            g: f"{g} in {unit}" for g, unit in own.items() if units.setdefault(g, unit) != unit
        }
        table = pd.concat([yearly(fit.trajectories), fit.tables["totals"]])
        runs[name] = table.replace({"group": apart})
    return runs, units


def _estimates(fit: Result) -> pd.DataFrame:
    return fit.estimates.merge(fit.tables["parameters"][["name", "scale"]])


def _scales(fit: Result) -> int:
    return int(fit.residuals.query("kind == 'index'").series.nunique())


def _summary(fit: Result) -> dict[str, object]:
    """An index's scale is a parameter, unless it is integrated out with random effects."""
    whole = as_fit(fit.record).get("nll_full")
    if whole is None and not stored_config(fit).has_own_model:  # release 0.1.0 did not store it
        whole = fit.nll + reopen(fit, None).objective.constant
    return {
        "id": fit.record["fit_id"],
        "converged": fit.converged,
        "observations": observation_count(fit.residuals),
        "parameters": len(fit.estimates) + _scales(fit) * ("effects" not in fit.tables),
        "nll": fit.nll,
        "nll_full": math.nan if whole is None else whole,
    }


def _data(fit: Result) -> Counter[tuple[object, ...]]:
    """What was observed, whatever model of its error was used."""
    rows = fit.residuals
    numbers = rows.reindex(
        columns=["year", "end_year", "value", "low", "high", "trials", "n"]
    ).astype(float)
    numbers.loc[rows.value.notna(), ["low", "high"]] = math.nan
    texts = numbers.map(lambda value: f"{value:.10g}").itertuples(index=False)
    places = zip(rows.group, rows.area, rows.get("bin", [""] * len(rows)), texts, strict=True)
    return Counter((group, area, *row, one) for group, area, one, row in places)


def _terms(fit: Result) -> set[str]:
    """The model's own, less the densities of its random effects."""
    record = as_fit(fit.record)
    others = set(record["nll_by_component"]) - set(fit.residuals.series)
    return set(record.get("data_terms", others))


def _refusals(fits: Mapping[str, Result], models: pd.DataFrame) -> Iterator[str]:
    def counts(fit: Result) -> int:
        names = fit.residuals.get("family", ())
        return sum(FAMILIES[name].is_discrete for name in names if name in FAMILIES)

    (first, base), *others = fits.items()
    for name, fit in others:
        both, (own, theirs) = f"{first} and {name}", map(_data, (base, fit))
        apart = (own - theirs) + (theirs - own)
        if apart:
            group, area, year, *_ = next(iter(apart))
            yield (
                f"the data differ: {counted(apart.total(), 'observation')} in only one of {both}, "
                f"such as {group}[{area},{year}]"
            )
        if not np.allclose(np.sort(base.residuals.weight), np.sort(fit.residuals.weight)):
            yield f"the data differ: {both} weigh repeated observations differently"
        if counts(base) != counts(fit):
            yield f"only one of {both} takes some data as counts, so the likelihoods differ in kind"
        has_effects = ["effects" in each.tables for each in (base, fit)]
        if any(has_effects) and (
            _scales(base) != _scales(fit) or (_scales(fit) and not all(has_effects))
        ):
            yield f"{both} do not integrate out the same scales of indices"
        if _terms(base) != _terms(fit):
            yield f"the data may differ: {both} have different terms of their own"
    for row in models.itertuples():
        if not row.converged:
            yield f"{row.fit} did not converge"
        if fits[row.fit].record["settings"].get("fit_priors"):
            yield f"the −lnL of {row.fit} includes priors"
        if math.isnan(row.nll_full):
            yield f"{row.fit} was stored without the constants of its likelihood. Fit it again"


def _findings(fits: Mapping[str, Result], *, has_aic: bool) -> Iterator[Finding]:
    for name, fit in fits.items():
        if not fit.converged:
            yield unusable("source-not-converged", f"{name}: {fit.headline}", [name])
        yield from (finding.within(f"In {name}") for finding in fit.findings)
    if not has_aic:
        return
    names = [name for name, fit in fits.items() if (fit.estimates.on_bound != "").any()]
    if names:
        text = f"AIC is only a rough guide, as estimates are on bounds in {listing(names)}."
        yield caution("aic-rough", text, names)
    names = [name for name, fit in fits.items() if _terms(fit) and stored_config(fit).has_own_model]
    if names:
        text = f"AIC takes the terms of {listing(names)} to be whole densities, of the same data."
        yield caution("aic-rough", text, names)
    names = [name for name, fit in fits.items() if (fit.residuals.weight != 1).any()]
    if names:
        text = "AIC is only a rough guide, as pooled replicates make −lnL a weighted sum."
        yield caution("aic-rough", text, names)


def _described(fit: Result) -> dict[tuple[str, str], str]:
    config = stored_config(fit)

    def file(name: str) -> str:
        return f"{name} ({digest(b''.join(fit.inputs[name].splitlines()))[:6]})"

    found = {("model", ""): file(config.model) if config.has_own_model else config.model}
    found |= {("setting", name): str(value) for name, value in fit.record["settings"].items()}
    for name, table in config.tables.items():
        options = table.model_dump(include=set(table.options))
        found["table", name] = file(table.file) + (f" {options}" if options else "")
    for name, rows in fit.residuals.groupby("series", sort=False):
        numbers = rows.reindex(columns=["group", "area", "year", "kind", "value", "sigma"])
        mark = digest("".join(sorted(numbers.to_csv(index=False).splitlines())).encode())[:6]
        family = rows.family.iloc[0] if "family" in rows else "lognormal"
        found["observations", name] = f"{counted(len(rows), 'row')}, {family} ({mark})"
    for row in fit.tables["parameters"].itertuples():
        found["parameter", row.name] = {
            "estimated": f"estimated in {number(row.lower_bound)} to {number(row.upper_bound)}",
            "tied": f"tied to {row.tied_to}",
            "fixed": number(row.value, 8) or "derived",
        }[row.role]
    for kind in ("varying", "plausible"):
        for place, entry in enumerate(getattr(config, kind), start=1):
            found[kind, str(place)] = str(entry.model_dump(exclude_defaults=True))
    return found


def _differences(fits: Mapping[str, Result]) -> pd.DataFrame:
    described = {name: _described(fit) for name, fit in fits.items()}
    rows = [
        (*item, name, own.get(item, "absent"))
        for item in dict.fromkeys(item for own in described.values() for item in own)
        if len({own.get(item) for own in described.values()}) > 1
        for name, own in described.items()
    ]
    return pd.DataFrame(rows, columns=["kind", "item", "fit", "value"], dtype=object)
