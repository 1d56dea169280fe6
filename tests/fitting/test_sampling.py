"""The samplers against distributions that are known exactly."""

import importlib.util
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, Z95, by_name, counts, curve_model, difference_jacobian, regression
from pytest import approx
from scipy import stats

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.inference.posterior.density import Density

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

ONE = counts([2000], [1.0], [1.0])
# No observation responds to any parameter. One has an anchor, which another also moves.
NO_DATA = (
    curve_model(
        "0",
        "'bounded', 3, 2, 7",
        "'logged', 5, 1, 1000, scale='log'",
        "'natural', 5, 1, 1000, scale='log', prior='uniform'",
        "'anchored', 2, 1, 3, scale='log', prior='uniform'",
        "'normal', 1, 0, 9, prior='normal(1, 2)'",
        "'lognormal', 1, 0.001, 900, scale='log', prior='lognormal(1, 0.5)'",
        "'beta', 0.5, 0, 1, prior='Beta(2, 5)'",
    )
    .replace("return {", "return {'v': p['bounded'] * p['anchored'] ** 3, ")
    .replace("Model(d", "Model(anchors={'anchored': 'v'}, d")
)
PRIORS = {
    "bounded": stats.uniform(2, 5),
    "logged": stats.loguniform(1, 1000),
    "natural": stats.uniform(1, 999),
    "anchored": stats.uniform(1, 2),
    "normal": stats.truncnorm(-0.5, 4, 1, 2),
    "lognormal": stats.lognorm(0.5, scale=np.e),
    "beta": stats.beta(2, 5),
}


def test_with_no_data_the_draws_are_the_prior(write):
    model = write("model.py", NO_DATA)
    fitted = krillfit.fit(model, observations=ONE, starts=1, profile=False)
    draws = krillfit.sample(fitted, model=model, draws=3000).tables["posterior_draws"]
    for name, prior in PRIORS.items():
        assert stats.kstest(draws[f"at {name}"], prior.cdf).statistic < 0.04, name


def test_the_density_in_anchor_coordinates_has_the_right_jacobian_and_gradient():
    objective = open_fit(
        Path(LINE).with_name("hunted.py"), observations=counts([2035], [20.0], [0.5])
    ).objective
    point = objective.local(objective.space.vector({"N0": 6e5, "r": 0.1}))
    density = Density(objective, point)
    potential = jax.jit(density.potential)
    parameters = jax.jit(lambda u: density.parameters(u, density.guess))
    constants = []
    for u in (density.outline(point).centre, np.array([9.0, 0.5]), np.array([12.0, -1.0])):
        volume = abs(np.linalg.det(difference_jacobian(parameters, u, 1e-3)))
        constants.append(
            float(potential(u)) - objective.value(np.asarray(parameters(u))) + np.log(volume)
        )
    assert constants == approx([constants[0]] * 3, abs=1e-4)
    slopes = difference_jacobian(lambda u: np.array([potential(u)]), u, 1e-4)[0]
    assert list(jax.jit(jax.grad(density.potential))(u)) == approx(slopes, rel=1e-4)


@pytest.fixture(scope="module")
def conjugate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    krillfit.fit(LINE, observations=counts(), out=folder)
    prior = {"N0": "lognormal(4.5, 0.1)", "r[east]": "normal(0.05, 0.02)"}
    return folder, krillfit.sample(folder, prior=prior, draws=2000, model=LINE)


def test_a_conjugate_model_gives_its_known_posterior(conjugate):
    _, result = conjugate
    estimates, covariance, _ = regression()
    prior_precision = np.diag([0.1**-2, 0.02**-2])
    known = np.linalg.inv(np.linalg.inv(covariance) + prior_precision)
    mean = known @ (np.linalg.solve(covariance, estimates) + prior_precision @ [4.5, 0.05])
    draws = result.tables["posterior_draws"]
    logged = np.column_stack([np.log(draws["at N0"]), draws["at r[east]"]])
    assert result.record["posterior"]["converged"]
    assert np.all(np.abs(logged.mean(axis=0) - mean) < 0.07 * np.sqrt(np.diag(known)))
    assert np.cov(logged.T) == approx(known, rel=0.1)
    assert list(result.tables["posterior"].contraction) == approx(
        1 - np.diag(known) * np.diag(prior_precision), abs=0.04
    )

    end = result.tables["posterior_trajectories"].query("area == 'east' and year == 2010").iloc[0]
    variance, noise = [1, 10] @ known @ [1, 10], np.mean(counts().sigma ** 2)
    assert np.log(end.upper / end.lower) == approx(2 * Z95 * np.sqrt(variance), rel=0.1)
    assert np.log(end.predictive_upper / end.predictive_lower) == approx(
        2 * Z95 * np.sqrt(variance + noise), rel=0.1
    )
    row = by_name(result.tables["intervals"]).loc["N0"]
    assert (
        row.wald_lower == approx(row.profile_lower, rel=1e-5)
        and row.disagreement == "posterior against profile"
    )


def test_arviz_opens_the_file_and_agrees(conjugate):
    folder, result = conjugate
    rates = arviz.from_netcdf(folder / "posterior.nc")["posterior"]["r[east]"].to_numpy()
    assert list(rates.ravel()) == list(result.tables["posterior_draws"]["at r[east]"])
    assert by_name(pd.read_csv(folder / "posterior.csv")).rhat["r[east]"] == approx(
        float(arviz.rhat(rates))
    )
    assert '<img alt="Prior, posterior and profile' in (folder / "report.html").read_text(
        encoding="utf-8"
    )


def test_exported_draws_are_joint_draws_of_the_posterior(conjugate, write):
    folder, result = conjugate
    krillfit.export(folder, "csv", "draws.csv", draws=30, model=LINE)
    table = pd.read_csv("draws.csv", dtype={"value": str})
    sets = table.pivot(index="set", columns="name", values="value")[
        ["N0", "r[east]", "doubling_time"]
    ].map(float)
    known = result.tables["posterior_draws"][["at N0", "at r[east]"]].to_numpy()
    assert all(np.isclose(known, row[:2], rtol=1e-12).all(axis=1).any() for row in sets.to_numpy())
    assert list(sets.doubling_time) == approx(list(np.log(2) / sets["r[east]"]))
    again = krillfit.simulate(LINE, observations=counts(), params="draws.csv", row=30)
    assert again.nll == approx(table.nll.iloc[-1], abs=1e-9)


def test_an_unconverged_chain_is_never_shown_as_a_posterior_and_a_refit_drops_it(
    conjugate, write, command
):
    krillfit.save(conjugate[1], "out")
    status, output, _ = command("sample", "out", "--draws", 20, "--model", LINE)
    result = krillfit.load("out")
    assert status == 1 and "NOT CONVERGED" in output and "Too few effective draws" in output
    assert "median" not in result.tables["posterior"] and not Path("out/intervals.csv").exists()
    assert "Prior, posterior" not in Path("out/report.html").read_text(encoding="utf-8")
    with pytest.raises(krillfit.InputError, match="not a posterior"):
        krillfit.export("out", "csv", "draws.csv", draws=5, model=LINE)
    krillfit.fit(LINE, observations=counts(), profile=False, out="out")
    assert not list(Path("out").glob("posterior*"))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"N0": "gama(1, 2)"}, "unknown distribution"),
        ({"N0": "normal(1)"}, r"normal\(mean, sd\)"),
        ({"N0": "normal(1, -2)"}, "must be positive"),
        ({"N0": "beta(1, 2)"}, "within 0 and 1"),
        ({"r[east]": "lognormal(1, 2)"}, "lower bound must be positive"),
        ({"west_size": "uniform"}, "not estimated"),
    ],
)
def test_bad_priors(conjugate, prior, message):
    with pytest.raises(krillfit.InputError, match=message):
        krillfit.sample(conjugate[1], prior=prior, model=LINE)


def test_without_the_extra_one_line_says_how_to_get_it(conjugate, command, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == "numpyro" else find(name, *a)
    )
    status, _, errors = command("sample", conjugate[0])
    assert status == 2 and errors.count("\n") == 1 and "[mcmc]" in errors
