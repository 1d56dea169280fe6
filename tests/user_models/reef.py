"""Prey regrow to K in every year, and the seals are N·(B/K)^h in the west.

So a catch C, shared as the stock is, leaves the seals (1 − C/ΣK)^h of their unfished number.
"""

import jax.numpy as jnp

from krillfit import Future, Model, Parameter

AREAS = ["west", "east"]


def dynamics(p, data):
    capacity = p["size"] * jnp.array([0.2, 0.8])
    prey = jnp.outer(capacity, jnp.ones(3))
    return {"prey": prey, "seals": p["N[seals]"] * jnp.ones((1, 3)), "K": capacity}


def step(p, data, capacity, catch, noise):
    capacity = capacity * p["trend"]
    taken = jnp.minimum(catch, capacity)
    left = capacity - taken
    seals = p["N[seals]"] * (left[0] / capacity[0]) ** p["h[seals]"]
    return capacity, {"prey": left, "seals": seals, "catch": taken}


def build(inputs):
    return Model(
        dynamics=dynamics,
        parameters=[
            Parameter("size", 500, 10, 1e5, scale="log"),
            Parameter("h[seals]", 2, 0.1, 9, free=False, source="assumed", domain=(0, 9)),
            Parameter("N[seals]", 50, 1, 1e3, free=False),
            Parameter("trend", 1, free=False),
        ],
        populations={"prey": AREAS, "seals": ["west"]},
        years=[2000, 2001, 2002],
        derived={"K": AREAS},
        catches={"prey": jnp.array([[10.0, 50.0], [0.0, 0.0]])},
        future=Future(step, lambda p, past: past["K"], "prey"),
    )
