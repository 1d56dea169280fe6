"""Run a model at given values."""

import dataclasses

import numpy as np

from krillfit.core import findings
from krillfit.core.progress import Progress, no_progress
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.fitting import effects, tabulate
from krillfit.fitting.appraisal import appraise
from krillfit.fitting.pipeline import describe_run
from krillfit.fitting.problem import Changes, Problem
from krillfit.fitting.records import make_result
from krillfit.inference.estimate import Estimate
from krillfit.inference.search.verdict import Verdict
from krillfit.inputs.observations.error_model import as_table
from krillfit.likelihood.families import LOGNORMAL
from krillfit.likelihood.residuals import simulated


def simulate(
    problem: Problem, *, noise: bool, seed: int, progress: Progress = no_progress
) -> Result:
    """Free parameters take their starts. The table `simulated` can be fitted as it stands."""
    starts = problem.space.values(problem.space.start)
    problem = problem.changed(Changes({name: starts[name] for name in problem.space.free_names}))
    problem, x = dataclasses.replace(problem, keep_assumed=False), problem.space.start
    found = Estimate(problem.objective.local(x), Verdict())
    appraisal = appraise(problem, found, progress)
    facts, tables = describe_run(problem, found, appraisal, level=0.95)

    generator = np.random.default_rng(seed) if noise else None
    run = problem.objective.details(x)
    if generator and "effects" in tables:
        run = next(effects.fresh_runs(problem, x, generator))
        labels, reader = tabulate.series_points(problem, len(run.quantities))
        drawn = reader.values_of(run.quantities[:, np.newaxis])[:, 0]
        tables["simulated_trajectories"] = labels.assign(value=drawn)
    observed = simulated(problem.arrays, run.comparison, generator)
    columns = ["group", "area", "year", "end_year", "kind", "series", "statement", "sigma"]
    columns += ["extra_sigma", "value"]
    if set(problem.observed.family) - {LOGNORMAL.name}:
        columns += ["family", "trials", "low", "high", "dispersion"]
    if problem.observed.bin.any():
        columns += ["bin", "n"]
    if problem.observed.effort.notna().any():
        columns.append("offset")
    table = as_table(problem.observed, observed)
    tables["simulated"] = table.assign(
        extra_sigma=np.array(
            [facts["values"].get(name) for name in problem.errors.extra_sigma], float
        ),
        offset=np.log(table.effort),
        dispersion=table.dispersion.where(table.sigma.isna()),
    )[columns]
    told = [*appraisal.findings, *findings.input_notes(problem.notes)]
    if noise and problem.data_terms:
        told.append(findings.caution("not-simulated", unsimulated(problem), problem.data_terms))
    facts |= findings.as_keys(told)
    return make_result(problem, "simulation", facts | {"seed": seed if noise else None}, tables)


def unsimulated(problem: Problem) -> str:
    return (
        f"The term {listing(problem.data_terms)} cannot be simulated, so its data were kept as "
        "they are."
    )
