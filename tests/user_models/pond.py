"""A stock with a catch C is depleted in one year when C > 250·exp(0.3·z), for a normal z."""

import jax.numpy as jnp

from krillfit import Future, Model, Parameter


def step(p, data, stock, catch, noise):
    stock = stock * jnp.exp(0.3 * noise["luck"])
    taken = jnp.minimum(catch, stock)
    return stock - taken, {"fish": stock - taken, "catch": taken}


def build(inputs):
    return Model(
        dynamics=lambda p, data: {"fish": p["N"] * jnp.ones((1, 2))},
        parameters=[Parameter("N", 1000, 10, 1e5, scale="log")],
        populations={"fish": ["pond"]},
        years=[2000, 2001],
        future=Future(step, lambda p, out: out["fish"][:, -1], "fish", {"luck": 1}),
    )
