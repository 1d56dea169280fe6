"""Trends in nest counts at many colonies. Copy it with `krillfit init example-colonies`."""

import jax.numpy as jnp

from krillfit import AR1, Model, Normal, Observable, Parameter, RandomEffect, RandomWalk


def build(inputs):
    rows = inputs.observations()
    group, colonies = rows.group.iloc[0], list(rows.area.unique())
    years = range(rows.year.min(), rows.year.max() + 1)

    def dynamics(p, _):
        totals = jnp.exp(p["x"]).sum(axis=0)
        return {group: jnp.exp(p["x"] + p["e"][None]), "change": totals[-1] / totals[0]}

    first = Normal(lambda p: jnp.log(p["N0"]), "sigma_0")
    return Model(
        dynamics=dynamics,
        parameters=[
            Parameter("N0", 20, 0.1, 1e4, scale="log"),
            Parameter("sigma_0", 1, 0.01, 10, scale="log"),
            Parameter("r_mean", 0, -0.5, 0.5),
            Parameter("sigma_r", 0.1, 0.001, 1, scale="log"),
            Parameter("sigma_w", 0.2, 0.001, 2, scale="log"),
            Parameter("sigma_e", 0.2, 0.001, 2, scale="log"),
            Parameter("rho", 0, -0.99, 0.99),
            Parameter("k", 5, 0.1, 1000, scale="log"),
        ],
        random=[
            RandomEffect("r", colonies, Normal("r_mean", "sigma_r")),  # each colony's trend
            RandomEffect("x", (colonies, years), RandomWalk("sigma_w", drift="r", first=first)),
            RandomEffect("e", years, AR1(0, "sigma_e", "rho")),  # good and bad years, for all
        ],
        populations={group: colonies},
        observables={group: Observable(colonies, additive=True, family="negbin", dispersion="k")},
        years=years,
    )
