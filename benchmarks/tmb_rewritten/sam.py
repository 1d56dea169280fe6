"""The state-space assessment of North Sea cod (Nielsen and Berg 2014), with its projection."""

import jax.numpy as jnp

from krillfit import Markov, Model, MultivariateNormal, Normal, Observable, Parameter, RandomEffect

YEARS, AGES = range(1963, 2013), [f"age{age}" for age in range(1, 8)]
F_OF_AGE = jnp.array([0, 1, 2, 3, 4, 5, 5])
STARTS = {"sd_F": 0.5, "sd_R": 1.4, "sd_N": 0.7, "a": 2.7, "b": 6e-6}


def stock(p, data, log_n):
    left, ssb = log_n - jnp.exp(p["logF"])[F_OF_AGE] - data["M"], jnp.exp(log_n) @ data["spawn"]
    recruits = jnp.log(p["a"] * ssb / (1 + p["b"] * ssb))
    mean = jnp.hstack([recruits, left[:-2], jnp.logaddexp(left[-2], left[-1])])
    return Normal(mean, jnp.array([p["sd_R"], *6 * [p["sd_N"]]]))


def fishing(p, data, log_f):
    return MultivariateNormal(log_f, p["sd_F"] ** 2 * (p["rho"] + (1 - p["rho"]) * jnp.eye(6)))


def dynamics(p, data):
    n, f = jnp.exp(p["logN"]), jnp.exp(p["logF"])[F_OF_AGE]
    z = f + data["M"].T
    caught, surveyed = n * f / z * -jnp.expm1(-z), p["q"][:, None] * (n * jnp.exp(-z / 8))[:5]
    ssb, landed = (n * data["spawn"].T).sum(0), (caught * data["weight"].T).sum(0)
    return {"ssb": ssb, "landed": landed, "caught": caught, "survey": surveyed}


def build(inputs):
    data = {name: inputs.series(name, AGES, YEARS) for name in ("M", "weight", "maturity")}
    data["spawn"] = data["weight"] * data["maturity"]
    rates = [Parameter(name, start, scale="log") for name, start in STARTS.items()]
    rates += [Parameter("q", 5e-5, over=AGES[:5], scale="log"), Parameter("rho", 0.5, 0.01, 0.99)]
    states = [RandomEffect("logN", (AGES, YEARS), Markov(stock))]
    states += [RandomEffect("logF", (AGES[:6], YEARS), Markov(fishing, catch="landed"))]
    seen = {"caught": Observable(bins={"age": AGES}), "survey": Observable(bins={"age": AGES[:5]})}
    parts = {"parameters": rates, "random": states, "observables": seen, "data": data}
    return Model(dynamics=dynamics, populations=["ssb"], years=YEARS, **parts)
