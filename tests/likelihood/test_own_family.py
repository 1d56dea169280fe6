"""A user's family gets what the shipped ones get. The shipped negbin is the reference."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import by_name, counts, warning_with
from jax.scipy.stats import nbinom, t
from scipy import stats

import krillfit
from krillfit import Family, InputError, Model, Normal, Observable, Parameter, RandomEffect

YEARS = np.arange(2000, 2012)
ROWS = counts(YEARS, [9, 31, 12, 40, 18, 66, 25, 30, 90, 41, 120, 55], 1).drop(columns="sigma")
MINE = Family(
    "mine",
    lambda y, m, k: nbinom.logpmf(y, k, k / (k + m)),
    lambda random, m, k: random.negative_binomial(k, k / (k + m)),
    lambda y, m, k: stats.nbinom.cdf(y, k, k / (k + m)),
    parameters=["k"],
)


def model(family, has_effects=False, more=()):
    def dynamics(p, _):
        effects = p["e"] if has_effects else 0
        return {"seals": p["N"] * jnp.exp(p["r"] * (YEARS - 2000) + effects)}

    return Model(
        dynamics=dynamics,
        parameters=[
            Parameter("N", 20, scale="log"),
            Parameter("r", 0.1),
            Parameter("k", 5, 0.1, 99, scale="log"),
            *more,
        ],
        random=[RandomEffect("e", YEARS, Normal(0, 0.1))] * has_effects,
        populations=["seals"],
        observables={"seals": Observable(family=family, dispersion="k")},
        years=YEARS,
    )


def fit(declared, rows=ROWS, **options):
    return krillfit.fit(declared, observations=rows, starts=1, **options)


@pytest.mark.parametrize("has_effects", [False, True])
def test_it_agrees_with_the_shipped_family_of_the_same_density(has_effects, tmp_path):
    own = fit(model(MINE, has_effects), out=tmp_path)
    shipped = fit(model("negbin", has_effects))
    assert own.record["nll_full"] == pytest.approx(shipped.record["nll_full"], abs=1e-7)
    numbers = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(own.estimates[numbers], shipped.estimates[numbers], rtol=1e-3)
    np.testing.assert_allclose(own.residuals.residual, shipped.residuals.residual, atol=1e-4)
    if not has_effects:
        checked = [
            krillfit.diagnose(r, ["retrospective", "self-test"], peels=2, replicates=3)
            for r in (own, shipped)
        ]
        assert checked[0].tables["mohns_rho"].rho[0] == pytest.approx(
            checked[1].tables["mohns_rho"].rho[0], rel=1e-4
        )
        assert checked[0].tables["self_test"].replicates.min() == 3


def test_two_parameters_an_index_and_no_stale_density():
    def student(shift):
        return Family(
            "mine",
            lambda y, m, k, df: t.logpdf(y, df, m + shift, k),
            parameters=["k", "df"],
            is_positive=False,
        )

    more = [Parameter("df", 4, free=False)]
    for shift in (0, 10):
        result = fit(
            model(student(shift), more=more), ROWS.assign(kind="index"), set={"N": 1}, profile=False
        )
        scale, k = result.tables["index_scales"].scale[0], by_name(result.estimates).estimate["k"]
        expected = scale * np.exp(result.record["values"]["r"] * (YEARS - 2000)) + shift
        density = stats.t.logpdf(ROWS.value, 4, expected, k).sum()
        assert result.converged and result.record["nll_full"] == pytest.approx(-density)
    assert warning_with(result, "has no cdf or draw")
    with pytest.raises(InputError, match="Give it a `draw`"):
        krillfit.diagnose(result, "self-test")


def test_draws_stand_in_for_a_missing_cdf():
    exact, drawn = (
        krillfit.simulate(model(family), observations=ROWS).residuals.residual
        for family in (MINE, dataclasses.replace(MINE, cdf=None))
    )
    np.testing.assert_allclose(drawn, exact, atol=0.25)


def test_a_family_that_cannot_work_is_refused():
    for change, words in [
        ({"name": "gamma"}, "already"),
        ({"parameters": ["kk"]}, "parameter 'kk'"),
    ]:
        with pytest.raises(InputError, match=words):
            fit(model(dataclasses.replace(MINE, **change)))
