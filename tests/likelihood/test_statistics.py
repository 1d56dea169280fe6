"""Features in combination, each against an answer that is worked out here."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import LINE, MODELS, by_name, counts, curve_model, regression, warning_with
from pytest import approx
from scipy import optimize, stats

import krillfit
from krillfit import AR1, InputError, Normal, RandomWalk
from krillfit.fitting.opening import open_fit
from krillfit.likelihood.families import FAMILIES, Rows
from krillfit.reports.methods import methods

LEVEL, QUICK = MODELS / "level.py", {"starts": 1, "profile": False}
SURVEYS = np.array([0, 1, 2, 10, 11, 20, 21, 30, 40])


def rows(year, value, **columns):
    return pd.DataFrame({"group": "n", "area": "a", "year": year, "value": value, **columns})


def test_a_walk_over_survey_years_with_gaps():
    y = np.array([6.0, 6.1, 6.0, 6.4, 6.3, 5.9, 6.0, 6.35, 5.95])
    covariance = 9 + 0.1**2 * np.minimum.outer(SURVEYS, SURVEYS)
    expected = -stats.multivariate_normal(6 + 0.02 * SURVEYS, covariance).logpdf(y)
    walk = RandomWalk(0.1, 0.02, Normal(6, 3))
    gaps = krillfit.RandomEffect("x", list(1990 + SURVEYS), walk).gaps(range(1990, 2031))
    assert walk.nll({}, y, gaps) == approx(expected)
    assert RandomWalk(0.1, per_step=True).nll({}, y, gaps) == approx(RandomWalk(0.1).nll({}, y))
    assert krillfit.RandomEffect("x", [20, 25, 30], walk).gaps(range(1990, 2031)) is None


@pytest.mark.parametrize("rho", [0.8, 0.0, -0.7])
def test_an_ar1_over_survey_years_with_gaps(rho):
    y, lags = np.sin(SURVEYS), np.abs(np.subtract.outer(SURVEYS, SURVEYS))
    expected = -stats.multivariate_normal([0.2] * 9, 0.5**2 * rho**lags).logpdf(y)
    assert AR1(0.2, 0.5, rho).nll({}, y, np.diff(SURVEYS).tolist()) == approx(expected)


@pytest.mark.parametrize("length", [4, 5])
def test_an_argument_for_each_step_counts_the_first_state_once(length):
    y, p = np.array([0.3, 0.1, -0.2, 0.4, 0.5]), {"each": np.full(length, 0.3)}
    assert RandomWalk("each", "each").nll(p, y) == approx(RandomWalk(0.3, 0.3).nll(p, y))
    assert AR1(0, "each", "each").nll(p, y) == approx(AR1(0, 0.3, 0.3).nll(p, y))
    with pytest.raises(InputError, match="several times"):
        RandomWalk(0.3, first=Normal(0, "each")).nll(p, y)


def test_ar1_errors_in_every_third_year_and_their_hindcast():
    years = np.arange(1961, 2021, 3)
    lags = np.abs(np.subtract.outer(years, years))
    y = 6 + 0.3 * np.linalg.cholesky(0.92**lags) @ np.random.default_rng(1).normal(size=20)
    observed = rows(years, np.exp(y), family="ar1")
    fit = krillfit.fit(LEVEL, observations=observed, **QUICK)
    assert by_name(fit.estimates).estimate["rho"] == approx(0.825, abs=1e-3)

    errors = []
    for k in (18, 19):
        weights = np.linalg.solve(0.8 ** lags[:k, :k], np.ones(k))
        mean = weights @ y[:k] / weights.sum()
        errors.append(y[k] - mean - 0.8**3 * (y[k - 1] - mean))
    fit = krillfit.fit(LEVEL, observations=observed, set={"rho": 0.8}, **QUICK)
    skill = krillfit.diagnose(fit, "retrospective", peels=2, model=LEVEL).tables["hindcast"]
    assert skill.mase.item() == approx(np.abs(errors).sum() / np.abs(np.diff(y[-3:])).sum(), 1e-5)


def test_the_setting_sigma_reaches_every_family_that_has_one():
    families = ["lognormal", "student", "ar1", "censored"]
    observed = rows(
        range(2001, 2005), 50, family=families, series=families, high=[np.nan] * 3 + [9]
    )
    problem = open_fit(LEVEL, observations=observed, changes={"sigma": 0.3})
    assert problem.space.free_names == ("N", "rho[ar1]")
    assert list(problem.objective.details(problem.space.start).comparison.dispersion) == [0.3] * 4


@pytest.mark.parametrize(
    ("name", "spread", "limit"),
    [
        *(("negbin", k, stats.poisson(40).logpmf([0, 37, 45])) for k in (1e10, 1e13, 1e16)),
        ("gamma", 1e-7, stats.norm(40, 40e-7).logpdf([40, 40 + 4e-6, 40 - 8e-6])),
    ],
)
def test_a_family_keeps_its_digits_in_its_limit(name, spread, limit):
    value = np.array([0, 37, 45.0] if name == "negbin" else [40, 40 + 4e-6, 40 - 8e-6])
    family, observed = FAMILIES[name], Rows(value, *[np.ones(3)] * 6)
    nll = family.nll(observed, np.log(np.full(3, 40.0)), np.full(3, spread))
    assert np.asarray(nll + family.constant(observed)) == approx(-limit, abs=1e-6)


def test_the_best_scale_of_a_student_index_with_an_outlier():
    logs = np.array([0.0, 0.05, -0.04, 0.02, 3.0])
    observed = rows(range(2001, 2006), np.exp(logs), family="student", kind="index", sigma=0.05)
    best = optimize.minimize_scalar(lambda m: -stats.t(4, m, 0.05).logpdf(logs).sum(), (-0.1, 0.1))
    residuals = krillfit.simulate(LEVEL, observations=observed).residuals
    assert np.log(residuals.predicted[0]) == approx(best.x, abs=1e-6)
    assert np.log(residuals.sd_above / residuals.value)[0] == approx(stats.t(4, 0, 0.05).std())


def test_the_band_of_an_index_is_that_of_the_regression():
    fit = krillfit.fit(LINE, observations=counts(kind="index"), set={"N0": 7}, **QUICK)
    coefficients, covariance, _ = regression()
    band = fit.tables["index_fits"]
    design = np.column_stack([np.ones(len(band)), band.year - 2000])
    assert list(band.value) == approx(np.exp(design @ coefficients))
    assert list(band.se / band.value) == approx(
        np.sqrt(np.diag(design @ covariance @ design.T)), 1e-4
    )


MASS = """
from krillfit import *
def build(inputs):
    years = range(2001, 2011)
    return Model(dynamics=lambda p, _: {"n": p["biomass"] / p["mass"]}, years=years,
                 parameters=[Parameter("mass", 3, 2, 9)], populations={"n": ["a"]},
                 random=[RandomEffect("biomass", years, Normal(1000, 300), start=1000)])
"""


def test_a_mean_on_its_bound_is_no_vanished_variance(write):
    values = [700, 480, 820, 560, 900, 610, 450, 760, 680, 540]
    observed = rows(range(2001, 2011), values, family="normal", sd=20)
    fit = krillfit.fit(write("mass.py", MASS), observations=observed, **QUICK)
    assert list(fit.estimates.on_bound) == ["lower"] and "vanished" not in " ".join(fit.warnings)
    assert sum(fit.record["nll_by_group"].values()) == approx(fit.nll)
    assert "REML" not in str(methods(fit))
    fit.tables["residuals"]["kind"] = "index"
    assert "REML" in str(methods(fit))


def test_data_in_a_term_give_no_rho_and_no_coverage(write):
    term = 'terms={"ages": lambda p, out, data: (p["a"] - 5) ** 2 * 50}, years='
    model = write("m.py", curve_model("p['a']", "'a', 1, -9, 9").replace("years=", term))
    fit = krillfit.fit(model, observations=counts(), **QUICK)
    checks = ["retrospective", "self-test"]
    result = krillfit.diagnose(fit, checks, peels=2, replicates=3, model=model)
    blank = [("mohns_rho", "rho"), ("hindcast", "mase"), ("self_test", "coverage")]
    assert all(result.tables[table][column].isna().all() for table, column in blank)
    for check in checks:
        text = " ".join(result.record["diagnostics"][check])
        assert "not given" in text and "ages" in text and "%" not in text


def test_a_coverage_of_one_has_an_interval():
    fit = krillfit.fit(LINE, observations=counts(), **QUICK)
    table = krillfit.diagnose(fit, "self-test", replicates=4, model=LINE).tables["self_test"]
    for row in table.itertuples():
        expected = stats.binomtest(round(4 * row.coverage), 4).proportion_ci(method="wilson")
        assert (row.coverage_lower, row.coverage_upper) == approx(expected, abs=1e-6)


def test_a_prior_in_conflict_is_named_and_recorded(write):
    model = write("m.py", curve_model("p['a']", "'a', 1, -9, 9"))
    fit = krillfit.fit(model, observations=counts([2000], np.exp(6), 0.01), **QUICK)
    result = krillfit.sample(fit, prior={"a": "normal(0, 1)"}, model=model, chains=2, draws=2000)
    assert "only 1e-9" in warning_with(result, "conflict with the prior of a")
    assert "normal(0, 1) for a, between -9 and 9" in str(methods(result))
    (path,) = krillfit.export(result, "csv", "draws.csv", draws=2, model=model)
    assert set(pd.read_csv(path).query("name == 'a'").prior) == {"normal(0, 1)"}

    toml = "model = 'm.py'\nsettings.fit_priors = true\nparameters.a.prior = 'normal({}, 1)'"
    for mean, is_conflict in ((0, True), (5, False)):
        write("fit.toml", toml.format(mean))
        fit = krillfit.fit("fit.toml", observations=counts([2000], np.exp(6), 0.01), **QUICK)
        assert any("conflict" in text for text in fit.warnings) == is_conflict
    krillfit.export(fit, "json", "fit.json")
    assert '"prior": "normal(5, 1)"' in Path("fit.json").read_text()


TWO_PEAKS = """
import jax.numpy as jnp
from krillfit import *
def build(inputs):
    # The data fix |u|. The start leads to u = -2, which the density favours less than u = 2.
    return Model(dynamics=lambda p, _: {"n": jnp.exp(p["u"] ** 2 + p["a"] * jnp.arange(4.0))},
                 parameters=[Parameter("a", 0, -1, 1)], populations={"n": ["a"]},
                 years=range(2001, 2005),
                 random=[RandomEffect("u", ["only"], Normal(0.5, 1), start=-0.4)])
"""


def test_every_refit_looks_for_the_other_peaks_of_the_effects(write):
    write("m.py", TWO_PEAKS)
    write("fit.toml", "model = 'm.py'\n[[alternatives]]\nname = 'same'\nset = { sigma = 0.4 }")
    observed = rows(range(2001, 2005), np.exp([4.0, 4.1, 4.2, 4.3]), sigma=0.1)
    fit = krillfit.fit("fit.toml", observations=observed, starts=1)
    assert fit.tables["effects"].estimate.item() == approx(2, abs=0.01)
    assert fit.tables["alternatives"].nll.item() == approx(fit.nll, abs=1e-4)
