"""The pieces of smom-2025, and its likelihood against the prototype in TMB."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, ROOT, counts, warning_with

import krillfit
from krillfit.compiling.constants import split_data
from krillfit.core.names import places_by_name
from krillfit.core.values import Values
from krillfit.fitting.opening import open_fit
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage

TWO_PEAKS = """
import jax.numpy as jnp
from krillfit import Model, Normal, Parameter, RandomEffect

def build(inputs):
    # The count fixes u² near 4. The peak at u = −2 is the nearer, and suits the mean less.
    return Model(
        dynamics=lambda p, _: {"seals": jnp.exp(p["u"] ** 2)},
        parameters=[Parameter("mean", 0, -9, 9)],
        random=[RandomEffect("u", ["one"], Normal("mean", 1), start=-0.5)],
        terms={"hint": lambda p, *_: (p["mean"] - 1) ** 2 / 2},
        populations={"seals": ["east"]},
        years=[2000],
    )
"""


@pytest.mark.parametrize(
    ("fit", "name", "sizes"),
    [
        ("smom-2025", "smom-2025", (492, 47, 189)),
        (ROOT / "tests/stored/smom-2025-of-0.2.0/fit.toml", "smom-2025-of-0.2.0", (491, 46, 189)),
    ],
)
def test_the_likelihood_and_the_trajectories_are_the_prototypes(fit, name, sizes):
    expected = json.loads((EXPECTED / f"{name}.json").read_text())
    problem = open_fit(fit)
    objective, x = problem.objective, problem.space.vector(expected["estimates"])
    nll, mode = objective.effects.value_and_mode(x)
    assert (len(problem.observed), problem.observed.series.nunique(), len(mode.effects)) == sizes
    of_logarithms = nll + objective.constant - np.log(problem.observed.value).sum()
    assert of_logarithms == pytest.approx(expected["nll"], abs=1e-5)
    run = objective.effects.run_with(x, mode.effects).quantities
    for name, value in expected["values"].items():
        assert run[list(problem.quantities(name)[0].numerator)].sum() == pytest.approx(
            value, rel=1e-6
        )


def test_the_scales_and_the_future_are_the_prototypes():
    known = json.loads((EXPECTED / "smom-2025.json").read_text())
    run = krillfit.simulate("smom-2025", set=known["estimates"])
    scales = run.tables["index_scales"].set_index("series").scale
    assert scales[list(known["scales"])].to_dict() == pytest.approx(known["scales"], rel=1e-6)

    result = krillfit.project(run, strategies="ccamlr", years=30, trials=2, set={"noise": False})
    fans = result.tables["fans"]
    names = (fans.group + "[" + fans.area + "]").replace("whales[all]", "whales")
    found = fans.assign(name=names).pivot(
        index=["strategy", "year"], columns="name", values="median"
    )
    expected = pd.read_csv(EXPECTED / "smom-2025-future.csv", index_col=[0, 1]).drop(
        columns="catch"
    )
    np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-6)
    assert "unfished-drift" not in [finding.code for finding in result.findings]


def test_the_better_of_two_peaks_is_found_and_kept(write):
    model, rows = write("peaks.py", TWO_PEAKS), counts([2000], [np.exp(4)], [0.05])
    result = krillfit.fit(model, observations=rows, starts=1, profile=False, out="fit")
    assert result.estimates.estimate[0] == pytest.approx(1.5, abs=0.01)  # halfway from 1 to 2
    assert warning_with(result, "more than one peak", "2.00")  # 3²/4 − 1²/4
    assert krillfit.profile("fit", model=model, points=4).nll == pytest.approx(result.nll)


def test_a_peak_that_is_about_to_vanish_gives_no_false_minimum(write):
    # The left peak of exp(−u⁴/4 + u²/2 + a·u) vanishes at a = 2/√27, where ln det H is −∞.
    source = TWO_PEAKS.replace('Normal("mean", 1), start=-0.5', '"hint", start=-1').replace(
        '(p["mean"] - 1) ** 2 / 2', 'p["u"] ** 4 / 4 - p["u"] ** 2 / 2 - p["mean"] * p["u"]'
    )
    objective = open_fit(write("fold.py", source)).objective
    assert np.isfinite(objective.local(np.array([0.3])).nll)
    near_fold = np.array([2 / 27**0.5 - 1e-5])
    assert objective.local(near_fold).nll == np.inf
    assert "almost vanished" in objective.effects.failure(near_fold)


def test_a_new_group_its_observables_and_a_catch_by_subarea(write):
    path = krillfit.init("smom-local", "mine")
    write("mine/groups.csv", "group,like,area,N1970,P\ngentoo,penguins,APW,4000,1.5\n")
    write("mine/more.csv", "year,half,48.1\n2006,summer,800\n2006,winter,7200\n")
    tables = '[tables]\ngroups = "groups.csv"\nkrill_catch_new = "more.csv"'
    path.write_text(path.read_text().replace("[tables]", tables))
    groups, areas = ["gentoo_nests", "gentoo_chicks", "krill_summer"], ["APW", "APW", "APW+APE"]
    rows = pd.DataFrame({"group": groups, "area": areas, "year": 1970, "value": 1.0, "sigma": 1})
    run = krillfit.simulate(
        path, observations=rows, set={"krill_catch_split": "equal", "h[gentoo]": 0.99}
    )

    sizes, initial = (
        pd.read_csv(f"mine/{n}.csv", index_col="ssmu") for n in ("ssmus", "initial_1970")
    )
    density = np.average(initial.krill_g_m2[["APW", "APE"]], weights=sizes.area_m2[["APW", "APE"]])
    assert run.residuals.predicted.tolist() == pytest.approx([2000, 1.5, density], rel=1e-3)
    last = run.tables["catch_history"].query("group == 'krill' and year == 2006 and value > 0")
    assert last.value.tolist() == pytest.approx([1000] * 8)
    write("mine/more.csv", "year;half;48,1\n2006;summer;800\n2006;winter;7200\n")
    with pytest.raises(krillfit.InputError, match="krill_catch_split"):
        krillfit.simulate(path)


def test_the_future_with_no_noise_is_the_model_run_on_with_no_new_effects():
    estimates = json.loads((EXPECTED / "smom-2025.json").read_text())["estimates"]
    past = open_fit("smom-2025")
    longer = open_fit("smom-2025", changes={"final_year": 2031, "krill_catch_after": "zero"})
    generator = np.random.default_rng(0)
    effects = {each.name: generator.normal(0, 0.2, each.shape) for each in past.model.random}

    def run(problem):
        padded = []
        for each in problem.model.random:
            known = effects[each.name]
            padded.append(np.pad(known, [(0, n) for n in np.subtract(each.shape, known.shape)]))
        vector = np.concatenate([each.ravel() for each in padded])
        return problem.objective.effects.run_with(problem.space.vector(estimates), vector).output

    values = np.array(list(past.space.values(past.space.vector(estimates)).values()))
    places = places_by_name(past.space.names)
    p = Values({name: values[np.array(at)] for name, at in places.items()} | effects, years=1)
    future = past.model.future(Inputs({"noise": False, "closure": 0}, {}, Files(), Usage()), 6)
    reals, constants = split_data(past.model.data | future.data)
    noise = jax.tree.map(np.zeros, future.noise)

    @jax.jit
    def step(reals, state, catch):
        return future.step(p, {**constants, **reals}, state, catch, noise)

    state, expected = jax.jit(lambda output: future.start(p, output))(run(past)), run(longer)
    for year in range(2025 - 1970, 2031 - 1970):
        state, found = step(reals, state, longer.model.data["krill_catch"][year])
        for group in past.model.populations:
            assert found[group] == pytest.approx(expected[group][:, year + 1], rel=1e-9), group
