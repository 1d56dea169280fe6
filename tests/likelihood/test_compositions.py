"""Compositions and other binned rows, against SciPy and against answers in closed form."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import by_name
from scipy import stats

import krillfit
from krillfit import InputError, Model, Observable, Parameter

AGES, YEARS = [1, 2, 3], [2000, 2001, 2002, 2003]
COUNTS = np.array([[10, 6, 4], [3, 0, 7], [30, 12, 8], [5, 9, 1]])


def model(family="multinomial"):
    """Numbers at age are in the ratios 1 : w[2] : w[3]."""
    return Model(
        dynamics=lambda p, _: {"aged": jnp.outer(p["w"], jnp.ones(4)), "all": jnp.ones(4)},
        parameters=[Parameter("w", 1, 0.01, 100, over=AGES, keys=[None, 2, 3], scale="log")],
        populations=["all"],
        observables={"aged": Observable(bins={"age": AGES}, family=family)},
        years=YEARS,
    )


def table(counts=COUNTS, years=YEARS):
    sizes = counts.sum(axis=1, keepdims=True)
    columns = {"year": np.repeat(years, 3), "age": AGES * len(years), "n": np.repeat(sizes, 3)}
    return pd.DataFrame(columns | {"group": "aged", "value": (counts / sizes).ravel()})


def fit(rows, family="multinomial", **options):
    return krillfit.fit(model(family), observations=rows, starts=1, **{"profile": False} | options)


@pytest.fixture(scope="module")
def fitted():
    return fit(table(), profile=True)


def test_the_multinomial_estimates_are_the_pooled_shares(fitted):
    totals, estimates = COUNTS.sum(axis=0), by_name(fitted.estimates)
    assert estimates.estimate.tolist() == pytest.approx(totals[1:] / totals[0])
    log_errors = np.sqrt(1 / totals[1:] + 1 / totals[0])
    assert (estimates.se / estimates.estimate).tolist() == pytest.approx(log_errors, rel=1e-5)
    density = stats.multinomial.logpmf(COUNTS, COUNTS.sum(axis=1), totals / totals.sum())
    assert fitted.record["nll_full"] == pytest.approx(-density.sum(), abs=1e-9)


def test_the_dirichlet_multinomial_is_scipys_and_aic_compares_the_two(fitted):
    result = fit(table(), "dirichlet_multinomial")
    values, shares = result.record["values"], result.residuals.predicted[:3].to_numpy()
    sizes = COUNTS.sum(axis=1)
    density = stats.dirichlet_multinomial.logpmf(
        COUNTS, values["theta"] * np.outer(sizes, shares), sizes
    )
    assert result.converged and result.record["nll_full"] == pytest.approx(-density.sum(), abs=1e-9)
    models = krillfit.compare([fitted, result]).tables["models"]
    assert models.observations.tolist() == [4, 4] and models.aic.notna().all()


@pytest.mark.parametrize(
    "saved",
    [
        lambda rows: rows.assign(value=rows.value * 100),
        lambda rows: rows.assign(value=COUNTS.ravel()).drop(columns="n"),
        lambda rows: rows[rows.value > 0][::-1].rename(columns={"age": "bin"}),
        lambda rows: rows.assign(n=rows.n.where(rows.age == 1), age=rows.age * 1.0),
        lambda rows: pd.concat([rows, rows[:1].assign(age="Total", value=1.0)]),
    ],
)
def test_a_table_as_people_save_it_gives_the_same_fit(fitted, saved):
    assert fit(saved(table())).record["nll_full"] == pytest.approx(fitted.record["nll_full"])


@pytest.mark.parametrize(
    ("damaged", "words"),
    [
        (lambda rows: rows[1:], "in 2000 adds up to 0.5"),
        (lambda rows: rows.drop(columns="n"), "needs its effective sample size"),
        (lambda rows: rows.assign(n=range(1, 13)), "Give one sample size"),
        (lambda rows: rows.assign(n=0), "must be positive"),
        (lambda rows: rows.assign(age=rows.age + 1), "unknown age '4'"),
        (lambda rows: rows.drop(columns="age"), "aged is by age"),
        (lambda rows: rows.assign(group="all", family="multinomial"), "a group with bins"),
        (lambda rows: rows.assign(value=-rows.value), "cannot be negative"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(damaged, words):
    with pytest.raises(InputError, match=words):
        fit(damaged(table()))


@pytest.mark.parametrize(
    ("family", "factor"), [("multinomial", 1), ("dirichlet_multinomial", 40 / 21)]
)
def test_simulated_compositions_have_their_variance_and_normal_residuals(family, factor):
    many = pd.concat([table(np.full((4, 3), 20 / 3)).assign(statement=k) for k in range(150)])
    run = krillfit.simulate(model(family), observations=many, noise=True, set={"w[3]": 2})
    simulated = run.tables["simulated"]
    oldest = simulated.value[simulated.bin == "3"]
    assert oldest.mean() == pytest.approx(0.5, abs=0.02)
    assert oldest.var() == pytest.approx(0.25 / 20 * factor, rel=0.15)
    again = krillfit.simulate(model(family), observations=simulated, set={"w[3]": 2})
    assert stats.kstest(again.residuals.residual.dropna(), "norm").pvalue > 0.01


def test_the_self_test_and_loo_take_a_composition_as_one_observation(fitted):
    summary = krillfit.diagnose(fitted, "self-test", replicates=20).tables["self_test"]
    assert summary.replicates.min() == 20 and summary.coverage.min() >= 0.8
    sampled = krillfit.sample(fitted, chains=2, warmup=60, draws=20)
    stored = io.BytesIO(sampled.files["posterior.nc"])
    pointwise = xarray.open_dataset(stored, group="log_likelihood", engine="h5netcdf").observations
    weights = np.append(1, sampled.tables["posterior_draws"].filter(like="at ").iloc[0])
    expected = stats.multinomial.logpmf(COUNTS, COUNTS.sum(axis=1), weights / weights.sum())
    assert pointwise[0, 0].to_numpy() == pytest.approx(expected)


def test_with_any_other_family_each_bin_stands_alone(tmp_path):
    rows = table().assign(value=COUNTS.ravel()).drop(columns="n")
    result = fit(rows, "poisson", out=tmp_path)
    assert result.estimates.estimate.tolist() == pytest.approx(COUNTS.mean(axis=0)[1:])
    assert result.residuals.residual.notna().all()
