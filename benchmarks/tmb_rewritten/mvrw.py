"""Three random walks with correlated steps, each observed with error."""

import jax.numpy as jnp

from krillfit import Markov, Model, MultivariateNormal, Observable, Parameter, RandomEffect

STOCKS, YEARS = ["a", "b", "c"], range(1, 101)


def step(p, data, levels):
    rho = p["rho"]
    correlations = jnp.array([[1, rho, rho**2], [rho, 1, rho], [rho**2, rho, 1]])
    return MultivariateNormal(levels, correlations * jnp.outer(p["step"], p["step"]))


def build(inputs):
    return Model(
        dynamics=lambda p, _: {"level": p["u"]},
        parameters=[
            Parameter("rho", 0.1, -0.999, 0.999),
            Parameter("step", 1, over=STOCKS, scale="log"),
        ],
        random=[RandomEffect("u", (STOCKS, YEARS), Markov(step))],
        observables={"level": Observable(STOCKS, family="normal")},
        years=YEARS,
    )
