"""An age-structured krill assessment. Numbers are in billions, and biomass and catch in 1000 t."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from krillfit import Future, Model, Normal, Observable, Parameter, RandomEffect, floor

AGES, LENGTHS = np.arange(1, 8), np.arange(20, 60, 2)  # lengths are the bins' lower edges, in mm
MEAN_LENGTH = 60 * (1 - np.exp(-0.48 * AGES))
WEIGHT, MATURITY = 2.236e-6 * MEAN_LENGTH**3.314, 1 / (1 + 19.0 ** (2 - AGES))
KEY = np.diff(ndtr((LENGTHS[1:, None] / MEAN_LENGTH - 1) / 0.1), axis=0, prepend=0, append=1)
STARTS = {"R0": 1e4, "M": 0.7, "sigma_R": 0.5, "q": 1}  # the TOML has the bounds
STARTS |= {"fishery_a50": 2, "fishery_width": 1, "survey_a50": 2, "survey_width": 1}


def year(p, data, survivors, catch, noise):
    """One year, past or future. `survivors` are the numbers at ages 2 to 7 when it starts."""
    recruits = p["R0"] * jnp.exp(p["sigma_R"] * noise["e"] - p["sigma_R"] ** 2 / 2)
    alive = jnp.append(recruits, survivors) * jnp.exp(-p["M"] / 2)  # at mid-year
    exposed = alive / (1 + 19 ** ((p["fishery_a50"] - AGES) / p["fishery_width"]))
    netted = alive / (1 + 19 ** ((p["survey_a50"] - AGES) / p["survey_width"]))
    spared, floored = floor(1 - jnp.sum(catch) / (exposed @ WEIGHT), 1.0)
    left = alive - (1 - spared) * exposed
    out = {"krill": alive @ WEIGHT, "SSB": left @ (WEIGHT * MATURITY), "floored": floored}
    out |= {"biomass": p["q"] * out["krill"], "catch": (1 - spared) * exposed @ WEIGHT}
    out |= {"catch_at_age": exposed, "survey_at_length": KEY @ netted}
    return left[:-1] * jnp.exp(-p["M"] / 2), out


def dynamics(p, data):
    catches = jnp.append(jnp.zeros(6), data["catch"])  # six unfished years fill the ages
    given = (catches, {"e": p["e"] / p["sigma_R"]})
    survivors, out = jax.lax.scan(lambda older, now: year(p, data, older, *now), jnp.ones(6), given)
    out = {name: by_year[6:].T for name, by_year in out.items()}
    unfished = p["R0"] * jnp.exp(-p["M"] * (AGES - 0.5)) @ (WEIGHT * MATURITY)
    derived = {f"SSB{data['last']}": out["SSB"][-1], "depletion": out["SSB"][-1] / unfished}
    return out | derived | {"survivors": survivors, "floored": {"krill": out["floored"]}}


def build(inputs):
    years = inputs.years("catch")
    catch = inputs.series("catch", ["catch"], years, catches=True)[:, 0]
    observables = {"SSB": Observable(), "biomass": Observable()}
    observables["catch_at_age"] = Observable(bins={"age": AGES}, family="multinomial")
    observables["survey_at_length"] = Observable(bins={"length": LENGTHS}, family="multinomial")
    rule = {"spawning": "SSB", "unexploited": len(AGES), "is_last_year_fished": True}
    return Model(
        dynamics=dynamics,
        parameters=[Parameter(name, start, scale="log") for name, start in STARTS.items()],
        random=[RandomEffect("e", range(years[0] - 6, years[-1] + 1), Normal(0, "sigma_R"))],
        populations=["krill"],
        observables=observables,
        years=years,
        data={"catch": catch, "last": years[-1]},
        catches={"krill": catch},
        units=dict.fromkeys(["krill", "SSB", "biomass"], "1000 t"),
        future=Future(year, lambda p, past: past["survivors"], "krill", {"e": 1}, **rule),
    )
