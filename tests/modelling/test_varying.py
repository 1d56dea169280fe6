"""Parameters that vary by year, set against linear regression."""

import numpy as np
import pytest
from helpers import by_name, counts, curve_model, warning_with
from pytest import approx

import krillfit

YEARS = np.arange(2000, 2011)
LOGS = np.random.default_rng(3).normal(size=11)
WARMTH = np.random.default_rng(4).normal(size=12)  # from 1999
GROWING = """
import jax.numpy as jnp
from krillfit import Future, Model, Parameter

def dynamics(p, _):
    return {"seals": jnp.exp(jnp.cumsum(jnp.append(0, p.by_year("r")[:-1])))}

def step(p, data, numbers, catch, noise):
    after = numbers * jnp.exp(p["r"])
    return after, {"seals": after, "catch": 0 * catch}

def build(inputs):
    return Model(dynamics=dynamics, parameters=[Parameter("r", 0, -2, 2)], years=range(2000, 2011),
                 populations={"seals": ["east"]},
                 future=Future(step, lambda p, out: out["seals"][-1:], "seals"))
"""


def fit(write, entry, formula="p.by_year('a')", parameter="'a', 0, -9, 9"):
    write("m.py", curve_model(formula, parameter))
    write("sst.csv", "year,sst\n" + "".join(f"{1999 + i},{v}\n" for i, v in enumerate(WARMTH)))
    tables = '[tables]\nwarmth = "sst.csv"\n' if "covariate" in entry else ""
    toml = write("fit.toml", f'model = "m.py"\n{tables}[[varying]]\nparameter = "a"\n{entry}')
    return krillfit.fit(toml, observations=counts(YEARS, np.exp(LOGS), 1.0), starts=1)


def test_blocks_are_group_means(write):
    result = fit(write, "blocks = [2004, 2008]")
    means = [part.mean() for part in np.split(LOGS, [4, 8])]
    assert list(result.estimates.estimate) == approx([means[0], *np.subtract(means[1:], means[0])])
    shown = result.trajectories.query("group == 'a_by_year'").value
    assert list(shown) == approx(list(np.repeat(means, [4, 4, 3])))


def test_a_lagged_covariate_is_a_regression(write):
    result = fit(write, 'covariate = "warmth"\ncolumn = "sst"\nlag = 1')
    estimates = by_name(result.estimates).estimate
    assert estimates["a_slope"] == approx(np.polyfit(WARMTH[:-1], LOGS, 1)[0])
    assert estimates["a"] == approx(LOGS.mean())


def test_a_random_walk_is_generalised_least_squares(write):
    result = fit(write, 'random = "walk"\nsd = 0.5')
    steps = np.arange(1, 12)
    weights = np.linalg.solve(np.eye(11) + 0.25 * np.minimum.outer(steps, steps), np.ones(11))
    assert result.estimates.estimate[0] == approx(weights @ LOGS / weights.sum(), abs=1e-5)
    assert result.estimates.se[0] == approx(weights.sum() ** -0.5, rel=1e-4)


def test_leaving_the_possible_range_is_flagged(write):
    result = fit(write, 'blocks = 1\nscale = "linear"', parameter="'a', 1, 0, 9, domain=(0, 9)")
    assert warning_with(result, "a leaves its possible range")


@pytest.mark.parametrize(
    ("entry", "formula", "message"),
    [
        ("blocks = 5", "p['a']", "reads it once for all years"),
        ("blocks = [2008, 2004]", "p.by_year('a')", "rising"),
        ('covariate = "warmth"\ncolumn = "sst"\nlag = 3', "p.by_year('a')", "no sst for 1997–1998"),
        ("sd = 1", "p.by_year('a')", "give either"),
    ],
)
def test_bad_entries(write, entry, formula, message):
    with pytest.raises(krillfit.InputError, match=message):
        fit(write, entry, formula)


def test_an_unfinished_block_runs_on_into_a_projection(write):
    write("m.py", GROWING)
    entry = 'parameter = "r"\nrandom = "independent"\nblocks = 4\nsd = 0.3\nscale = "linear"'
    toml = write("fit.toml", f'model = "m.py"\n[[varying]]\n{entry}')
    result = krillfit.fit(toml, observations=counts(YEARS, np.exp(LOGS), 0.1), profile=False)
    ahead = krillfit.project(result, model="m.py", catch=0, years=3, trials=2, set={"noise": False})
    path = ahead.tables["fans"].query("strategy == 'unfished'").sort_values("year")["median"]
    r, last = result.record["values"]["r"], result.tables["effects"].estimate.iloc[-1]
    # The block of 2008–2011 drives the steps out of 2010 and 2011.
    assert np.diff(np.log(path)).tolist() == approx([r + last, r + last, r])
