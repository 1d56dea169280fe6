"""Observables, a model's own terms, and priors that count, against closed forms."""

import numpy as np
import pytest
from helpers import EXPECTED, LINE, Z95, by_name, counts, curve_model, regression, warning_with
from pytest import approx
from scipy import stats

import krillfit
from krillfit.fitting.opening import open_fit

ESTIMATES, COVARIANCE, NLL = regression()
PRECISION = np.linalg.inv(COVARIANCE) + np.diag([0, 0.01**-2])
PULLED = np.linalg.solve(
    PRECISION, np.linalg.solve(COVARIANCE, ESTIMATES) + np.array([0, 0.05 / 0.01**2])
)
ERROR = np.sqrt(np.linalg.inv(PRECISION)[1, 1])
TAGS = 'terms={"tags": lambda p, out, data: ((p["r[east]"] - 0.05) / 0.01) ** 2 / 2}, years='


def assert_pulled(result, component):
    row = by_name(result.estimates).loc["r[east]"]
    assert [row.estimate, row.se] == approx([PULLED[1], ERROR], rel=1e-6)
    assert [row.lower, row.upper] == approx(PULLED[1] + Z95 * ERROR * np.array([-1, 1]), rel=1e-5)
    assert result.record["nll_by_component"][component] == approx(
        ((PULLED[1] - 0.05) / 0.01) ** 2 / 2
    )
    assert f"delta[{component}]" in result.tables["profiles"]


def test_a_term_is_a_component_that_can_be_left_out(write):
    model = write("tags.py", LINE.read_text().replace("years=", TAGS))
    result = krillfit.fit(model, observations=counts(), out="out")
    assert_pulled(result, "tags")
    checked = krillfit.diagnose(result, ["leave-out", "self-test"], replicates=2, model=model)
    without = checked.tables["leave_out"].query("left_out == 'tags'")
    assert without.estimate.iloc[1] == approx(ESTIMATES[1])
    assert "tags cannot be simulated" in checked.record["diagnostics"]["self-test"][-1]
    assert warning_with(krillfit.simulate(model, observations=counts(), noise=True), "tags cannot")


def test_a_model_with_terms_alone(write):
    term = "terms={'t': lambda p, out, data: jnp.exp(p['a']) - 5 * p['a']}, years="
    result = krillfit.fit(
        write("model.py", curve_model("0", "'a', 0, -9, 9").replace("years=", term)), out="out"
    )
    assert list(result.estimates[["estimate", "se"]].iloc[0]) == approx([np.log(5), 5**-0.5])


def test_priors_count_only_when_asked_and_never_twice(write):
    toml = write("fit.toml", f"model = '{LINE}'\nparameters.'r[east]'.prior = 'normal(0.05, 0.01)'")
    plain = krillfit.fit(toml, observations=counts(), profile=False)
    assert plain.nll == approx(NLL)
    result = krillfit.fit(toml, observations=counts(), set={"fit_priors": True})
    assert_pulled(result, "priors")
    constant = result.record["nll_full"] - result.nll - (plain.record["nll_full"] - plain.nll)
    assert constant == approx(-stats.norm.logpdf(0, 0, 0.01))
    draws = krillfit.sample(result, model=LINE).tables["posterior_draws"]["at r[east]"]
    assert draws.std() == approx(ERROR, rel=0.08)


def test_observables_are_summed_only_if_additive(write):
    source = LINE.read_text().replace("Model, Parameter", "Model, Observable, Parameter")
    source = source.replace(
        'return {"seals"',
        "return "
        '{"pups": jnp.stack([east, west]) / 2, "fed": jnp.stack([east, west]) / 1e3, "seals"',
    )
    declared = (
        '{"pups": Observable(["east", "west"], additive=True), "fed": Observable(["east", "west"])}'
    )
    model = write("pups.py", source.replace("years=", f"observables={declared}, years="))
    result = krillfit.fit(model, observations=counts(group="pups"), out="out")
    assert result.estimates.estimate[0] == approx(2 * np.exp(ESTIMATES[0]))
    assert set(result.trajectories.group) == {"seals", "pups", "fed"}
    assert set(result.tables["totals"].group) == {"seals", "pups"}
    assert set(result.tables["final_state"].group) == {"seals"}
    with pytest.raises(krillfit.InputError, match="row 2: fed cannot be summed"):
        open_fit(model, observations=counts(group="fed", area="all"))


@pytest.mark.parametrize("fit", ["smom-local", "mori-butterworth"])
def test_value_gradient_and_local_agree(fit):
    problem = open_fit(fit, params=EXPECTED / f"{fit.replace('i-b', 'i_b')}_params.csv")
    objective, x = problem.objective, problem.space.start
    point, (nll, gradient) = objective.local(x), objective.gradient(x)
    assert [objective.value(x), nll] == approx([point.nll] * 2, rel=1e-8)
    assert gradient == approx(point.gradient, rel=1e-6, abs=1e-6)
