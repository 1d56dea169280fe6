"""A stock that grows for 30 years, loses ten million animals at once, and grows again."""

import jax.numpy as jnp

from krillfit import Model, Parameter


def dynamics(p, data):
    time = jnp.arange(41.0)
    survivors = p["N0"] * jnp.exp(30 * p["r"]) - data["catch"]
    seals = jnp.where(
        time < 30, p["N0"] * jnp.exp(p["r"] * time), survivors * jnp.exp(p["r"] * (time - 30))
    )
    return {"seals": seals, "margins": jnp.array([survivors])}


def build(inputs):
    return Model(
        dynamics=dynamics,
        parameters=[Parameter("N0", 2e6, 1e4, 1e7, scale="log"), Parameter("r", 0.06, 0.02, 0.2)],
        populations={"seals": ["east"]},
        years=range(2000, 2041),
        data={"catch": inputs.setting("catch", 1e7)},
        margins=["survivors"],
        anchors={"N0": "survivors"},
    )
