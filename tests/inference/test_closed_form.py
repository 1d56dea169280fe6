"""The engine against weighted least squares, on a model written as a user would write it."""

import numpy as np
import pandas as pd
import pytest
from helpers import LINE, LINE_COUNTS, LINE_SIGMAS, LINE_YEARS, Z95, by_name, counts, regression
from pytest import approx
from scipy import stats

import krillfit

(LOG_N0, RATE), COVARIANCE, NLL = regression()
LOG_N0_SE, RATE_SE = np.sqrt(np.diag(COVARIANCE))


@pytest.fixture(scope="module")
def line():
    return krillfit.fit(LINE, observations=counts())


def fit_with(write, parameters, observations=None, **options):
    toml = write("fit.toml", f"model = '{LINE}'\n[parameters]\n{parameters}")
    return krillfit.fit(
        toml, observations=counts() if observations is None else observations, **options
    )


def test_estimates_errors_and_correlation(line):
    estimates = by_name(line.estimates)
    assert line.converged and line.warnings == []
    assert line.nll == approx(NLL, abs=1e-10)
    assert list(estimates.estimate) == approx([np.exp(LOG_N0), RATE], rel=1e-7)
    assert list(estimates.se) == approx([np.exp(LOG_N0) * LOG_N0_SE, RATE_SE], rel=1e-6)
    correlation = COVARIANCE[0, 1] / (LOG_N0_SE * RATE_SE)
    assert line.tables["correlations"].correlation.item() == approx(correlation, rel=1e-6)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_limits_at_any_level(level):
    z = np.sqrt(stats.chi2.ppf(level, 1)) * np.array([-1, 1])
    limits = by_name(krillfit.fit(LINE, observations=counts(), level=level).estimates)
    assert list(limits.loc["N0", ["lower", "upper"]]) == approx(
        np.exp(LOG_N0 + z * LOG_N0_SE), rel=1e-6
    )
    assert list(limits.loc["r[east]", ["lower", "upper"]]) == approx(RATE + z * RATE_SE, rel=1e-5)


def test_a_derived_quantity_has_a_delta_error_and_exact_limits(line):
    row = by_name(line.tables["derived"]).loc["doubling_time"]
    assert row.se == approx(np.log(2) / RATE**2 * RATE_SE, rel=1e-6)
    assert [row.lower, row.upper] == approx(
        np.log(2) / (RATE + Z95 * RATE_SE * np.array([1, -1])), rel=1e-5
    )


@pytest.mark.parametrize(("profile", "method"), [(True, "profile"), (False, "delta")])
def test_trajectory_bands(profile, method):
    east = krillfit.fit(LINE, observations=counts(), profile=profile).trajectories.query(
        "area == 'east'"
    )
    design = np.column_stack([np.ones(11), np.arange(11)])
    errors = np.sqrt(np.sum(design @ COVARIANCE * design, axis=1))
    assert set(east.method) == {method}
    assert list(east.se / east.value) == approx(errors, rel=1e-6)
    assert list(np.log(east.upper / east.value)) == approx(Z95 * errors, rel=0.02)
    assert list(np.log(east.value / east.lower)) == approx(Z95 * errors, rel=0.02)


def test_curves_are_parabolas_split_by_component():
    series = ["early"] * 3 + ["late"] * 3
    fitted = krillfit.fit(LINE, observations=counts(series=series), profile=False)
    ratio = "seals[east,2010]/seals[east,2000]"
    result = krillfit.profile(fitted, ["r[east]", ratio], model=LINE)
    curves = dict(iter(result.tables["profiles"].groupby("name")))
    for name, rate in (
        ("r[east]", curves["r[east]"].value),
        (ratio, np.log(curves[ratio].value) / 10),
    ):
        curve = curves[name]
        assert len(curve) >= 35 and curve.delta_nll.iloc[[0, -1]].min() > 1.9207
        assert list(curve.delta_nll) == approx(list(((rate - RATE) / RATE_SE) ** 2 / 2), abs=1e-4)
        log_n0 = LOG_N0 + COVARIANCE[0, 1] / RATE_SE**2 * (rate - RATE)
        predicted = log_n0.to_numpy()[:, None] + np.outer(rate, LINE_YEARS - 2000)
        early = np.sum(((np.log(LINE_COUNTS) - predicted) / LINE_SIGMAS)[:, :3] ** 2, axis=1) / 2
        assert list(curve["delta[early]"]) == approx(
            early - fitted.record["nll_by_component"]["early"], abs=1e-2
        )
        assert list(curve["delta[early]"] + curve["delta[late]"]) == approx(list(curve.delta_nll))
    assert result.estimates.lower.notna().all()


def test_an_estimate_on_its_bound(write):
    bound = RATE + RATE_SE
    result = fit_with(write, f"'r[east]' = {{ lower = {bound} }}")
    row = by_name(result.estimates).loc["r[east]"]
    assert result.converged and result.nll == approx(NLL + 0.5)
    assert (row.estimate, row.lower, row.lower_status, row.on_bound) == (
        bound,
        bound,
        "open",
        "lower",
    )
    assert np.isnan(row.se) and "nominal" in row.note
    assert row.upper == approx(RATE + RATE_SE * np.sqrt(1 + Z95**2), rel=1e-6)


def test_no_delta_band_where_a_bound_would_make_it_too_narrow(write):
    result = fit_with(write, f"'r[east]' = {{ lower = {RATE + RATE_SE} }}", profile=False)
    assert result.trajectories.query("area == 'east' and year > 2000").lower.isna().all()


def test_other_parameters_stay_inside_their_bounds(write):
    """With r held at its upper bound, the profile of ln N0 is the steeper, conditional parabola."""
    bound = RATE + 0.2 * RATE_SE
    row = by_name(fit_with(write, f"'r[east]' = {{ upper = {bound} }}").estimates).loc["N0"]
    precision = np.linalg.inv(COVARIANCE)
    centre = LOG_N0 - precision[0, 1] / precision[0, 0] * (bound - RATE)
    assert np.log(row.lower) == approx(
        centre - np.sqrt((Z95**2 - 0.2**2) / precision[0, 0]), rel=1e-6
    )
    assert np.log(row.upper) == approx(LOG_N0 + Z95 * LOG_N0_SE, rel=1e-6)


def test_a_tie_makes_one_parameter_of_two(write):
    west = counts(np.array([2005]), [40 * np.exp(5 * 0.2)], [0.1], area="west")
    result = fit_with(write, "'r[west]' = { tie = 'r[east]' }", pd.concat([counts(), west]))
    precisions = np.array([RATE_SE**-2, (0.1 / 5) ** -2])
    pooled = precisions @ [RATE, 0.2] / precisions.sum()
    assert list(result.estimates.name) == ["N0", "r[east]"]
    assert by_name(result.tables["parameters"]).value["r[west]"] == approx(pooled)


def test_fixing_and_freeing():
    fixed = krillfit.fit(LINE, observations=counts(), set={"r[east]": RATE + 2 * RATE_SE})
    assert list(fixed.estimates.name) == ["N0"] and fixed.nll == approx(NLL + 2)
    west = counts(np.array([2005]), [90.0], [0.1], area="west")
    freed = krillfit.fit(LINE, observations=[counts(), west], free="west_size")
    assert by_name(freed.estimates).estimate["west_size"] == approx(90)


def test_a_fit_with_nothing_free():
    result = krillfit.fit(LINE, observations=counts(), set={"r[east]": RATE, "N0": np.exp(LOG_N0)})
    assert result.converged and result.estimates.empty and result.nll == approx(NLL)


def test_an_index_gives_the_slope_whatever_its_scale():
    index = counts(values=LINE_COUNTS * 1e-3, kind="index")
    result = krillfit.fit(LINE, observations=index, set={"N0": 7})
    assert result.nll == approx(NLL)
    assert list(result.estimates[["estimate", "se"]].iloc[0]) == approx([RATE, RATE_SE], rel=1e-6)


def test_a_trend_gives_the_rate():
    trend = counts([2001], [0.12], [0.02], kind="trend", end_year=2009)
    result = krillfit.fit(LINE, observations=trend, set={"N0": 7})
    assert list(result.estimates[["estimate", "se"]].iloc[0]) == approx(
        [np.log(1.12), 0.02], rel=1e-6
    )
    assert result.residuals.predicted.item() == approx(0.12)


def test_all_sums_the_areas():
    total = counts([2000], [140.0], [0.1], area="all")
    assert krillfit.fit(LINE, observations=total, set={"r[east]": 0}).estimates.estimate[
        0
    ] == approx(100)


@pytest.mark.parametrize(("column", "error"), [("cv", 0.3), ("sd", 30.0)])
def test_cv_and_sd_become_a_log_standard_deviation(column, error):
    row = counts([2000], [100.0], None, **{column: error})
    result = krillfit.simulate(LINE, observations=row)
    assert result.nll == approx(np.log(2) ** 2 / (2 * np.log(1.09)))


def test_an_estimated_extra_sigma_makes_up_the_scatter():
    stated = np.full(6, 0.01)
    _, _, nll = regression(sigma=stated)
    variance = 2 * nll * 0.01**2 / 6
    result = krillfit.fit(LINE, observations=counts(sigma=stated, extra_sigma="estimate"))
    assert by_name(result.estimates).estimate["extra_sigma[seals]"] == approx(
        np.sqrt(variance - 0.01**2)
    )
    assert result.nll == approx(3 + 3 * np.log(variance / 0.01**2))


def test_a_fixed_extra_sigma_adds_in_quadrature():
    total = np.hypot(LINE_SIGMAS, 0.25)
    result = krillfit.fit(LINE, observations=counts(extra_sigma=0.25), profile=False)
    assert result.nll == approx(regression(sigma=total)[2] + np.log(total / LINE_SIGMAS).sum())


def test_simulated_data_have_the_stated_error_and_fit_back():
    truth = {"N0": 300, "r[east]": -0.04}
    design = counts(series=list("aaabbb"), kind=["abundance"] * 3 + ["index"] * 3)
    exact = krillfit.simulate(LINE, observations=design, set=truth).tables["simulated"]
    assert list(krillfit.fit(LINE, observations=exact).estimates.estimate) == approx([300, -0.04])
    many = counts(np.full(2000, 2000), 1.0, 0.2, statement=[f"s{i}" for i in range(2000)])
    noisy = krillfit.simulate(LINE, observations=many, set=truth, noise=True, seed=1)
    errors = np.log(noisy.tables["simulated"].value / 300)
    assert abs(errors.mean()) < 0.015 and errors.std() == approx(0.2, rel=0.05)
