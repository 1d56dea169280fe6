"""Checks of `smom-2025`, on the results in FOLDER.

python benchmarks/smom_2025.py prototype | laplace | hindcast FOLDER   for a fit
python benchmarks/smom_2025.py members FOLDER                          for its reference set
"""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from threadpoolctl import threadpool_limits

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.fitting.records import reopen
from krillfit.inference.effects.factor import correlated
from krillfit.inference.effects.marginal import joint
from krillfit.inference.search.starts import sketch

PROTOTYPE = Path(__file__).parent.parent / "tests" / "expected" / "smom-2025.json"
LONG_SERIES, LAST_YEAR_SEEN = 10, 2020


def prototype(folder: str) -> None:
    result, known = krillfit.load(folder), json.loads(PROTOTYPE.read_text())
    ours, rows = result.estimates.set_index("name"), result.residuals
    errors = pd.Series(known["se"])
    shifts = (ours.estimate - pd.Series(known["estimates"])) / errors
    print(
        f"−lnL of the logarithms {result.record['nll_full'] - np.log(rows.value).sum():.6f}, and "
        f"the prototype's {known['nll']}. Estimates are within {shifts.abs().max():.4f} standard "
        f"errors, and those within {(ours.se / errors - 1).abs().max():.2%}."
    )
    pups = rows[rows.series == "cape_shirreff_pups"].set_index("year")[["value", "predicted"]]
    print("Cape Shirreff, 2025 over 2002:", (pups.loc[2025] / pups.loc[2002]).round(3).to_dict())
    for name, own in rows[rows.group.str.endswith("_nests")].groupby("series"):
        if len(own) >= LONG_SERIES:
            counted, fitted = np.polyfit(own.year, np.log(own[["value", "predicted"]]), 1)[0]
            print(f"{name}: {counted:+.1%} a year counted, and {fitted:+.1%} fitted")


def members(folder: str) -> None:
    """Each member's −lnL, and its largest catches from the last state's mode."""
    result, known = krillfit.load(folder), json.loads(PROTOTYPE.read_text())
    problem, table = reopen(result, None), result.tables["members"].set_index("member")
    constant = problem.objective.constant - np.log(problem.observed.value).sum()
    gaps = table.nll + constant - table.assumption.map(known["members"])
    print(f"The members' −lnL are within {gaps.abs().max():.5f} of the prototype's.")

    options = {"years": 30, "trials": 12_000, "risk": 0.1, "last_state": "mode"}
    found = krillfit.project(result, strategies="ccamlr", **options).tables["member_largest_catch"]
    found["member"] = found.member.map(table.assumption)
    ours = found.pivot(index="member", columns="strategy", values="level")
    print((ours / 1000).round(), (ours / pd.DataFrame(known["largest_catch"])).round(3), sep="\n")


def laplace(folder: str) -> None:
    """The exact slope of −lnL is the mean slope of the joint density over the effects' posterior.

    NUTS draws those, and one Newton step gives the shift of each estimate.
    """
    result = krillfit.load(folder)
    problem = reopen(result, None)
    objective, space = problem.objective, problem.space
    x = space.vector(result.record["values"])
    given, mode, layout, _, factor = objective.effects.mode(x)
    shifts = objective.effects.estimates(x)[2]

    def density(step: jax.Array, noise: jax.Array) -> jax.Array:
        # Moving the effects with their mode leaves the mean slope alone, and takes out most noise.
        effects = mode + shifts @ step + correlated(layout, factor, noise)
        return joint(objective.structure, given._replace(x=x + step), effects)

    kernel = NUTS(potential_fn=lambda noise: density(0 * x, noise), max_tree_depth=7)
    sampler = MCMC(kernel, num_warmup=300, num_samples=1200, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=0 * mode, extra_fields=("diverging",))
    slopes = jax.lax.map(lambda noise: jax.grad(density)(0 * x, noise), sampler.get_samples())

    estimates = result.estimates.set_index("name").se.dropna()
    inside = [space.free_names.index(name) for name in estimates.index]
    pairs = result.tables["correlations"]
    matrix = pairs.pivot(index=pairs.columns[0], columns=pairs.columns[1], values="correlation")
    matrix = matrix.combine_first(matrix.T).loc[estimates.index, estimates.index].fillna(1)
    errors = estimates.to_numpy() / np.where(space.is_log, space.natural(x), 1)[inside]
    moves = -(np.asarray(slopes)[:, inside] * errors) @ matrix.to_numpy()
    doubts = moves.std(axis=0) / np.sqrt(effective_sample_size(moves[np.newaxis]))
    print(pd.DataFrame({"shift": moves.mean(axis=0), "error": doubts}, estimates.index).round(2))
    print(f"{sampler.get_extra_fields()['diverging'].mean():.1%} of the draws diverged.")


def hindcast(folder: str) -> None:
    """Fit without the last five years, and predict them."""
    problem = open_fit("smom-2025", params=folder)
    rows = problem.observed.assign(is_seen=problem.last_years <= LAST_YEAR_SEEN)
    weights = problem.arrays.weight * rows.is_seen.to_numpy()
    objective = problem.objective.with_data(problem.arrays._replace(weight=weights))
    best = sketch(objective, objective.local(problem.space.start))
    values = problem.space.values(best.x)
    print(f"−lnL {best.nll:.3f};", {k: round(values[k], 3) for k in problem.space.free_names})

    rows["fitted"] = objective.details(best.x).comparison.expected
    rows["no_change"] = rows.series.map(
        rows[rows.is_seen].sort_values("year").groupby("series").value.last()
    )
    ahead = rows[~rows.is_seen].dropna(subset="no_change")
    errors = np.log(ahead[["fitted", "no_change"]].div(ahead.value, axis=0))
    kinds = (errors**2).groupby(ahead.group.str.replace("^(?!krill).*_|_.*", "", regex=True))
    print("Root mean square of ln(forecast/count):", kinds.mean() ** 0.5, kinds.size(), sep="\n")


if __name__ == "__main__":
    began = time.perf_counter()
    with threadpool_limits(1, user_api="blas"):
        checks = {
            "prototype": prototype,
            "laplace": laplace,
            "hindcast": hindcast,
            "members": members,
        }
        checks[sys.argv[1]](*sys.argv[2:])
    print(f"{time.perf_counter() - began:.0f} s")
