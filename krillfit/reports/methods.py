"""A methods section for a paper, from the record of that very result."""

from collections.abc import Iterable, Iterator

import pandas as pd

from krillfit.core.intervals import cutoff
from krillfit.core.records import as_fit, as_projection
from krillfit.core.registry import CITATIONS
from krillfit.core.result import Result, observation_count
from krillfit.core.wording import counted, listing, number
from krillfit.reports.blocks import Paragraph
from krillfit.reports.risk_sheets import first_year, omissions, with_remarks
from krillfit.reports.sheets import percent
from krillfit.storage.stored_config import stored_config

_MOST = 30  # names in a list
_FAMILY_WORDS = {
    "ar1": "autocorrelated lognormal",
    "censored": "censored lognormal",
    "dirichlet_multinomial": "Dirichlet-multinomial",
    "negbin": "negative binomial",
    "poisson": "Poisson",
    "student": "log-Student",
}

Sentences = Iterator[str]


def methods(result: Result) -> list[Paragraph]:
    kind = result.record["kind"]
    parts: dict[str, Iterable[str]]
    if kind == "projection":
        parts = {"Projections": _projection(with_remarks(result)), "Risk": _risk(result)}
    elif kind == "comparison":
        parts = {"Comparison": _comparison(result)}
    else:
        parts = {"Model": _model(result), "Data": _data(result), "Estimation": _estimation(result)}
    if kind == "fit":
        parts |= {"Uncertainty": _uncertainty(result), "Priors and posterior": _bayesian(result)}
    parts |= {"Sources": _sources(result), "Fixed values": _fixed(result)}
    parts |= {"Software": _software(result)}
    paragraphs = [Paragraph(heading, " ".join(texts)) for heading, texts in parts.items()]
    return [paragraph for paragraph in paragraphs if paragraph.text]


def _were(count: int) -> str:
    return "was" if count == 1 else "were"


def _model(result: Result) -> Sentences:
    config = stored_config(result)
    yield f"The model was {CITATIONS.get(config.model, f'that defined in {config.model}')}."
    if "trajectories" in result.tables:
        years, places = result.tables["trajectories"].year, result.tables["final_state"].area
        areas = counted(max(places[places != "all"].nunique(), 1), "area")
        yield f"It was run from {years.min()} to {years.max()}, in {areas}."
    varied = [entry.parameter for entry in config.varying]
    if varied:
        yield f"{listing(varied)} varied through the years."


def _data(result: Result) -> Sentences:
    rows = result.tables["residuals" if "residuals" in result.tables else "observations"]
    if rows.empty:
        return
    last = rows.end_year.fillna(rows.year).max()
    yield (
        f"The data were {counted(observation_count(rows), 'observation')} in "
        f"{rows.series.nunique()} series, from {rows.year.min()} to {last}."
    )
    series = rows.groupby(rows.get("family", pd.Series("lognormal", rows.index))).series.nunique()
    errors = [
        _FAMILY_WORDS.get(name, name) + f" in {count} series" * (len(series) > 1)
        for name, count in series.items()
    ]
    yield f"Observation errors were {listing(errors)}."
    indices = rows.series[rows.kind == "index"].nunique()
    if indices:
        yield f"For {indices} series, the model's value was multiplied by an estimated scale."


def _estimation(result: Result) -> Sentences:
    if result.record["kind"] == "reference-set":
        factors = listing(result.record["factors"])
        yield f"The model was fitted under each combination of these factors: {factors}."
        yield result.headline
        return
    if result.record["kind"] != "fit":
        yield "The model was run at given values, and nothing was estimated."
        return
    record, estimates = as_fit(result.record), result.estimates
    aim = "penalised likelihood" if record["settings"].get("fit_priors") else "likelihood"
    yield (
        f"{counted(len(estimates), 'parameter')} {_were(len(estimates))} estimated by maximum "
        f"{aim} within bounds, with automatic differentiation, from "
        f"{counted(record['starts'], 'starting point')}."
    )
    if "effects" in result.tables:
        count = len(result.tables["effects"])
        yield (
            f"{counted(count, 'random effect')} {_were(count)} integrated out by Laplace's "
            "approximation."
        )
        if (result.residuals.kind == "index").any():
            yield (
                "The scale of each index was also integrated out, under a flat prior on its "
                "logarithm. The variances are therefore restricted maximum likelihood (REML) "
                "estimates."
            )
    if result.converged:
        yield f"The fit converged, with a negative log-likelihood (−lnL) of {result.nll:.2f}."
    else:
        yield "The fit did NOT converge."
    bound = estimates.name[estimates.on_bound != ""]
    idle = record["verdict"].get("no_data", ())
    if idle:
        yield f"No observation depended on {listing(idle, _MOST)}."
    if len(bound):
        yield f"{listing(bound, _MOST)} {_were(len(bound))} estimated on a bound."


def _uncertainty(result: Result) -> Sentences:
    record = as_fit(result.record)
    yield "Standard errors were calculated from the Hessian, and by the delta method."
    if result.estimates.lower.notna().any():
        yield (
            f"The {percent(record['level'])} confidence limits are the values at which the profile "
            f"of −lnL rises by {cutoff(record['level']):.2f}."
        )
    if record.get("bias_correct") and "effects" in result.tables:
        yield "Derived quantities were corrected for bias by the epsilon method."


def _bayesian(result: Result) -> Sentences:
    parameters, posterior = result.tables["parameters"], as_fit(result.record).get("posterior")
    if "prior" in parameters and parameters.prior.any():
        yield f"The priors in the fit were {_priors(parameters, parameters)}."
    else:
        yield "No priors were used in the maximisation."
    if posterior:
        is_nuts = posterior.get("method", "nuts") == "nuts"
        sampler = "the No-U-Turn Sampler (NUTS)" if is_nuts else "a Metropolis mixture sampler"
        verdict = "converged" if posterior["converged"] else "had not converged"
        yield (
            f"The posterior was sampled by {sampler}, in {posterior['chains']} chains of "
            f"{posterior['draws']:,} draws, which {verdict}."
        )
        yield f"Its priors were {_priors(result.tables['posterior'], parameters)}."


def _priors(table: pd.DataFrame, parameters: pd.DataFrame) -> str:
    """Each of those in `table`, with the bounds at which it is cut off."""
    bounds = parameters.set_index("name")
    texts = []
    for prior, own in table[table.prior != ""].groupby("prior", sort=False):
        ends = bounds.loc[own.name, ["lower_bound", "upper_bound"]].drop_duplicates()
        within = "between each one's bounds"
        if len(ends) == 1:
            within = f"between {number(ends.iloc[0, 0])} and {number(ends.iloc[0, 1])}"
        texts.append(f"{prior} for {listing(own.name, len(own))}, {within}")
    return "; ".join(texts)


def _projection(result: Result) -> Sentences:
    record, summary = as_projection(result.record), result.tables["summary"]
    yield f"The operating model was {listing(record['sources']) or record['name']}."
    recovery = f" and {record['recovery_years']} of recovery" if record["recovery_years"] else ""
    yield (
        f"It was projected in {record['trials']:,} trials, with {record['fishing_years']} years of "
        f"fishing{recovery}."
    )
    yield from first_year(result)
    if not result.converged:
        yield "It had NOT converged."
    strategies = listing((f"'{name}'" for name in summary.strategy.unique()), _MOST)
    yield f"The strategies were {strategies}."
    main = listing(number(level, 6) for level in summary.query("is_main").level.unique())
    yield f"The {record['level_label'][0].lower()}{record['level_label'][1:]} was {main}."
    others = summary.level[~summary.is_main]
    if len(others):
        yield f"Other levels from {number(others.min())} to {number(others.max())} were also run."
    if record["draws"]:
        origin = "normal approximation to the likelihood" if record.get("hessian") else "posterior"
        yield f"{record['draws']:,} sets of parameters were drawn from the {origin}."
    if record.get("future_changes"):
        changes = listing(record["future_changes"], _MOST)
        yield f"As a robustness test, in the future {changes}. The model was not fitted again."


def _risk(result: Result) -> Sentences:
    record = as_projection(result.record)
    yield (
        "Each trial was repeated without fishing, with the same random numbers. A population "
        f"was depleted if it ended under {percent(record['depletion'])} of its unfished size."
    )
    yield from omissions(record)


def _comparison(result: Result) -> Sentences:
    models = result.tables["models"]
    yield f"The fits were {listing(models.fit + ' (' + models.id + ')')}. {result.headline}"


def _sources(result: Result) -> Sentences:
    files: dict[str, dict[str, None]] = {}
    for each in result.record["inputs"]:
        if each["file"]:
            files.setdefault(each["status"], {})[each["file"]] = None
    for status, names in files.items():
        is_stated = status != "not stated"
        lead = f"{status.capitalize()} inputs" if is_stated else "Inputs of no stated origin"
        yield f"{lead} were {listing(names, _MOST)}."


def _fixed(result: Result) -> Sentences:
    settings = result.record["settings"]
    if result.record["kind"] not in ("projection", "comparison"):
        settings = dict(stored_config(result).settings)
    if "parameters" in result.tables:
        fixed = result.tables["parameters"].dropna(subset="value")
        for source, lead in (("assumed", "Assumed values"), ("user", "Values set for this run")):
            chosen = fixed[(fixed.source == source) & ~fixed.name.str.startswith("extra_sigma[")]
            texts = [f"{row.name} = {number(row.value, 6)}" for row in chosen.itertuples()]
            if texts:
                yield f"{lead} were {listing(texts, len(texts))}."
    if settings:
        texts = [f"{name} = {value}" for name, value in settings.items()]
        yield f"The settings were {listing(texts, _MOST)}."


def _software(result: Result) -> Sentences:
    record = result.record
    own, *others = (f"{name} {version}" for name, version in record["versions"].items())
    yield f"The analysis used {own}, with {listing(others)}."
    if record["seed"] is not None:
        yield f"The seed of the random numbers was {record['seed']}."
    yield f"The identifier of these results is {record['fit_id']}."
