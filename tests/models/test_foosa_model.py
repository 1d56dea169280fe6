"""Foosa against the original program's output, and against a plain version written apart."""

import foosa_reference
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from foosa_files import random_file
from helpers import difference_jacobian, reference_data, warning_with
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.modelling.removals import mortality_for


@pytest.mark.parametrize(
    ("name", "option"), [("mlt", None), ("mlt", 1), ("mlt", 2), ("mlt", 3), ("nst", None)]
)
def test_the_original_programs_output(name, option):
    case = f"option{option}" if option else "nofishing"
    expected = pd.read_csv(reference_data("expected", f"foosa_{name}_{case}.csv"))
    settings = {"file": reference_data("foosa", f"{name}.txt"), "allocation": option or "none"}
    run = krillfit.simulate("foosa", set=settings).trajectories.query("value != 0")
    run = run[~run.group.str.contains("_recruits")]
    both = expected.merge(run, on=["group", "area", "step"], how="outer")
    assert_allclose(both.value_y, both.value_x, rtol=1e-8, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "squares"), [("mlt", 28.5), ("mst", 24.7), ("nlt", 36.2), ("nst", 20.6)]
)
def test_the_calendar_is_set_against_the_end_of_summer(name, squares):
    result = krillfit.simulate("foosa", set={"file": reference_data("foosa", f"{name}.txt")})
    rows = result.residuals.query("group in ('penguins', 'seals')")
    rows = rows[rows.file.str.endswith("calendar.csv")]
    assert (len(rows), round((rows.log_residual**2).sum(), 1)) == (34, squares)


@pytest.mark.parametrize(
    ("seed", "shape", "fishery"),
    [
        (0, (1, 0, 1), {}),
        (27, (1, 0, 2), {"option": 3}),
        (1, (3, 2, 2), {"option": 4, "gamma": 0.3, "start_year": 3, "stop_year": 9}),
        (2, (3, 2, 2), {"option": 2, "stop_year": 12}),
        (3, (4, 1, 3), {"option": 6, "gamma": 0.02, "start_year": 2}),
        (4, (2, 2, 4), {"option": 1, "gamma": 0.5}),
        (5, (3, 1, 1), {"option": 3, "gamma": 0.4, "stop_year": 12}),
    ],
)
def test_other_areas_seasons_and_fisheries(write, seed, shape, fishery):
    text = random_file(seed, *shape)
    expected = foosa_reference.run(foosa_reference.read(text), 12, **fishery).series
    settings = {{"option": "allocation"}.get(name, name): value for name, value in fishery.items()}
    result = krillfit.simulate(
        "foosa", set={"file": write("own.txt", text), "years": 12, **settings}
    )
    run = dict(iter(result.trajectories.groupby(["group", "area"])))
    assert {place for place in run if "_recruits" not in place[0]} == expected.keys()
    for place, values in expected.items():
        assert run[place].step.tolist() == list(range(12 * shape[2] + 1))
        assert_allclose(run[place].value, values, rtol=1e-9, atol=1e-12 * max(values))
    krill, first_season = run["krill", "A1"][1:], int(text.splitlines()[2].split()[5])
    assert krill.census.tolist() == ((first_season + krill.step - 2) % shape[2] == 0).tolist()


def test_the_root_is_solved_and_differentiated_implicitly():
    other = np.array([0, 0, 0.3, 2.0, 11.5, 0.5, 0.5])
    shares = np.array([0.5, 1 - 1e-6, 0.01, 0.9, 0.85, 0.999, 1e-14])

    def removed(rate, other=other):
        return rate / (rate + other) * -jnp.expm1(-(rate + other))

    def solve(wanted):
        return mortality_for(removed, wanted, 1e-10, 100.0)

    roots = [
        brentq(lambda f, i=i: removed(f, other[i]) - shares[i], 1e-9, 100, xtol=1e-15)
        for i in range(5)
    ]
    assert_allclose(solve(shares), [*roots, 100, 1e-10], rtol=1e-10)
    slopes = [1 / jax.grad(removed)(roots[i], other[i]) for i in range(5)]
    for differentiate in (jax.jacfwd, jax.jacrev):
        assert_allclose(differentiate(solve)(shares), np.diag([*slopes, 0, 0]), rtol=1e-8)


def test_gradients_match_differences():
    problem = open_fit(
        "foosa", changes={"allocation": 1}, free=["Ralpha_factor[fish]", "Rphi_factor[whales]"]
    )
    objective, x = problem.objective, problem.space.start + 0.1
    expected = difference_jacobian(lambda x: objective.local(x).scores, x)
    assert_allclose(objective.local(x).root, expected, rtol=1e-5, atol=1e-7)
    assert_allclose(
        jax.jit(jax.grad(lambda x: objective.trace(x).parts.sum()))(x), objective.local(x).gradient
    )


def test_the_example_runs_alone_and_says_what_it_is(write, command):
    status, output, _ = command("simulate", "foosa", "--set", "gamma=0.05", "--set", "years=40")
    assert status == 0
    result = krillfit.load("results/foosa")
    predators = {"penguins", "seals", "whales", "fish"}
    recruits = {f"{group}_recruits" for group in predators}
    per_adult = {"penguins_recruits_per_adult", "seals_recruits_per_adult"}
    assert set(result.trajectories.group) == {"krill", "catch"} | predators | recruits | per_adult
    assert "invented example" in output
    warning_with(result, "unfished", "allocation")
    warning_with(result, "starts again", "2008")
    assert result.record["inputs"][0]["status"] == "assumed"


@pytest.mark.parametrize("limit", [0.1, 0])
def test_a_limit_in_million_tonnes_is_taken(limit):
    run = krillfit.simulate(
        "foosa", set={"allocation": "stock", "limit": limit, "years": 2}
    ).trajectories
    assert run.query("group == 'catch' and year == 1970").value.sum() * 0.46 == pytest.approx(
        limit * 1e12
    )


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("option3_reassess5", {"reassess": 5}),
        ("option3_rescale_start20", {"rescale": True, "start_year": 20}),
    ],
)
def test_the_original_programs_reassessment_and_rescaling(case, settings):
    expected = pd.read_csv(reference_data("expected", "foosa_mlt_reassess_rescale.csv"))
    expected = expected[expected.case == case].drop(columns=["file", "case"])
    expected = expected.melt(["step", "area"], var_name="group").query("value != 0")
    settings = {"file": reference_data("foosa", "mlt.txt"), "allocation": 3, **settings}
    run = krillfit.simulate("foosa", set=settings).trajectories
    both = expected.merge(run, on=["group", "area", "step"], how="left")
    assert_allclose(both.value_y, both.value_x, rtol=1e-7, equal_nan=False)


def test_the_original_programs_risks():
    expected = pd.read_csv(reference_data("expected", "foosa_nlt_risk_option1.csv"))
    file = reference_data("foosa", "nlt.txt")
    result = krillfit.project(file, allocation=1, gamma=0.093, trials=400, set={"recovery": 0})
    risks = result.tables["risk"].query("measure == 'depletion' and level > 0")
    both = expected.merge(risks, on=["group", "area"])
    pooled = (both.p_depleted + 2 * both.probability) / 3
    error = np.sqrt(pooled * (1 - pooled) * (1 / 200 + 1 / 400))
    assert len(both) == 34 and (abs(both.probability - both.p_depleted) <= 3 * error).all()
