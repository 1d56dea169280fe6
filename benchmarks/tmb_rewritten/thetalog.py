"""A theta-logistic population, whose logarithm is observed (Pedersen et al. 2011)."""

import jax.numpy as jnp

from krillfit import Markov, Model, Normal, Observable, Parameter, RandomEffect

STARTS = {"r": 1, "theta": 1, "K": 403.43, "sd_p": 1, "sd_o": 1}


def step(p, data, x):
    return Normal(x + p["r"] * (1 - (jnp.exp(x) / p["K"]) ** p["theta"]), p["sd_p"])


def build(inputs):
    years = list(inputs.observations().year)
    return Model(
        dynamics=lambda p, _: {"animals": jnp.exp(p["x"]), "log_count": p["x"]},
        parameters=[Parameter(name, start, scale="log") for name, start in STARTS.items()],
        random=[RandomEffect("x", years, Markov(step))],
        populations=["animals"],
        observables={"log_count": Observable(family="normal", dispersion="sd_o")},
        years=years,
    )
