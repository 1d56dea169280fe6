import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, ROOT, by_name, warning_with
from pytest import approx

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.inference.solve.feasible_set import feasible_set

FIT = "mori-butterworth"
CHECK_POINT = EXPECTED / "mori_butterworth_params.csv"
BOUNDS = by_name(pd.read_csv(DATA / "mori_butterworth_parameters.csv"))


def at_check_point(fit=FIT, **changes):
    return krillfit.simulate(fit, params=CHECK_POINT, set=changes)


def states(result):
    return result.trajectories.set_index(["group", "area", "year"]).value.sort_index()


def test_check_point():
    result = at_check_point()
    expected = pd.read_csv(
        EXPECTED / "mori_butterworth.csv", index_col=["group", "area", "year"]
    ).value
    assert result.nll == approx(77.718309, abs=1e-6) and len(result.warnings) == 1
    assert "yearly growth of humpback" in result.warnings[0]
    pd.testing.assert_series_equal(states(result)[expected.index], expected, rtol=1e-6, atol=0)
    krill, derived = states(result)["krill", "A"], by_name(result.tables["derived"]).estimate
    assert (
        derived["krill_peak[A]"] == krill.max()
        and abs(derived["krill_peak_year[A]"] - krill.idxmax()) <= 0.5
    )


@pytest.mark.parametrize(
    ("fit", "changes"), [(FIT, {"n": 1, "B_half": 1e9}), (f"{FIT}-others", {"N1780[other,A]": 1e5})]
)
def test_1780_is_an_equilibrium_until_the_first_catch(fit, changes):
    runs = states(at_check_point(fit, **changes))
    assert list(runs.xs(1791, level="year")) == approx(list(runs.xs(1780, level="year")), rel=1e-12)
    assert ("other" in runs) == fit.endswith("others")


def test_consumption_balances_krill_growth():
    result = at_check_point()
    krill, capacity = (
        states(result)["krill", "A"],
        by_name(result.tables["derived"]).estimate["K[A]"],
    )
    eaten = result.tables["charts"].query("panel == 'Region A'").groupby("x").y.sum() * 1e6
    growth = 0.4 * krill * (1 - krill / capacity)
    assert list(eaten)[:-1] == approx(list((growth - krill.diff().shift(-1)).dropna()), rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"N1780[fur_seal,A]": 1e6}, "fur_seal[A] goes extinct in 18"),
        ({"M[minke]": 0.15}, "minke[A] has no equilibrium in 1780"),
        ({"N1780[crabeater,P]": 1e7}, "krill[P] has no equilibrium in 1780"),
    ],
)
def test_an_infeasible_set_is_named_and_gives_no_nan(changes, words, tmp_path):
    result = at_check_point(**changes)
    assert not result.converged and warning_with(result, "infeasible", words)
    assert np.isfinite(result.trajectories.value).all()
    krillfit.save(result, tmp_path)


def test_the_published_estimates_drive_three_stocks_extinct():
    assert warning_with(krillfit.simulate(FIT), "infeasible").count("goes extinct") == 3


def test_a_fit_that_cannot_be_made_feasible_is_not_converged():
    result = krillfit.fit(FIT, set={"N1780[fur_seal,A]": 1e5}, starts=1, profile=False)
    assert not result.converged and warning_with(result, "fur_seal[A] goes extinct")


def test_output_is_finite_everywhere_inside_the_bounds():
    objective = open_fit(FIT).objective
    shares = np.random.default_rng(0).uniform(size=(100, 28))
    for share in [*shares, *shares.round()]:
        point = objective.local(objective.space.lower + share * objective.space.width)
        assert np.isfinite(point.quantities).all() and np.isfinite(point.sensitivities).all()


def test_one_start_from_the_published_values(tmp_path):
    result = krillfit.fit(FIT, starts=1, profile=False, out=tmp_path)
    estimates = by_name(result.estimates).loc[BOUNDS.index]
    assert result.converged and result.nll <= 4.2049
    assert estimates.estimate.between(BOUNDS.lower, BOUNDS.upper).all()
    assert list(estimates.published_upper) == list(BOUNDS.published_high)
    assert krillfit.simulate(FIT, params=tmp_path).nll == approx(result.nll, abs=1e-9)
    assert any("no-crash rule" in text and "assumed" in text for text in result.record["findings"])


def test_without_the_rule_the_crash_is_found():
    result = krillfit.fit(FIT, set={"no_crash": False}, starts=1, profile=False)
    assert result.nll == approx(3.1496, abs=1e-4) and warning_with(result, "Krill in A crashes")


def test_noise_free_yearly_data_give_every_parameter_back():
    values = by_name(pd.read_csv(CHECK_POINT)).value
    inner = values.clip(BOUNDS.lower * 1.03, BOUNDS.upper / 1.03)
    objective = open_fit(FIT).objective
    point = feasible_set(objective).repair(
        objective.local, objective.local(objective.space.vector(inner))
    )
    truth = pd.Series(objective.space.natural(point.x), objective.space.free_names)[BOUNDS.index]
    assert truth.between(BOUNDS.lower, BOUNDS.upper, inclusive="neither").all()
    runs = krillfit.simulate(FIT, set=truth.to_dict()).trajectories.query("group != 'krill'")
    result = krillfit.fit(FIT, observations=runs.assign(sigma=0.2), starts=1, profile=False)
    assert result.converged
    assert by_name(result.estimates).estimate.to_dict() == approx(truth.to_dict(), rel=0.01)


def test_the_lower_minimum_in_the_docs_is_flagged_for_its_krill_crash():
    result = krillfit.simulate(FIT, params=ROOT / "docs" / "mori-butterworth-krill-crash.csv")
    assert result.nll < 3.15 and warning_with(result, "Krill in A crashes")
    assert result.converged and warning_with(result, "could not end here", "does not crash")
