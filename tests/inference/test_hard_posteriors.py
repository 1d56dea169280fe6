"""Posteriors with several modes, far starts or plugged-in scales, against quadrature."""

import numpy as np
import pytest
from helpers import MODELS, by_name, counts, curve_model
from pytest import approx

import krillfit
from krillfit.inference.posterior.chains import diagnostics, walkers_disagree

YEARS = np.arange(2000, 2006)
LEVEL = counts(YEARS, [95, 110, 102, 90, 108, 99], 0.1)
# −lnL is zero at ±4, and the curve is three times as steep on the left.
TWO_MODES = curve_model("(p['a'] ** 2 - 16) * jnp.where(p['a'] < 0, 3, 1)", "'a', 1, -9, 9")


def sampled(write, source, observations, **options):
    model = write("model.py", source)
    return krillfit.sample(krillfit.fit(model, observations=observations), model=model, **options)


def quantiles(grid, log_density, levels):
    mass = np.exp(log_density - log_density.max())
    return np.interp(levels, (np.cumsum(mass) - mass / 2) / mass.sum(), grid)


def test_two_modes_get_their_shares(write):
    result = sampled(write, TWO_MODES, counts([2000], [1.0], 1.0))
    facts, draws = result.record["posterior"], result.tables["posterior_draws"]["at a"]
    assert facts["converged"] and facts["method"] == "mixture" and "2 modes" in facts["reason"]
    assert (draws < 0).mean() == approx(0.25, abs=0.05)


def test_nuts_fails_the_verdict_on_two_modes(write):
    result = sampled(write, TWO_MODES, counts([2000], [1.0], 1.0), method="nuts", draws=300)
    assert not result.record["posterior"]["converged"]
    assert "median" not in result.tables["posterior"]


def test_the_scale_of_an_index_is_integrated_out(write):
    values = np.array([1.0, 1.5, 0.8, 1.3])
    rows = counts(YEARS[:4], values, 0.05, kind="index", series="nests")
    model = write("model.py", curve_model("p['a']", "'a', 0, free=False"))
    fitted = krillfit.fit(model, observations=rows, free="extra_sigma[nests]")
    row = krillfit.sample(fitted, model=model, draws=4000).tables["posterior"].iloc[0]
    bounds = by_name(fitted.tables["parameters"]).loc["extra_sigma[nests]"]
    assert bounds.scale == "log"  # so its prior is flat on the grid
    grid = np.geomspace(bounds.lower_bound, bounds.upper_bound, 20_000)
    variance = 0.05**2 + grid**2
    density = -3 / 2 * np.log(variance) - 4 * np.log(values).var() / 2 / variance
    assert [row["median"], row.upper] == approx(quantiles(grid, density, [0.5, 0.975]), rel=0.1)


def test_a_narrow_prior_between_wide_bounds(write):
    source = curve_model("jnp.log(p['N'])", "'N', 50, 1, 1e7, prior='normal(110, 5)'")
    tables = sampled(write, source, LEVEL, draws=2000).tables
    assert tables["posterior"].contraction[0] == approx(0.570, abs=0.03)
    assert tables["posterior_densities"].prior.max() == approx(0.0798, abs=0.001)


def test_chains_start_near_the_fit_whatever_the_bounds(write):
    source = curve_model(
        "jnp.log(p['K'] / (1 + (p['K'] / p['N'] - 1) * jnp.exp(-p['r'] * T)))",
        "'r', 0.1, 0.01, 0.5",
        "'K', 5000, 500, 1e10",
        "'N', 500, 10, 1e4, scale='log'",
    ).replace("def dyn", "T = jnp.array([2, 8, 14, 20, 25, 30, 0, 0, 0, 0, 0])\ndef dyn")
    result = sampled(write, source, counts(YEARS, [520, 1150, 2300, 3300, 3700, 3950], 0.05))
    medians = by_name(result.tables["posterior"])["median"]
    assert [medians["K"], medians["r"]] == approx([4210, 0.176], rel=0.02)


def test_wald_limits_keep_within_the_bounds(write):
    source = curve_model("jnp.log(100 * p['S'] ** t)", "'S', 0.5, 0, 1")
    result = sampled(write, source, counts([2001, 2002], [97, 94.09], 0.15))
    assert result.estimates.se[0] == approx(0.0651, abs=1e-4)
    assert result.tables["intervals"].wald_upper[0] == 1


def test_an_unknown_method_is_refused(smom_folder):
    with pytest.raises(krillfit.InputError, match="nearest valid name is 'nuts'"):
        krillfit.sample(smom_folder, method="nut")


def test_with_a_surveyed_coordinate_the_posterior_is_that_of_quadrature(write):
    """The sampler moves ln(seals in 2040), and solves for N0. Its prior is still log-uniform."""
    source = (MODELS / "hunted.py").read_text()
    source = source.replace("anchors=", 'surveyed={"N0": "seals[east,2040]"}, anchors=')
    years, values = np.array([2032, 2038]), np.array([3e6, 4e6])
    result = sampled(write, source, counts(years, values, 0.4))
    assert result.record["posterior"]["method"] == "mixture"

    log_first, rates = np.meshgrid(np.linspace(9.21, 16.12, 4000), np.linspace(0.02, 0.2, 500))
    survivors = np.exp(log_first + 30 * rates) - 1e7
    misses = [
        np.log(np.maximum(survivors, 1e-9) / value) + rates * (year - 2030)
        for year, value in zip(years, values, strict=True)
    ]
    density = np.exp(-np.sum(np.square(misses), axis=0) / 2 / 0.4**2).sum(axis=1)
    expected = quantiles(rates[:, 0], np.log(density), [0.025, 0.5, 0.975])
    row = by_name(result.tables["posterior"]).loc["r"]
    assert [row.lower, row["median"], row.upper] == approx(expected, abs=0.008)


def test_one_stuck_walker_is_seen_though_the_chains_agree():
    draws = np.random.default_rng(0).normal(size=(64, 50, 2))
    assert not walkers_disagree(draws).any()
    draws[5, :, 1] = 3 + draws[5, :, 1] / 10
    assert max(rhat for rhat, *_ in diagnostics(draws.reshape(4, -1, 2))) < 1.02
    assert walkers_disagree(draws).tolist() == [False, True]
