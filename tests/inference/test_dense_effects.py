"""Models with dense random effects: on a tape, without one, and in every tool."""

import numpy as np
import pytest
from helpers import by_name, counts, warning_with
from pytest import approx
from scipy import optimize, stats

import krillfit
from krillfit.compiling.tape import arithmetic, nodes
from krillfit.core import limits
from krillfit.fitting.draws import parameter_draws
from krillfit.fitting.records import reopen
from krillfit.inference.effects import inner, taped

QUICK = {"starts": 1, "profile": False}
SIZE, SIGMA = 70, 0.2
YEARS = np.arange(1950, 1950 + SIZE)

# Gompertz dynamics with the shocks as the effects, so that every one bears on every later year.
SHOCKS = """
import jax, jax.numpy as jnp
from krillfit import Future, Model, Normal, Parameter, RandomEffect

def dynamics(p, data):
    def year(x, shock):
        x = p["b"] * x + shock
        return x, x
    return {"seals": jnp.exp(p["level"] + jax.lax.scan(year, 0.0, SHOCKS)[1])}

def step(p, data, state, catch, noise):
    return state, {"seals": state, "catch": 0 * state}

def build(inputs):
    return Model(
        dynamics=dynamics, populations={"seals": ["east"]}, years=range(1950, 2020),
        parameters=[Parameter("level", 4, -5, 15), Parameter("s", 0.3, 0.01, 2, scale="log"),
                    Parameter("b", 0.8, free=False)],
        random=[RandomEffect("u", range(70), Normal(0, "s"))],
        future=Future(step, lambda p, out: out["seals"][-1:], "seals"),
    )
"""
TAPEABLE = SHOCKS.replace("SHOCKS", 'p["u"]')
UNTAPEABLE = SHOCKS.replace(
    "SHOCKS", 'jax.lax.cond(p["s"] > 0, jnp.positive, jnp.negative, p["u"])'
)


def loadings(b=0.8):
    return np.tril(b ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))))


def covariance(s, b=0.8):
    """Of the logarithms of the counts, which are jointly normal."""
    return s**2 * loadings(b) @ loadings(b).T + SIGMA**2 * np.eye(SIZE)


LOGS = 5 + np.linalg.cholesky(covariance(0.3)) @ np.random.default_rng(3).normal(size=SIZE)
COUNTS = counts(YEARS, np.exp(LOGS), SIGMA)


def exact_nll(level, s, b=0.8, years=SIZE):
    logs = LOGS[:years]
    return logs.sum() - stats.multivariate_normal.logpdf(
        logs - level, cov=covariance(s, b)[:years, :years]
    )


def exact_fit(**options):
    return optimize.minimize(
        lambda x: exact_nll(*x, **options), [5, 0.3], method="Nelder-Mead", tol=1e-9
    )


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("dense") / "shocks.py"
    path.write_text(TAPEABLE)
    return path


@pytest.fixture(scope="module")
def fitted(model):
    before = taped._recorded.cache_info().misses
    result = krillfit.fit(model, observations=COUNTS, starts=1)
    assert taped._recorded.cache_info().misses == before + 1
    return result


def assert_exact(result):
    best, (level, s) = exact_fit(), result.estimates.estimate
    assert result.converged and result.record["nll_full"] == approx(best.fun, abs=1e-7)
    assert [level, s] == approx(best.x, rel=1e-4)
    innovations = np.linalg.solve(np.linalg.cholesky(covariance(s)), LOGS - level)
    assert result.residuals.residual.to_numpy() == approx(innovations, abs=1e-6)
    precision = loadings().T @ loadings() / SIGMA**2 + np.eye(SIZE) / s**2
    effects, variance = result.tables["effects"], np.linalg.inv(precision)
    modes = variance @ loadings().T @ (LOGS - level) / SIGMA**2
    assert effects.estimate.to_numpy() == approx(modes, abs=1e-7)
    assert effects.se_conditional.to_numpy() == approx(np.sqrt(np.diag(variance)))


def test_a_taped_fit_and_its_limits_are_exact(fitted):
    assert_exact(fitted)
    assert not any("tape" in text for text in fitted.record["findings"])
    for s in by_name(fitted.estimates).loc["s", ["lower", "upper"]]:
        profiled = optimize.minimize_scalar(lambda level, s=s: exact_nll(level, s)).fun
        assert profiled - exact_fit().fun == approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-4)


def test_a_model_that_cannot_be_taped_is_fitted_and_told_why(write, fitted):
    result = krillfit.fit(write("m.py", UNTAPEABLE), observations=COUNTS, **QUICK)
    assert_exact(result)
    assert result.trajectories.se.to_numpy() == approx(fitted.trajectories.se.to_numpy(), rel=1e-4)
    (note,) = [text for text in result.record["findings"] if "tape" in text]
    assert "`cond`" in note


@pytest.mark.parametrize("wrong", ["values", "slope"])
def test_a_wrong_tape_is_caught(model, monkeypatch, wrong):
    """As if a later release of JAX had changed what a primitive means."""
    monkeypatch.setattr(taped, "_recorded", taped._recorded.__wrapped__)
    if wrong == "values":
        monkeypatch.setitem(arithmetic._SYNONYMS, "exp", "expm1")
    else:
        monkeypatch.setattr(nodes, "WITHOUT_DERIVATIVE", nodes.WITHOUT_DERIVATIVE | {"exp"})
    result = krillfit.fit(model, observations=COUNTS, **QUICK)
    assert result.record["nll_full"] == approx(exact_fit().fun, abs=1e-7)
    assert any(f"same {wrong}" in text for text in result.record["findings"])


def test_peels_share_the_tape(model, fitted):
    before = taped._recorded.cache_info().misses
    result = krillfit.diagnose(fitted, "retrospective", peels=2, model=model)
    assert taped._recorded.cache_info().misses <= before + 1
    peeled = result.tables["retrospective_estimates"].query("peel == 2").estimate
    assert list(peeled) == approx(exact_fit(years=SIZE - 2).x, rel=1e-4)


def test_each_member_of_a_reference_set_has_its_own_fixed_values(write):
    write("m.py", TAPEABLE)
    path = write("fit.toml", 'model = "m.py"\n[reference_set.factors]\nb = [0.8, 0.9]\n')
    members = krillfit.reference_set(path, observations=COUNTS, **QUICK).tables["members"]
    assert np.diff(members.nll) == approx(exact_fit(b=0.9).fun - exact_fit().fun, abs=1e-6)


def test_simulating_at_given_parameters(model):
    result = krillfit.simulate(model, observations=COUNTS, set={"level": 5, "s": 0.25}, noise=True)
    assert result.record["nll_full"] == approx(exact_nll(5, 0.25), abs=1e-8)
    states = np.log(result.tables["simulated_trajectories"].query("area == 'east'").value) - 5
    assert np.std(np.linalg.solve(loadings(), states)) == approx(0.25, rel=0.25)


def test_the_posterior_against_quadrature(model, fitted):
    result = krillfit.sample(fitted, model=model, prior={"s": "uniform"})
    levels, sds = np.linspace(4, 6, 41), np.linspace(0.1, 0.6, 41)
    weights = np.exp(
        -np.array([[exact_nll(level, s) - LOGS.sum() for s in sds] for level in levels])
    )
    summary = by_name(result.tables["posterior"])
    assert result.record["posterior"]["converged"]
    for name, values, own in (("level", levels, weights.sum(1)), ("s", sds, weights.sum(0))):
        mean = np.average(values, weights=own)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=own))
        assert summary.loc[name, "mean"] == approx(mean, abs=0.15 * sd)
        assert summary.loc[name, "sd"] == approx(sd, rel=0.1)


def test_each_draw_from_the_hessian_has_its_own_mode(model, fitted):
    problem = reopen(fitted, model)
    for x in parameter_draws(problem, fitted, 10, np.random.default_rng(0), hessian=True).values():
        level, s = problem.space.natural(x)
        precision = loadings().T @ loadings() / SIGMA**2 + np.eye(SIZE) / s**2
        exact = np.linalg.solve(precision, loadings().T @ (LOGS - level) / SIGMA**2)
        miss = problem.objective.effects.likeliest_for_draw(x) - exact
        assert np.sqrt(miss @ precision @ miss) < 0.02
    projected = krillfit.project(fitted, model=model, hessian=True, trials=20, years=2, catch=1)
    assert projected.record["draws"] == 20


NONLINEAR = TAPEABLE.replace(
    'p["b"] * x + shock', 'x + 0.2 * (1 - jnp.exp(x)) + shock + jnp.sqrt(p["arrivals"]) / 50'
).replace('Parameter("b", 0.8, free=False)', 'Parameter("arrivals", 0, 0, 900)')


def test_the_two_routes_agree_on_a_nonlinear_model(write, monkeypatch):
    """The slope in `arrivals` is infinite at its start."""
    rows = counts(YEARS, np.round(np.exp(LOGS)), np.nan, family="poisson")
    results = [krillfit.fit(write("m.py", NONLINEAR), observations=rows, **QUICK)]
    monkeypatch.setattr(inner, "_MOST_TAPED", 0)
    results.append(krillfit.fit("m.py", observations=rows, **QUICK))
    assert [any("tape" in text for text in r.record["findings"]) for r in results] == [False, True]
    assert results[0].converged and results[0].nll == approx(results[1].nll, abs=1e-6)
    for table, column in (("effects", "se"), ("trajectories", "se"), ("residuals", "residual")):
        on_tape, compiled = (result.tables[table][column].to_numpy() for result in results)
        assert on_tape == approx(compiled, rel=1e-3, abs=1e-3, nan_ok=True)


def test_a_large_model_leaves_its_checks_to_diagnose(write, monkeypatch, model, command):
    rows = counts(YEARS, np.exp(LOGS + np.sin(YEARS / 3) * 3), SIGMA)
    options = {"observations": rows, "set": {"s": 0.1}, **QUICK}
    checked = krillfit.fit(model, **options)
    monkeypatch.setattr(limits, "CHECKED_EFFECTS", SIZE - 1)
    unchecked = krillfit.fit(model, out="results", **options)
    assert "NOT YET CHECKED" in unchecked.headline and unchecked.residuals.residual.isna().all()
    warning_with(unchecked, "krillfit diagnose DIR effects")

    status, output, _ = command("diagnose", "results", "effects", "--model", model)
    later = krillfit.load("results")
    assert not status and "importance" in output
    assert "does not follow" in checked.headline and later.headline == checked.headline
    assert sorted(later.warnings) == sorted(checked.warnings)
    assert later.residuals.residual.to_numpy() == approx(checked.residuals.residual.to_numpy())
