"""A state-space Schaefer model of catch and CPUE. Copy it with `krillfit init example-albacore`."""

import jax.numpy as jnp
from jax.scipy.stats import norm

from krillfit import Future, InputError, Model, Observable, Parameter, RandomEffect, floor


def process(p, out, data):
    """−ln of the density of x = ln(B/K)."""
    return -norm.logpdf(p["x"], jnp.log(jnp.append(1, out["next"] / p["K"])), p["sigma_p"])


def grown(biomass, r, p):
    return biomass * (1 + r * (1 - biomass / p["K"]))


def step(p, data, biomass, catch, noise):
    """One year of a projection. The fleet can take at most 90% of the stock."""
    stock = grown(biomass, p["r"], p)
    taken = jnp.minimum(catch, 0.9 * stock)
    after = (stock - taken) * jnp.exp(p["sigma_p"] * noise["process"])
    return after, {"biomass": after, "catch": taken}


def build(inputs):
    rows = inputs.observations("catch")
    group, area = rows.group.iloc[0], rows.area.iloc[0]
    years = range(rows.year.min(), rows.year.max() + 1)
    catch = rows.groupby("year")["catch"].first().reindex(years[:-1])
    if catch.isna().any():
        raise InputError(f"there is no catch for {catch.isna().idxmax()}. Give 0 for none.")

    def dynamics(p, data):
        biomass = p["K"] * jnp.exp(p["x"])
        stock = grown(biomass, p.by_year("r"), p)
        after, acted = floor(stock[:-1] - data["catch"], biomass[:-1])
        output = {"biomass": biomass, group: p["q"] * biomass, f"B{years[-1]}": biomass[-1]}
        return output | {"next": after, "floored": {"biomass": jnp.append(acted, False)}}

    return Model(
        dynamics=dynamics,
        parameters=[
            Parameter("r", 0.3, 0.01, 1.5, scale="log"),
            Parameter("K", 300, 50, 5000, scale="log"),
            Parameter("q", 0.25, 0.001, 10, scale="log"),
            Parameter("sigma_o", 0.1, 0.001, 1, scale="log"),
            Parameter("sigma_p", 0.05, 0.001, 1, scale="log", free=False, source="assumed"),
        ],
        random=[RandomEffect("x", over=years, density="process")],
        terms={"process": process},
        populations={"biomass": [area]},
        observables={group: Observable([area], dispersion="sigma_o")},
        years=years,
        data={"catch": catch.to_numpy()},
        catches={"biomass": catch.to_numpy()},
        units={group: "CPUE"},
        future=Future(step, lambda p, out: out["biomass"][-1:], "biomass", {"process": 1}),
    )
