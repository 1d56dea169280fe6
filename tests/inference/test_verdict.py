"""Fits that go wrong must say so, and awkward likelihoods must still get the right limits."""

import numpy as np
import pytest
from helpers import LINE, Z95, by_name, counts, curve_model, regression, warning_with
from pytest import approx
from scipy import optimize

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.inference.estimate import ProfilePlan, estimate
from krillfit.inference.search import starts as minimise

ONE = counts([2000], [1.0], [1.0])  # −lnL is then (log abundance)²/2


@pytest.fixture
def fit(write):
    def fit_curve(formula, *parameters, observations=ONE, **options):
        model = write("model.py", curve_model(formula, *parameters))
        return krillfit.fit(model, observations=observations, **options)

    return fit_curve


def test_a_parameter_with_no_data():
    result = krillfit.fit(LINE, observations=counts(), free="west_size")
    row = by_name(result.estimates).loc["west_size"]
    assert result.converged and warning_with(result, "No data", "west_size")
    assert (row.estimate, row.lower, row.upper) == (approx(40), 1, 1e4) and np.isnan(row.se)
    assert by_name(result.estimates).se["r[east]"] == approx(
        np.sqrt(regression()[1][1, 1]), rel=1e-6
    )


def test_parameters_that_cannot_be_told_apart(fit):
    parameters = ("'a', 2, 1, 4", "'b', 2, 1, 4", "'r', 0, -1, 1")
    result = fit("p['a'] * p['b'] + p['r'] * t", *parameters, observations=counts())
    estimates = by_name(result.estimates)
    (intercept, _), covariance, _ = regression()
    assert result.converged and warning_with(result, "told apart", "a and b")
    assert estimates.se[["a", "b"]].isna().all()
    assert estimates.se["r"] == approx(np.sqrt(covariance[1, 1]), rel=1e-5)
    assert estimates.lower["a"] == approx(
        (intercept - Z95 * np.sqrt(covariance[0, 0])) / 4, rel=1e-5
    )


def test_a_saddle_is_not_converged(fit):
    result = fit("1 - p['a'] ** 2", "'a', 0, -2, 2", starts=1, profile=False)
    assert not result.converged and warning_with(result, "Not converged", "saddle")
    assert np.isnan(result.estimates.se[0])


def test_a_search_that_stops_early_is_not_converged(monkeypatch):
    monkeypatch.setattr(minimise, "quasi_newton", lambda _, point, *__, **___: point)
    monkeypatch.setattr(minimise, "descend", lambda _, point, *__, **___: point)
    result = krillfit.fit(LINE, observations=counts(), profile=False)
    assert not result.converged and warning_with(result, "Not converged", "slopes")


TWO_VALLEYS = "1 + (p['a'] ** 2 - 1) ** 2 / 2 + p['a'] / 10"
DEEPER = optimize.minimize_scalar(
    lambda a: 1 + (a**2 - 1) ** 2 / 2 + a / 10, bounds=(-2, 0), options={"xatol": 1e-10}
)


def test_starts_that_disagree(fit):
    result = fit(TWO_VALLEYS, "'a', 1, -2, 2", profile=False, starts=12)
    assert result.nll == approx(DEEPER.fun**2 / 2) and warning_with(result, "starts disagree")


def test_a_profile_that_finds_a_lower_minimum_refits(fit):
    assert fit(TWO_VALLEYS, "'a', 1, 0.5, 2", starts=1).estimates.estimate[0] > 0
    result = fit(TWO_VALLEYS, "'a', 0.98, -2, 2", starts=1)
    assert result.converged and result.estimates.estimate[0] == approx(DEEPER.x, rel=1e-5)
    assert warning_with(result, "found a better fit")


def test_the_profile_command_refits_too(fit):
    shallow = fit(TWO_VALLEYS, "'a', 0.98, -2, 2", starts=1, profile=False)
    result = krillfit.profile(shallow, model="model.py")
    assert shallow.nll > result.nll == approx(DEEPER.fun**2 / 2)
    assert result.record["fit_id"] != shallow.record["fit_id"]
    assert result.residuals.nll.sum() == approx(result.nll)


def test_an_interval_covers_a_second_valley_beyond_a_ridge(fit):
    result = fit("10 * (p['a'] ** 2 - 1)", "'a', 1, -2, 2")
    edge = np.sqrt(1 + Z95 / 10)
    assert list(result.estimates[["lower", "upper"]].iloc[0]) == approx([-edge, edge], rel=1e-5)


def test_a_minimum_on_a_kink_is_converged_but_has_no_standard_error(fit):
    result = fit("1 + jnp.abs(p['a'] - 0.3)", "'a', 1, -5, 5")
    row, reach = result.estimates.iloc[0], np.sqrt(1 + Z95**2) - 1
    assert result.converged and warning_with(result, "kink") and np.isnan(row.se)
    assert [row.estimate, row.lower, row.upper] == approx([0.3, 0.3 - reach, 0.3 + reach], abs=1e-5)


def test_where_the_model_fails_one_side_stops_and_the_other_is_kept(fit):
    result = fit("jnp.where(p['a'] > 1, jnp.nan, p['a'])", "'a', 0.5, -5, 5")
    row = result.estimates.iloc[0]
    assert (row.lower, row.lower_status) == (approx(-Z95, rel=1e-5), "closed")
    assert (row.upper, row.upper_status) == (approx(1, abs=0.01), "stopped")
    assert warning_with(result, "Profile stopped short") and warning_with(result, "bands may be")
    assert "profile, stopped" in set(result.trajectories.method)


def test_a_model_that_never_runs(fit):
    result = fit(
        "jnp.where(t > 3, jnp.nan, p['a'])", "'a', 0.5, -5, 5", observations=counts(), out="out"
    )
    assert not result.converged and np.isnan(result.nll)
    assert warning_with(result, "no finite number", "seals[east] in 2004")
    assert krillfit.load("out").record["nll"] is None


def test_a_derivative_that_is_not_finite(fit):
    result = fit("p['a'] + jnp.sqrt(p['a'] - p['a'])", "'a', 0.5, -5, 5")
    assert not result.converged and warning_with(result, "derivatives are not finite")


def test_residuals_far_beyond_their_stated_error():
    result = krillfit.fit(LINE, observations=counts(sigma=0.01, series="aerial"), profile=False)
    assert result.converged and warning_with(
        result, "'aerial'", "stated error", "extra_sigma[aerial]"
    )


def test_a_later_phase_waits_for_the_earlier(write, monkeypatch):
    toml = write("fit.toml", f"model = '{LINE}'\nparameters = {{ 'r[east]' = {{ phase = 2 }} }}")
    boxes, solve = [], minimise.quasi_newton

    def spy(objective, point, lower, upper, **options):
        boxes.append((lower[1], upper[1]))
        return solve(objective, point, lower, upper, **options)

    monkeypatch.setattr(minimise, "quasi_newton", spy)
    result = krillfit.fit(toml, observations=counts(), starts=1, profile=False)
    assert boxes[0] == (0.05, 0.05) and boxes[1][0] < 0.05 < boxes[1][1]
    assert result.nll == approx(regression()[2])


def test_a_derived_quantity_with_a_summit_inside_the_region(write):
    source = curve_model("p['a']", "'a', 0.5, -5, 5").replace(
        "return {", "return {'hump': 3 - (p['a'] - 1) ** 2, "
    )
    objective = open_fit(write("model.py", source), observations=ONE).objective
    plan = ProfilePlan(limits=[objective.index.named("hump")])
    interval = estimate(objective, [objective.local(np.zeros(1))], plan).intervals["hump"]
    assert interval == (approx(3 - (Z95 + 1) ** 2, rel=1e-5), approx(3, rel=1e-5), "closed", "open")


def test_every_minimum_that_a_start_found_is_inside_the_interval(fit):
    result = fit("10 * jnp.sin(p['a']) - 5", "'a', 1, 0, 40", starts=60)
    last = 12 * np.pi + np.arcsin((5 + Z95) / 10)
    assert result.estimates.upper[0] == approx(last, rel=1e-5)
    assert warning_with(result, "Another minimum")


def test_a_later_profile_remembers_the_other_minima(fit):
    result = krillfit.profile(
        fit("10 * (p['a'] ** 2 - 1)", "'a', 1, -300, 300", profile=False), model="model.py"
    )
    assert result.tables["profile_limits"].lower[0] == approx(-np.sqrt(1 + Z95 / 10), rel=1e-5)


def test_a_start_stays_in_its_own_valley(fit):
    formula = "jnp.where(t == 0, (p['a'] - 100) * (p['a'] - 500) / 1e5, (p['a'] - 500) / 1e4)"
    result = fit(
        formula, "'a', 90, 1, 1000", observations=counts([2000, 2001], 1.0, 0.01), profile=False
    )
    assert result.estimates.estimate[0] == approx(500)


def test_a_kink_in_one_parameter_does_not_halt_the_others(fit):
    formula = "jnp.where(t == 0, 1 + jnp.maximum(p['a'], -50 * p['a']), p['b'] ** 3 + p['a'] - 8)"
    result = fit(
        formula,
        "'a', 1, -2, 2",
        "'b', 4, 1, 9",
        observations=counts([2000, 2001], 1.0, 1.0),
        starts=1,
    )
    assert result.converged and list(result.estimates.estimate) == approx([0, 2], abs=1e-5)
    assert result.estimates.lower[1] == approx(
        (8 - np.sqrt(2 * (Z95**2 + 1)) + 1) ** (1 / 3), rel=1e-4
    )


def test_a_huge_likelihood_is_a_misfit_and_no_crash():
    result = krillfit.fit(LINE, observations=counts(sigma=1e-5), profile=False)
    assert result.nll > 1e7 and warning_with(result, "stated error")
