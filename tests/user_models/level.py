"""ln N is a straight line over the years 1961–2020."""

import jax.numpy as jnp

from krillfit import Model, Parameter


def build(inputs):
    return Model(
        dynamics=lambda p, _: {"n": p["N"] * jnp.exp(p["b"] * jnp.arange(60.0))},
        parameters=[Parameter("N", 100, 1, 1e5, scale="log"), Parameter("b", 0, -1, 1, free=False)],
        populations={"n": ["a"]},
        years=range(1961, 2021),
    )
