"""A stock that regains half of its shortfall each year, with a study and a format of its own."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from krillfit import Conclusion, Exhibit, Future, Model, Parameter, Scenario, Study


def step(p, data, stock, catch, noise):
    taken = jnp.minimum(catch, stock)
    after = (stock - taken + p["K"]) / 2
    return after, {"perch": after, "catch": taken}


def rising(seen):
    return seen.limits + seen.controls["rise"]


def lowest(trial):
    return {"lowest": trial.populations["perch"].min()}


def conclude(found):
    rows = [(each.case, each.scenario.strategy, each.values["lowest"].mean()) for each in found]
    table = pd.DataFrame(rows, columns=["case", "strategy", "lowest"])
    exhibit = Exhibit("The <lowest> stock", table, "In any year.")
    return Conclusion({"lowest": table}, [exhibit], ["The lake is invented."])


def study(request, inputs):
    rise = inputs.setting("rise", 4.0, least=0)
    return Study(
        "The lake",
        trials=3,
        years=2,
        scenarios=[Scenario("flat", 20), Scenario("rising", 20, rising, controls={"rise": rise})],
        statistics=lowest,
        conclude=conclude,
        inputs=[("assumed", "The rate of recovery.")],
    )


def lake(capacity, **more):
    return Model(
        dynamics=lambda p, _: {"perch": p["K"] * np.ones((1, 2))},
        parameters=[Parameter("K", capacity, 1, 1000, scale="log")],
        populations={"perch": ["lake"]},
        years=[2000, 2001],
        future=Future(step, lambda p, past: past["perch"][:, -1], fished="perch"),
        **more,
    )


def build(inputs):
    def as_ini(values, path):
        return f"K = {values['K']:.1f}".encode(), ["The file has no units."]

    return lake(50, study=study, exporters={"ini": as_ini})
