"""SMOM's equations: check points, derivatives, and properties that must hold everywhere."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, by_name, difference_jacobian, warning_with
from pytest import approx

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.models.smom import krill
from krillfit.models.smom.leslie import largest_growth_factor

FITS = ["smom", "smom-local", "smom-transport"]
SSMUS = pd.read_csv(DATA / "ssmus.csv", index_col="ssmu")
INITIAL = pd.read_csv(DATA / "initial_1970.csv", index_col="ssmu")
KRILL_1970 = INITIAL.krill_g_m2 * SSMUS.area_m2 / 1e6


def at_check_point(fit, source=None, **changes):
    return krillfit.simulate(fit, params=EXPECTED / f"{source or fit}_params.csv", set=changes)


def states(result):
    return result.trajectories.set_index(["group", "area", "year"]).value.sort_index()


@pytest.mark.parametrize(
    ("fit", "nll"), list(zip(FITS, [70.037172, 2812.606882, 5742.696242], strict=True))
)
def test_check_point(fit, nll):
    result = at_check_point(fit)
    expected = pd.read_csv(
        EXPECTED / f"{fit}.csv", index_col=["group", "area", "year"]
    ).value.sort_index()
    assert result.nll == approx(nll, abs=1e-6)
    pd.testing.assert_series_equal(states(result), expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("fit", FITS)
def test_derivatives_agree_with_finite_differences(fit):
    objective = open_fit(fit, changes={"h[fish]": 0.4}).objective
    space = objective.space
    x = space.vector(space.values(space.start) | {"phi": 0.002, "r_step": 0.8})
    point = objective.local(x)
    gradient = difference_jacobian(lambda x: np.array([objective.local(x).nll]), x, 1e-7)[0]
    assert point.gradient == approx(gradient, rel=1e-5, abs=1e-5)
    rows = [objective.index.named(f"K[{area}]").numerator[0] for area in SSMUS.index]
    slopes = difference_jacobian(lambda x: np.log(objective.local(x).quantities[rows]), x)
    assert point.sensitivities[rows] / point.quantities[rows, None] == approx(slopes, abs=1e-8)
    assert np.any(np.abs(slopes) > 0.01) == (fit != "smom")


@pytest.mark.parametrize("fit", FITS)
def test_states_and_derivatives_are_sound_everywhere_inside_the_bounds(fit):
    objective = open_fit(fit).objective
    space, size = objective.space, objective.labels.size
    shares = np.random.default_rng(3).uniform(size=(200, len(space.free)))
    for share in [*shares, *shares.round(), np.zeros(len(space.free)), np.ones(len(space.free))]:
        point = objective.local(space.lower + share * space.width)
        assert np.isfinite(point.nll) and np.all(point.quantities[:size] > 0)
        assert (
            np.isfinite(point.quantities[:size]).all()
            and np.isfinite(point.sensitivities[:size]).all()
        )


def test_no_transport_is_model_2():
    still = at_check_point("smom-transport", "smom-local", phi=0)
    pd.testing.assert_series_equal(
        states(still), states(at_check_point("smom-local")), rtol=1e-10, atol=0
    )


@pytest.mark.parametrize("seed", range(10))
def test_transport_conserves_krill_apart_from_the_boundaries(seed):
    generator = np.random.default_rng(seed)
    rates = (
        generator.exponential(size=(7, 7))
        * (generator.uniform(size=(7, 7)) < 0.5)
        * (1 - np.eye(7))
    )
    rates[0] = 0
    biomass, boundaries, phi = (
        generator.uniform(1, 9, 5),
        generator.uniform(1, 9, 2),
        generator.uniform(),
    )
    net = krill.net_transport(biomass, boundaries, krill.transport_shares(phi, rates))
    total = rates.sum(axis=1)
    flows = (np.r_[biomass, boundaries] * (1 - np.exp(-phi * total)) / np.maximum(total, 1e-99))[
        :, None
    ] * rates
    assert float(net.sum()) == approx(flows[5:, :5].sum() - flows[:5, 5:].sum(), abs=1e-12)
    assert np.all(biomass + net > 0)
    closed = krill.net_transport(biomass, np.zeros(0), krill.transport_shares(phi, rates[:5, :5]))
    exchanged = krill.net_exchange(biomass, generator.uniform(size=5), 0.3)
    assert [float(closed.sum()), float(exchanged.sum())] == approx([0, 0], abs=1e-12)


def first_year_by_hand(values, capacity, n, square, exchange):
    """Krill in 1971, and what was eaten in 1970, written out from the equations in docs/smom.md."""
    groups = ["penguins", "seals", "fish", "whales"]
    numbers = INITIAL.assign(fish=[values[f"N1970[{area}]"] for area in SSMUS.index], whales=5650)
    demand = {g: SSMUS[f"qmax_{g}"] * 0.46e-6 * numbers[g] for g in groups}
    north = pd.Series(SSMUS.number > 12)
    sst = pd.read_csv(DATA / "sst_c.csv", index_col="year").loc[1970]

    def eaten(group, wanted, biomass):
        half = capacity * (1 - values[f"h[{group}]"]) / (3 * values[f"h[{group}]"] + 1)
        return wanted * biomass**n / (half**n + biomass**n)

    def half_year(season, biomass, wanted):
        warmth = north.map({False: sst[f"south_{season}"], True: sst[f"north_{season}"]}) - 1
        rate = 0.2 * (1.047 - 0.016 * (warmth**2 if square else warmth))
        moved = exchange / 2 * (biomass.sum() * capacity / capacity.sum() - biomass)
        taken = sum(eaten(g, wanted[g], biomass) for g in wanted)
        return biomass + rate * biomass * (1 - biomass / capacity) + moved - taken, taken.sum()

    share = KRILL_1970 / KRILL_1970.sum()
    whole_year = sum(
        eaten(g, demand[g] * (share if g == "whales" else 1), KRILL_1970) for g in groups
    )
    assert list(0.4 * KRILL_1970 * (1 - KRILL_1970 / capacity)) == approx(
        list(whole_year), rel=1e-10
    )
    middle, summer = half_year(
        "summer", KRILL_1970, {g: demand[g] * (share if g == "whales" else 0.5) for g in groups}
    )
    return middle, summer, demand, half_year


@pytest.mark.parametrize(("n", "response", "exchange"), [(2, "quadratic", 0), (1, "printed", 0.3)])
def test_the_options_of_the_krill_model(n, response, exchange):
    seasons = {"N1970[SOSE]": 1e9, "S_summer[fish]": 0.9, "S_winter[fish]": 0.64}
    result = at_check_point("smom-local", n=n, sst_response=response, Em=exchange, **seasons)
    values, runs = result.record["values"], states(result)
    capacity = (
        by_name(result.tables["derived"])
        .estimate[[f"K[{a}]" for a in SSMUS.index]]
        .set_axis(SSMUS.index)
    )
    middle, summer, demand, half_year = first_year_by_hand(
        values, capacity, n, response == "quadratic", exchange
    )

    catch = pd.read_csv(DATA / "fish_catch_t.csv", index_col="year").loc[1970] * 1000 / 0.11
    winter_survival, wanted = {"penguins": 0.88, "seals": 0.92, "fish": 0.64}, {}
    for group, survival in winter_survival.items():
        # Those alive at the start of winter are next year's, before winter deaths and catches.
        growth = (runs[group].xs(1971, level="year") + (catch if group == "fish" else 0)) / runs[
            group
        ].xs(1970, level="year")
        wanted[group] = (
            (demand[group] * growth / np.sqrt(survival)).sum() / 2 * middle / middle.sum()
        )
    end, winter = half_year("winter", middle, wanted)
    assert list(runs["krill"].xs(1971, level="year")[SSMUS.index]) == approx(list(end), rel=1e-10)
    eaten = result.tables["charts"].query("x == 1970").y.sum() * 1e6
    assert eaten == approx(summer + winter, rel=1e-10)


def test_random_exchange_follows_its_seed():
    runs = [
        states(at_check_point("smom-local", Em=0.3, exchange="random", exchange_seed=s))
        for s in (1, 1, 2)
    ]
    assert runs[0].equals(runs[1]) and not np.allclose(runs[0], runs[2])


def test_a_population_grows_at_r_in_1970():
    runs = states(at_check_point("smom"))
    assert runs["penguins", "APW", 1971] / runs["penguins", "APW", 1970] == approx(1.075)


@pytest.mark.parametrize(
    ("age", "offspring", "adult", "juvenile", "rate"),
    [
        (3, 0.91, 0.88, 0.8, 0.104),
        (4, 0.88, 0.92, 0.8, 0.111),
        (4, 0.88, 0.96, 0.6, 0.117),
        (5, 0.5, 0.98, 0.8, 0.100),
    ],
)
def test_leslie_growth_rates(age, offspring, adult, juvenile, rate):
    fecundity = 0.5 * offspring * juvenile * adult ** (age - 1)
    assert np.log(largest_growth_factor(adult, fecundity, age)) == approx(rate, abs=1e-3)


def test_fish_that_cannot_sustain_themselves():
    assert warning_with(at_check_point("smom", **{"S[fish]": 0.6}), "fish cannot sustain")


def test_a_catch_that_cannot_be_taken_is_reported_with_its_place_and_year():
    result = at_check_point("smom", **{"N1970[SOSE]": 3e8})
    assert warning_with(result, "floor acted", "fish[SOSE] in 1970,")
    assert warning_with(result, "fish catch could not be taken", "SOSE (")
    assert warning_with(result, "Collapsed", "fish[SOSE] in 19")


def test_a_krill_catch_that_cannot_be_taken(write):
    toml = krillfit.init("smom-local", "mine")
    catches = pd.read_csv("mine/krill_catch_t.csv")
    catches.loc[catches.season == "1989/90", "SOW"] = 1e9
    catches.to_csv("mine/krill_catch_t.csv", index=False)
    result = krillfit.simulate(toml, params=EXPECTED / "smom-local_params.csv")
    assert warning_with(result, "krill catch could not be taken", "SOW (99", ",000,000 t in 1990")


@pytest.mark.parametrize("u", [-1e6, -3.0, 0.0, 0.049999, 0.05, 0.075, 2.0])
def test_the_floor(u):
    expected = u if u >= 0.05 else 0.05 * (0.1 - u) / (0.15 - 2 * u)
    value, acted = krillfit.floor(7 * u, 7.0)
    assert (float(value), bool(acted)) == (approx(7 * expected), u < 0.05)
    assert 0 < jax.grad(lambda proposed: krillfit.floor(proposed, 7.0)[0])(7 * u) <= 1
