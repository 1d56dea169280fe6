"""Run a model at given values."""

import numpy as np

from krillfit.core.result import Result
from krillfit.inference.estimate import Estimate
from krillfit.inference.search.verdict import Verdict
from krillfit.likelihood.observations import draw, from_log_scale
from krillfit.workflows.appraisal import appraise
from krillfit.workflows.fitting import describe_run
from krillfit.workflows.problem import Changes, Problem
from krillfit.workflows.records import make_result


def simulate(problem: Problem, *, noise: bool, seed: int) -> Result:
    """Free parameters take their starts. The table `simulated` can be fitted as it stands."""
    starts = problem.space.values(problem.space.start)
    problem = problem.changed(Changes({name: starts[name] for name in problem.space.free_names}))
    x = problem.space.start
    found = Estimate(problem.objective(x), Verdict())
    facts, tables = describe_run(problem, found, appraise(problem, found), level=0.95)

    _, comparison = problem.objective.details(x)
    logged = (
        draw(comparison, np.random.default_rng(seed)) if noise else np.asarray(comparison.expected)
    )
    columns = ["group", "area", "year", "end_year", "kind", "series", "statement", "sigma"]
    extra = [facts["values"][f"extra_sigma[{series}]"] for series in problem.observed.series]
    tables["simulated"] = problem.observed[columns].assign(
        extra_sigma=np.array(extra, float),
        value=from_log_scale(logged, (problem.observed.kind == "trend").to_numpy()),
    )
    return make_result(problem, "simulation", facts | {"seed": seed if noise else None}, tables)
