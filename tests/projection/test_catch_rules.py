"""The shipped rules and the risk measures, on numbers worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from krillfit.core.rules import Monitoring
from krillfit.modelling.noise import observed
from krillfit.models.monitoring import feedback
from krillfit.projection.parameter_sets import deal
from krillfit.projection.places import Places
from krillfit.projection.risk_tables import _fishery, _probabilities
from krillfit.projection.scoring import score
from krillfit.projection.simulator import Path
from krillfit.projection.tally import pooled, quantiles

NAN = np.nan


@jax.jit
def next_limits(limits, krill, penguins, seals, year):
    indices = {"krill": krill, "penguins": penguins, "seal_breeding": seals}
    return feedback(Monitoring(year, ("",) * len(limits), limits, limits, indices, {}))


def after_one_year(limits, krill, penguins, seals):
    rows = (np.array([row, np.full(len(row), NAN)]) for row in (krill, penguins, seals))
    return next_limits(np.array(limits, float), *rows, 1)


def test_feedback_by_hand():
    # The ratios give 0.5 + 0.5·√(0.81·1) = 0.95; 0.85, held at 0.9; and 1.05, from the clip at 1.1.
    found = after_one_year(
        [100, 100, 100, 50, 30],
        [1, 0.2, 3, 1, 1],
        [0.81, 1, 2, NAN, NAN],
        [0.9, 0.1, NAN, NAN, NAN],
    )
    assert_allclose(found, [95, 90, 105, 55, 35])


def test_feedback_takes_the_mean_of_the_last_three_years():
    penguins = np.array([[0.1, NAN], [0.6, NAN], [0.9, NAN], [0.93, NAN], [NAN, NAN]])
    found = next_limits(np.array([100.0, 10]), np.ones((5, 2)), penguins, penguins * NAN, 4)
    assert_allclose(found, [95, 15])


def test_rescaling_does_not_break_the_ten_percent_limit():
    # The pelagic limit would be −3, so all would be scaled by 1101/1140, and 90 would become 87.
    found = after_one_year([1000, 100, 1], [2, 0.1, 1], [2, 0.1, NAN], [NAN] * 3)
    assert_allclose(found, [1011, 90, 0])


def test_feedback_keeps_the_total_the_limit_and_the_sign():
    generator = np.random.default_rng(0)
    shape = (5000, 3, 8)
    limits = generator.lognormal(0, 3, shape[::2]) * (generator.random(shape[::2]) > 0.1)
    krill, penguins, seals = generator.lognormal(0, 0.6, (3, *shape))
    has_penguins, has_seals = generator.random((2, shape[0], 1, shape[2])) < generator.random(
        (2, shape[0], 1, 1)
    )
    penguins, seals = np.where(has_penguins, penguins, NAN), np.where(has_seals, seals, NAN)
    found = np.array(jax.vmap(next_limits, (0, 0, 0, 0, None))(limits, krill, penguins, seals, 3))
    assert_allclose(found.sum(axis=1), limits.sum(axis=1), rtol=1e-12)
    assert (found >= 0).all()
    watched = (has_penguins | has_seals)[:, 0]
    assert (np.abs(found - limits) <= (0.1 + 1e-12) * limits)[watched].all()


def test_noise_alone_moves_catch_offshore():
    """The specification gives about 42% after 40 years."""
    true = np.tile([1.0] * 12 + [NAN] * 3, (40, 1))

    def trial(noise):
        krill, penguins = (
            observed(x, 0.34, e) for x, e in zip((np.ones_like(true), true), noise, strict=True)
        )

        def step(limits, year):
            return next_limits(limits, krill, penguins, true * NAN, year), None

        return jax.lax.scan(step, jnp.ones(15), jnp.arange(1, 41))[0][:12]

    final = jax.vmap(trial)(np.random.default_rng(0).normal(size=(400, 2, 40, 15)))
    assert np.median(final) == pytest.approx(0.42, abs=0.03)


def hand_path(krill, seals, catch):
    """Trials × years of two krill areas and one seal stock. Only the first area is fished."""
    abundance = np.dstack([krill, np.full_like(krill, 100), seals]).astype(float)
    catches = np.dstack([catch, np.zeros_like(catch)]).astype(float)
    allowed = np.broadcast_to([[10.0, 0], [10, 0], [0, 0]], catches.shape)
    closed = (catches == 0) & (allowed > 0)
    return Path(
        abundance=abundance,
        limits=allowed,
        stock=abundance[:, :-1, :2],
        mean_stock=abundance[:, 1:, :2],
        catch=catches,
        allowed=allowed,
        open_steps=allowed > 0,
        closed_steps=closed,
        seasonal_catch=catches[:, :, np.newaxis],
        lost=(allowed - catches).sum(axis=2),
        spawning=None,
    )


def test_risk_measures_by_hand():
    unfished = hand_path([[100] * 4] * 4, [[10] * 4] * 4, [[0] * 3] * 4)
    fished = hand_path(
        [[100, 19, 80, 100], [100, 90, 74, 10], [100, 90, 40, 100], [100, 90, 75, 100]],
        [[10, 9, 7, 7], [10, 9, 7, 8], [10, 9, 8, 9], [10, 1, 1, 1]],
        [[10, 0, 0], [10, 10, 0], [10, 6, 0], [10, 10, 0]],
    )
    places = Places((("krill", ("a", "b")), ("seals", ("a",))), 2000)
    collapsed = np.array([[0, 0, 0]] * 3 + [[0, 0, 1]], bool)

    def scored(trials):
        return score(
            *jax.tree.map(lambda rows: rows[trials], (fished, unfished)),
            places=places,
            stock_before=np.full((4, 2), 100.0)[trials],
            collapsed=collapsed[trials],
            fishing_years=2,
            depletion=0.75,
            fans=0,
        )

    tally = pooled([scored(slice(1)), scored(slice(1, 4))])
    assert places.labels[-1] == ("krill", "all")
    expected = {
        "depletion": [2 / 4, 0, 2 / 3, 1 / 4],
        "no_recovery": [1 / 4, 0, 1 / 3, 1 / 4],
        "collapsed": [0, 0, 1 / 4, 0],
        "krill_low": [1 / 4, 0, 0],
        "krill_escapement": [2 / 4, 0, 1 / 4],
        "stocks_depleted": [2 / 3],
    }
    for measure, chances in expected.items():
        assert_allclose(tally.estimate(measure)[0], chances, err_msg=measure)

    risk = _probabilities(tally, "depletion")
    assert risk["se"][2] == pytest.approx((2 / 3 * 1 / 3 / 3) ** 0.5)
    for place, (failures, trials) in enumerate([(2, 4), (0, 4), (2, 3)]):
        wilson = stats.binomtest(failures, trials).proportion_ci(method="wilson")
        assert_allclose([risk["lower"][place], risk["upper"][place]], wilson, atol=1e-6)

    fishery, catches = _fishery(tally), np.array([10, 0, 10, 10, 10, 6, 10, 10])
    assert_allclose(fishery["catch"], [8.25, 0, 8.25])
    assert fishery["catch_se"][0] == pytest.approx(np.std([5, 10, 8, 10]) / 2)
    assert fishery["open_catch_cv"][0] == pytest.approx(catches.std(ddof=1) / 8.25)
    assert_allclose(fishery["share_taken"], [0.825, NAN, 0.825])
    assert fishery["variability"][0] == pytest.approx((10 / 5 + 4 / 8) / 4)
    assert fishery["closure"][0] == 1 / 8


def test_quantiles_are_numpys():
    values = np.random.default_rng(0).normal(size=(37, 3, 4))
    values[values > 1] = NAN
    found = quantiles(values, {"low": 0.05, "middle": 0.5})
    assert_allclose([found["low"], found["middle"]], np.nanquantile(values, [0.05, 0.5], axis=0))


def test_sets_are_dealt_by_their_weights():
    sets = deal(np.array([0.5, 0.125, 0.375]), 1000)
    assert_allclose(np.bincount(sets), [500, 125, 375], atol=3)
    assert sets[:80] == deal(np.array([4, 1, 3]), 80)
