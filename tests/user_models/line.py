"""Exponential growth. On the log scale it is a straight line, so every answer has a closed form."""

import jax.numpy as jnp

from krillfit import Model, Parameter


def dynamics(p, data):
    east = p["N0"] * jnp.exp(p["r[east]"] * data["time"])
    west = p["west_size"] * jnp.exp(p["r[west]"] * data["time"])
    return {"seals": jnp.stack([east, west]), "doubling_time": jnp.log(2) / p["r[east]"]}


def build(inputs):
    return Model(
        dynamics=dynamics,
        parameters=[
            Parameter("N0", 50, 1, 1e4, scale="log"),
            Parameter("r[east]", 0.05, -0.5, 0.5),
            Parameter("r[west]", 0.0, -0.5, 0.5, free=False),
            Parameter("west_size", 40, 1, 1e4, scale="log", free=False),
        ],
        populations={"seals": ["east", "west"]},
        years=range(2000, 2011),
        data={"time": jnp.arange(11.0)},
    )
