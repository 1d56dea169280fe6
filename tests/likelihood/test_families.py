"""Each error family against TMB and SciPy, and through every tool."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import (
    EXPECTED,
    LINE,
    assert_as_tmb,
    by_name,
    counts,
    curve_model,
    tmb_case,
    warning_with,
)
from pytest import approx
from scipy import optimize, stats

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.likelihood.residuals import streaks

CASES = pd.read_csv(EXPECTED / "tmb" / "D.csv")
NAMES = list(CASES.family.unique())
FIT, QUICK = "example-growth", {"starts": 1, "profile": False}
LEVEL = curve_model("p['a']", "'a', 1, -9, 9")


def rows_of(family):
    return CASES[CASES.family == family]


@pytest.mark.parametrize("family", NAMES)
def test_a_family_gives_tmbs_answers(family):
    case, result = (
        tmb_case(f"D_{family}"),
        krillfit.fit(FIT, observations=rows_of(family), starts=2),
    )
    assert result.record["nll_full"] == approx(case["nll"], abs=1e-6)
    assert_as_tmb(result, case)
    assert not result.record["verdict"]["streaks"]


@pytest.mark.parametrize("family", NAMES)
def test_simulated_data_have_standard_normal_residuals(write, family):
    """Many copies of the series are drawn from the model, and then set against it."""
    values = {each["name"]: each["estimate"] for each in tmb_case(f"D_{family}")["parameters"]}
    copies = pd.concat([rows_of(family).assign(series=f"s{i}") for i in range(40)])
    drawn = krillfit.simulate(FIT, observations=copies, set=values, noise=True).tables["simulated"]
    residuals = krillfit.simulate(FIT, observations=drawn, set=values).residuals.residual
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert abs(residuals.autocorr()) < 0.1


@pytest.mark.parametrize("family", ["negbin", "binomial", "censored"])
def test_the_self_test_and_the_report(write, family):
    krillfit.fit(FIT, observations=rows_of(family), out="out", **QUICK)
    result = krillfit.diagnose("out", ["self-test", "retrospective"], replicates=30, peels=1)
    assert result.tables["self_test"].coverage.mean() > 0.8
    assert result.tables["retrospective_forecasts"].residual.abs().max() < 4


def test_a_poisson_mean_has_a_gamma_posterior(write):
    model, values = write("level.py", LEVEL), [0, 3, 1, 0, 2]
    observed = counts(range(2000, 2005), values, np.nan, family="poisson")
    result = krillfit.sample(
        krillfit.fit(model, observations=observed, **QUICK), model=model, draws=1500
    )
    draws = np.exp(result.tables["posterior_draws"]["at a"])
    assert stats.kstest(draws, stats.gamma(sum(values), scale=1 / 5).cdf).statistic < 0.04
    assert result.tables["posterior_trajectories"].predictive_lower.max() == 0


def test_the_constants_of_lognormal_errors():
    result = krillfit.fit(LINE, observations=counts(), **QUICK)
    rows = result.residuals
    density = stats.lognorm(rows.sigma, scale=rows.predicted).logpdf(rows.value)
    assert result.record["nll_full"] == approx(-density.sum(), abs=1e-10)


def test_an_error_that_no_row_states_is_estimated(write):
    logged = np.log(counts().value)
    result = krillfit.fit(write("level.py", LEVEL), observations=counts(sigma=np.nan), **QUICK)
    assert list(result.estimates.name) == ["a", "sigma"]
    assert list(result.estimates.estimate) == approx([logged.mean(), logged.std(ddof=0)])
    problem = open_fit("level.py", observations=counts(sigma=np.nan, series=list("aaabbb")))
    assert problem.space.free_names == ("a", "sigma[a]", "sigma[b]")


@pytest.mark.parametrize("family", ["negbin", "gamma", "student", "normal", "ar1"])
def test_an_index_of_any_family_is_one_with_a_scale_parameter(write, family):
    rows = counts(sigma=np.nan, family=family)
    slope = write("slope.py", curve_model("p['r'] * t", "'r', 0, -1, 1"))
    both = write("both.py", curve_model("p['r'] * t + p['q']", "'r', 0, -1, 1", "'q', 4, 0, 9"))
    index = krillfit.fit(slope, observations=rows.assign(kind="index"), **QUICK)
    free = krillfit.fit(both, observations=rows, **QUICK)
    assert index.record["nll_full"] == approx(free.record["nll_full"], abs=1e-7)
    assert by_name(index.estimates).se["r"] == approx(by_name(free.estimates).se["r"], rel=1e-3)


def test_values_and_a_detection_limit_share_one_error(write):
    values = [12.0, 30, 22, np.nan, np.nan, 15]
    rows = counts(
        values=values, sigma=np.nan, family="censored", high=[np.nan] * 3 + [10, 10, np.nan]
    )
    result = krillfit.fit(write("level.py", LEVEL), observations=rows, **QUICK)

    def nll(x):
        known = stats.lognorm(np.exp(x[1]), scale=np.exp(x[0]))
        return -np.nansum(known.logpdf(values)) - 2 * known.logcdf(10)

    assert result.record["nll_full"] == approx(optimize.minimize(nll, [2, 0]).fun, abs=1e-6)


def test_a_row_outranks_its_file_and_a_taxon_is_a_note(write):
    write("rows.csv", counts(sigma=np.nan, family=["Poisson", *[""] * 5]).to_csv())
    toml = write(
        "fit.toml", f"model = '{LINE}'\n[[observations]]\nfile = 'rows.csv'\nfamily = 'negbin'"
    )
    assert list(open_fit(toml).observed.family) == ["poisson"] + ["negbin"] * 5
    noted, plain = (
        krillfit.fit(LINE, observations=rows, **QUICK)
        for rows in (counts(family="Otariidae"), counts())
    )
    assert (noted.nll, noted.warnings) == (plain.nll, plain.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": "poisson", "value": 2.5}, "whole number"),
        ({"family": "negbin", "value": -1}, "whole number"),
        ({"family": "gamma", "value": 0}, "positive"),
        ({"family": "beta", "value": 1}, "between 0 and 1"),
        ({"family": "binomial", "value": 9, "trials": 8}, "its 8 trials"),
        ({"family": "binomial", "value": 9, "trials": np.nan}, "trials"),
        ({"family": "censored", "low": 9, "high": 8}, "low < high"),
        ({"family": "poison"}, "'poisson'"),
        ({"family": "beta", "value": 0.5, "kind": "index"}, "kind index"),
        ({"family": "poisson", "extra_sigma": 0.1}, "no extra_sigma"),
    ],
)
def test_a_value_outside_its_family_names_its_row(change, message):
    rows = counts(sigma=np.nan).to_dict("records")
    rows[2] |= change
    with pytest.raises(krillfit.InputError, match=f"row 4: .*{message}"):
        open_fit(LINE, observations=pd.DataFrame(rows))


def test_a_missed_fall_is_in_the_verdict(write):
    pups = 6000 * 0.87 ** np.arange(11) * np.exp(np.random.default_rng(0).normal(0, 0.03, 11))
    rows = counts(np.arange(2000, 2011), pups, 0.05, series="pups", extra_sigma="estimate")
    result = krillfit.fit(write("level.py", LEVEL), observations=rows, **QUICK)
    assert result.converged and "does not follow 'pups'" in result.headline
    assert warning_with(result, "'pups'", "2 runs of one sign in 11 years", "autocorrelation")


def test_the_tests_of_streaks_have_their_stated_size():
    assert streaks(np.array([1.0, 1, 1, 1, -1, -1, -1, -1])).runs_chance == approx(2 / 70)
    found = pd.DataFrame(map(streaks, np.random.default_rng(0).normal(size=(4000, 20))))
    assert (found.autocorrelation_chance < 0.01).mean() == approx(0.01, abs=0.006)
    assert (found.runs_chance < 0.01).mean() < 0.012


@pytest.mark.parametrize(
    ("proposed", "stock"), [(0.0, 0.0), (-3.0, 0.0), (3.0, 0.0), (-1e-200, 1e-200)]
)
def test_the_floor_has_finite_derivatives_at_zero_stock(proposed, stock):
    def floored(pair):
        return krillfit.floor(*pair)[0]

    for derivative in (jax.grad, jax.jacfwd, jax.hessian):
        assert np.isfinite(derivative(floored)(np.array([proposed, stock]))).all()


def test_the_example_is_copied_and_runs(write, command):
    assert command("init", FIT, "mine")[0] == command("fit", "mine", "--no-profile")[0] == 0
    assert len(Path("mine/example-growth.py").read_text().splitlines()) < 35
