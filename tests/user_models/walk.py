"""ln N = a + b·t, with or without a random walk. tests/plain_likelihood.py is the same in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np

from krillfit import Model, Observable, Parameter, RandomEffect, RandomWalk


def dynamics(p, data):
    log_n = p["a"] + p["b"] * data["t"] + (p["u"] if data["has_walk"] else 0)
    return {"n": jnp.exp(log_n), "share": jax.nn.sigmoid(log_n - 3)}


def build(inputs):
    years = [int(year) for year in inputs.setting("survey_times", "").split()]
    has_walk = inputs.setting("walk", False)
    return Model(
        dynamics=dynamics,
        parameters=[
            Parameter("a", 3, 0, 6),
            Parameter("b", 0, -1, 1),
            Parameter("walk_sd", 0.1, 0.01, 1, scale="log", free=has_walk),
        ],
        random=[RandomEffect("u", years, RandomWalk("walk_sd"))] if has_walk else [],
        populations={"n": ["here"]},
        observables={"share": Observable(["here"])},
        years=years,
        data={"t": np.array(years, float) - years[0], "has_walk": has_walk},
    )
