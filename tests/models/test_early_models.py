"""Butterworth (1989), and Butterworth and Thomson (1995), against their published checks."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED
from numpy.testing import assert_allclose

import krillfit
from krillfit.models.predator_response import one_way, predators

SPECIES = ["adelie", "fur_seal", "crabeater", "albatross"]
VARIANTS = ["crabeater_floor", "albatross_floor", "crabeater_high_J", "albatross_high_J"]


def test_every_cell_of_the_1989_tables(write, command):
    assert command("project", "omp-1989", "--trials", 20000, "--out", "omp")[0] == 0
    published, found = (
        pd.read_csv(EXPECTED / "omp-1989-tables.csv"),
        pd.read_csv("omp/statistics.csv"),
    )
    assert list(found.columns) == list(published.columns)
    keys = ["table", "C_c", "c_r", "stock", "statistic"]
    assert found[keys].values.tolist() == published[keys].values.tolist()

    is_chance = published.statistic == "P_redn"
    rounding = np.where(is_chance, 0.0005, 0.005)
    miss = found["mean"] - published["mean"]
    assert (miss.abs() <= 4 * published.sd / 1000**0.5 + rounding).all()
    allowed = np.where(is_chance, 0.2, 0.12) * published.sd + rounding
    misprint = published.eval("stock == 'half' and C_c == 0.5 and c_r == 25") & is_chance
    assert ((found.sd - published.sd).abs() <= allowed)[~misprint].all()
    z = (miss / np.sqrt(published.sd**2 / 1000 + rounding**2 / 3))[~published.duplicated(keys[1:])]
    assert len(z) == 128
    assert np.sqrt(np.mean(z**2)) < 1.2

    # Figures 1 and 2 are densities, whose means are those of the paper's Table 1.
    charts = krillfit.load("omp").tables["charts"].fillna({"panel": ""})
    means = published.query("table == 1").set_index(["C_c", "c_r", "statistic"])["mean"]
    curves = charts.groupby(["chart", "panel", "label"])
    assert curves.ngroups == 6
    for (_, panel, label), curve in curves:
        design = (2, 15) if "C_c" in label else (0, 0)
        expected = means[(*design, "B21_K" if "Final" in panel + label else "Bmin_K")]
        assert np.trapezoid(curve.y, curve.x) == pytest.approx(1, abs=0.003)
        assert np.trapezoid(curve.x * curve.y, curve.x) == pytest.approx(expected, abs=0.03)

    calibration = krillfit.load("omp").tables["calibration"].iloc[0]
    assert (np.abs(calibration - [0.6389, 62.61, 2.672]) <= [1e-4, 0.01, 0.001]).all()


def test_the_1989_model_takes_another_rule():
    result = krillfit.project(
        "omp-1989", rule=lambda seen: seen.limits + 0.1, set={"C_c": 1}, trials=10
    )
    means = result.tables["statistics"].query("stock == 'full'").set_index("statistic")["mean"]
    assert_allclose(means[["C_av", "C_20"]], [1.95, 2.9])


@pytest.fixture(scope="module")
def february():
    return krillfit.project("predator-response", gamma=[0.02, 0.04, 0.05, 0.1]).tables


@pytest.fixture(scope="module")
def november():
    settings = {"survey": "november"}
    return krillfit.project("predator-response", gamma=[0.02, 0.04, 0.1], set=settings).tables


def response(tables, column, model="one-way"):
    rows = tables["response"][tables["response"].model == model]
    return rows.pivot(index="predator", columns="level", values=column)


def test_thresholds_from_the_shares_of_years(february):
    table = february["thresholds"].drop_duplicates("share_of_years").sort_values("share_of_years")
    assert table.share_of_years.tolist() == [0.22, 0.23, 0.33, 0.38, 0.64, 0.67, 0.69]
    computed = {
        "age_structured": [0.843, 0.849, 0.907, 0.934, 1.084, 1.105, 1.119],
        "aggregate": [0.852, 0.858, 0.913, 0.938, 1.079, 1.098, 1.111],
    }
    published = np.array([0.846, 0.852, 0.898, 0.936, 1.130, 1.143, 1.157])
    assert_allclose(table.given, published)
    for model, expected in computed.items():
        assert_allclose(table[model], expected, atol=0.005, rtol=0)
        assert (np.abs(table[model] - published) <= [0.02] * 4 + [0.06] * 3).all()


def test_computed_thresholds_and_changed_rates_are_used():
    settings = {"thresholds": "computed", "A[fur seal]": 0.9}
    table = krillfit.project("predator-response", gamma=0, trials=2, years=4, set=settings).tables[
        "feasibility"
    ]
    assert table.lower[1] == pytest.approx(1.105 * 0.1 / 0.9**3, rel=0.005)


def test_feasibility_and_steady_states(february):
    table = february["feasibility"].set_index("predator").loc[SPECIES]
    assert_allclose(table.lower, [0.536, 0.201, 0.106, 0.138], atol=0.001)
    assert_allclose(table.upper, [0.780, 0.440, 0.465, 0.467], atol=0.001)
    assert_allclose(table.beta, [0.1748, 0.4249, 0.6475, 0.5404], atol=1e-4)
    assert_allclose(table.b_at_extinction, [0.9202, 0.8151, 0.8017, 0.8706], atol=1e-4)

    rows = [(0.78, 0.65, 0.936, 1.157, 4, 0), (0.88, 0.35, 0.846, 1.143, 4, 0)]
    rows += [(0.93, 0.3, 0.852, 1.13, 5, 0), (0.934, 0.3, 0.898, 1.13, 10, 0)]
    animals = predators.Predators(*np.array(rows).T)
    assert_allclose(
        predators.equilibrium(animals, 0.95), [0.7515, 0.9288, 0.9714, 0.9552], atol=1e-4
    )
    poorer = animals._replace(A=np.array([0.65, 0.79, 0.93, 0.934]))
    bounds = np.array(predators.feasible_range(poorer, np.array([2, 1, 1, 1])))
    assert_allclose(bounds[:, :2], [[1.475, 0.487], [0.650, 0.395]], atol=0.001)

    def run(b):
        start = predators.unfished(animals, 10)
        return jax.lax.fori_loop(0, 2000, lambda _, c: predators.year(animals, c, b), start).adults

    assert_allclose(run(1.0), 1, rtol=1e-12)
    assert_allclose(run(0.95), [0.7515, 0.9288, 0.9714, 0.9552], atol=1e-4)


def test_two_way_equilibria_are_solved_for_and_reached(february):
    expected = np.array([[0.8577, 0.8140, 0.7115], [0.9097, 0.2653, 0]])
    for column, values in zip(("deterministic_krill", "deterministic"), expected, strict=True):
        assert_allclose(
            response(february, column, "two-way").loc["crabeater", [0, 0.05, 0.1]],
            values,
            atol=1e-4,
        )
    still = krillfit.project(
        "predator-response", gamma=0.05, trials=2, years=500, set={"growth_sigma": 0}
    )
    ends = still.tables["fans"].query("case == 'two-way crabeater' and year == 501")
    assert_allclose(ends["median"], expected[:, :2].T.ravel(), atol=1e-3)


def test_krill_depletion_under_each_survey(february, november):
    for tables, expected in ((february, [0.955, 0.909, 0.762]), (november, [0.974, 0.948, 0.867])):
        assert_allclose(
            response(tables, "median_krill").loc["adelie", [0.02, 0.04, 0.1]], expected, atol=0.015
        )


def test_stochastic_predators(february):
    names = SPECIES + VARIANTS
    references = [0.003, 0.498, 0.669, 0.053, 0.849, 0.327, 0.865, 0.259]
    assert_allclose(response(february, "reference").loc[names, 0], references, atol=0.04)
    ratios = [
        [0.004, 0.305, 0.512, 0.025, 0.807, 0.248, 0.756, 0.107],
        [0.000, 0.019, 0.089, 0.000, 0.530, 0.022, 0.397, 0.002],
    ]
    assert_allclose(response(february, "stochastic").loc[names, [0.02, 0.04]].T, ratios, atol=0.07)
    steady = [
        [0.78, 0.94, 0.97, 0.96, 0.99, 0.98, 0.99, 0.98],
        [0.00, 0.87, 0.95, 0.92, 0.97, 0.95, 0.97, 0.96],
    ]
    assert_allclose(
        response(february, "deterministic").loc[names, [0.02, 0.04]].T, steady, atol=0.015
    )


def test_the_quantiles_of_the_1995_figures():
    """They are those of each trial's own last number."""
    result = krillfit.project(
        "predator-response", gamma=0.02, trials=50, years=8, trajectories=True
    )
    trials = result.tables["trial_trajectories"].query("case == 'one-way' and level == 0.02")
    last = trials[trials.year == trials.year.max()]["crabeater[all]"]
    rows = result.tables["response"].query("model == 'one-way' and predator == 'crabeater'")
    curve = result.tables["charts"].query("panel == 'crabeater' and x == 0.02").iloc[0]
    assert_allclose(
        curve[["lower", "y", "upper"]].astype(float),
        np.quantile(last, [0.1, 0.5, 0.9]) / rows.reference.iloc[0],
    )


def test_which_of_the_papers_claims_hold(february, november):
    for tables in (february, november):
        assert (response(tables, "stochastic").loc[SPECIES, 0.1] < 0.01).all()
    assert (response(february, "deterministic").loc[SPECIES, 0.1] == 0).all()
    assert_allclose(
        response(november, "deterministic").loc[SPECIES[1:3], 0.1], [0.79, 0.92], atol=0.02
    )


def test_the_krill_model_against_gryms_example():
    generator, runs = np.random.default_rng(0), 4000
    mortality, selected, mature, cv = generator.uniform(
        [0.4, 38, 34, 0.4], [1, 42, 40, 0.6], (runs, 4)
    ).T

    def padded(schedule):
        """Each run has its own number of distinct exposures."""
        more = 48 - len(schedule.exposure)
        catchable = np.pad(schedule.catchable, [(0, 0), (0, more)])
        return schedule._replace(catchable=catchable, exposure=np.pad(schedule.exposure, (0, more)))

    schedules = map(padded, map(one_way.schedule, mortality, selected, mature))
    ages = jax.tree.map(lambda *each: np.stack(each), *schedules)
    sigma, sample = np.log1p(cv**2) ** 0.5, generator.normal(size=(1001, 8))
    medians = [
        np.median(np.exp(s * sample) @ weights)
        for s, weights in zip(sigma, ages.survival * ages.spawning, strict=True)
    ]

    def run(data, gamma, noise):
        numbers = jax.numpy.exp(data["sigma"] * noise[:8]) * data["survival"]
        kappa = np.log(1.09) ** 0.5
        catch = gamma * numbers @ data["february"] * jax.numpy.exp(kappa * noise[8] - kappa**2 / 2)

        def year(numbers, given):
            numbers, _, spawning = one_way.krill_year(data, numbers, *given)
            return numbers, spawning / data["P0"]

        return jax.lax.scan(year, numbers, (catch * (np.arange(21) > 0), noise[9:]))[1][1:]

    data = {**ages._asdict(), "sigma": sigma, "P0": np.array(medians)}
    runner, noise = jax.jit(jax.vmap(run, (0, None, 0))), generator.normal(size=(runs, 30))
    spawning = np.array([runner(data, gamma, noise) for gamma in (0.1, 0.136, 0.15, 0.2)])
    assert_allclose(
        np.mean(spawning.min(axis=2) < 0.2, axis=1), [0.089, 0.287, 0.366, 0.634], atol=0.06
    )
    assert_allclose(np.median(spawning[:, :, -1], axis=1), [0.676, 0.516, 0.468, 0.313], atol=0.04)
