"""A state-space Gompertz model of counts. Copy it with `krillfit init example-gompertz`."""

import jax.numpy as jnp

from krillfit import AR1, Model, Observable, Parameter, RandomEffect


def build(inputs):
    rows = inputs.observations()
    group, area = rows.group.iloc[0], rows.area.iloc[0]
    years = range(rows.year.min(), rows.year.max() + 1)
    # x is ln(abundance), which returns towards ln K, and keeps the share b of each departure.
    states = AR1(
        mean=lambda p: jnp.log(p["K"]),
        sd=lambda p: p["sigma_p"] / jnp.sqrt(1 - p["b"] ** 2),
        rho="b",
    )
    return Model(
        dynamics=lambda p, _: {group: jnp.exp(p["x"]), "depletion": jnp.exp(p["x"][-1]) / p["K"]},
        parameters=[
            Parameter("K", 1000, 10, 1e5, scale="log"),
            Parameter("b", 0.5, -0.99, 0.99),
            Parameter("sigma_p", 0.3, 0.001, 3, scale="log"),
            Parameter("sigma_o", 0.3, 0.001, 3, scale="log"),
        ],
        random=[RandomEffect("x", over=years, density=states)],
        populations={group: [area]},
        observables={group: Observable([area], dispersion="sigma_o")},
        years=years,
    )
