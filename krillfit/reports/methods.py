"""A paragraph for a paper's methods, from the record of that very result."""

from collections.abc import Iterator

import pandas as pd

from krillfit.core.intervals import cutoff
from krillfit.core.records import as_fit, as_projection
from krillfit.core.registry import CITATIONS
from krillfit.core.result import Result, observation_count
from krillfit.core.wording import counted, listing, number
from krillfit.reports.risk_sheets import omissions, with_remarks
from krillfit.reports.sheets import percent
from krillfit.storage.stored_config import stored_config

_MOST = 30  # names in a list


def methods(result: Result) -> str:
    record = result.record
    own = {"projection": _projection, "comparison": _comparison}.get(record["kind"], _conditioning)
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    software = f"The software was {versions}, and the results are {record['fit_id']}."
    return " ".join([*own(result), *_statuses(result), software])


def _conditioning(result: Result) -> Iterator[str]:
    record, tables, config = result.record, result.tables, stored_config(result)
    settings = [f"{name} = {value}" for name, value in config.settings.items()]
    yield (
        f"The model was {CITATIONS.get(config.model, f'that in {config.model}')}"
        + (f", with the settings {listing(settings, _MOST)}." if settings else ".")
    )
    rows = tables["residuals" if "residuals" in tables else "observations"]
    if len(rows):
        families = listing(rows.family.unique()) if "family" in rows else "lognormal"
        last = rows.end_year.fillna(rows.year).max()
        yield (
            f"It was set against {counted(observation_count(rows), 'observation')} in "
            f"{rows.series.nunique()} series, from {rows.year.min()} to {last}, with {families} "
            "errors."
        )
    varied = [entry.parameter for entry in config.varying]
    if varied:
        yield f"{listing(varied)} varied through the years."
    if record["kind"] == "fit":
        yield from _estimation(result)
    elif record["kind"] == "reference-set":
        yield f"It was fitted under each combination of {listing(record['factors'])}."
        yield result.headline
    else:
        yield "It was run at given values, and nothing was estimated."
    if "parameters" in tables:
        fixed = tables["parameters"].dropna(subset="value")
        for source, lead in (("assumed", "Assumed values"), ("user", "Values set for this run")):
            chosen = fixed[(fixed.source == source) & ~fixed.name.str.startswith("extra_sigma[")]
            texts = [f"{row.name} = {number(row.value, 6)}" for row in chosen.itertuples()]
            if texts:
                yield f"{lead} were {listing(texts, len(texts))}."


def _estimation(result: Result) -> Iterator[str]:
    record, estimates = as_fit(result.record), result.estimates
    aim = "penalised likelihood" if record["settings"].get("fit_priors") else "likelihood"
    yield (
        f"{counted(len(estimates), 'parameter')} {'was' if len(estimates) == 1 else 'were'} "
        f"estimated by maximum {aim} within bounds, from {counted(record['starts'], 'start')}."
    )
    if "effects" in result.tables:
        count = counted(len(result.tables["effects"]), "random effect")
        yield f"Laplace's approximation integrated out {count}."
        if (result.residuals.kind == "index").any():
            yield (
                "The scale of each index was integrated out with them, under a flat prior on its "
                "logarithm. So the variances are restricted maximum likelihood (REML) estimates."
            )
    parameters = result.tables["parameters"]
    if "prior" in parameters and parameters.prior.any():
        yield f"The priors in the fit were {_priors(parameters, parameters)}."
    yield f"The verdict was: {result.headline}."
    bound = estimates.name[estimates.on_bound != ""]
    if len(bound):
        yield f"On a bound: {listing(bound, _MOST)}."
    yield "Standard errors are from the Hessian."
    if estimates.lower.notna().any():
        level = record["level"]
        yield f"{percent(level)} limits are where the profile of −lnL rises by {cutoff(level):.2f}."
    posterior = record.get("posterior")
    if posterior:
        sampler = "NUTS" if posterior.get("method", "nuts") == "nuts" else "a mixture sampler"
        verdict = "converged" if posterior["converged"] else "had not converged"
        yield (
            f"The posterior was sampled by {sampler}, in {posterior['chains']} chains of "
            f"{posterior['draws']:,} draws, which {verdict}."
        )
        yield f"Its priors were {_priors(result.tables['posterior'], parameters)}."


def _priors(table: pd.DataFrame, parameters: pd.DataFrame) -> str:
    """Each of those in `table`, with the bounds at which it is cut off."""
    bounds = parameters.set_index("name")
    texts = [
        f"{row.name} ~ {row.prior} on [{number(bounds.lower_bound[row.name])}, "
        f"{number(bounds.upper_bound[row.name])}]"
        for row in table[table.prior != ""].itertuples()
    ]
    return listing(texts, len(texts))


def _projection(result: Result) -> Iterator[str]:
    result, record = with_remarks(result), as_projection(result.record)
    strategies = listing(
        (f"'{name}'" for name in result.tables["summary"].strategy.unique()), _MOST
    )
    yield f"The operating model was {listing(record['sources']) or record['name']}."
    yield f"{result.headline} The strategies were {strategies}, and the seed was {record['seed']}."
    main = result.tables["summary"].query("is_main").level.unique()
    yield f"{record['level_label']}: {listing(f'{level:,.6g}' for level in main)}."
    if record["draws"]:
        origin = "normal approximation to the likelihood" if record.get("hessian") else "posterior"
        yield f"{record['draws']:,} sets of parameters were drawn from the {origin}."
    settings = [f"{name} = {value}" for name, value in record["settings"].items()]
    if settings:
        yield f"The settings were {listing(settings, _MOST)}."
    if record.get("future_changes"):
        changes = listing(record["future_changes"], _MOST)
        yield f"As a robustness test, in the future {changes}. The model was not fitted again."
    yield (
        "Each trial had an unfished twin with the same random numbers, and a population counted as "
        f"depleted under {percent(record['depletion'])} of its twin."
    )
    yield from omissions(record)


def _comparison(result: Result) -> Iterator[str]:
    models = result.tables["models"]
    yield f"The fits were {listing(models.fit + ' (' + models.id + ')')}. {result.headline}"


def _statuses(result: Result) -> Iterator[str]:
    files: dict[str, dict[str, None]] = {}
    for each in result.record["inputs"]:
        if each["file"]:
            files.setdefault(each["status"], {})[each["file"]] = None
    for status, names in files.items():
        lead = (
            "Inputs of no stated origin"
            if status == "not stated"
            else f"{status.capitalize()} inputs"
        )
        yield f"{lead} were {listing(names, _MOST)}."
