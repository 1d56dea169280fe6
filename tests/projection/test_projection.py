"""Projections of SMOM and Foosa."""

import shutil
from pathlib import Path

import foosa_reference
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from foosa_files import random_file
from helpers import DATA, EXPECTED, warning_with
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import krillfit
from krillfit.projection.batches import draw

PARAMS = EXPECTED / "smom-transport_params.csv"
QUICK = {"catch": [620000, 2e6], "allocation": "historical", "trials": 20}
RUN_ON = {
    "final_year": 2047,
    "sst_after": "mean",
    "fish_catch_after": "zero",
    "krill_catch_after": "zero",
}


@pytest.fixture(scope="module")
def fit():
    return krillfit.fit("smom-local", profile=False, starts=1)


def fans_of(result, strategy, column="median"):
    fans = result.tables["fans"]
    return fans[fans.strategy == strategy].set_index(["group", "area", "year"])[column].sort_index()


def assert_follows(fan, run):
    future = run.trajectories.query("year >= 2007").set_index(["group", "area", "year"]).value
    assert len(future) == 48 * 41
    assert_allclose(fan[future.index], future, rtol=1e-9)


def fitted_sst():
    return pd.read_csv(DATA / "sst_c.csv").query("1970 <= year <= 2006")


def own_fit(write, name, **tables):
    """A copy of a shipped fit whose SST ends in 2006, so that its mean is that of 1970–2006."""
    path = krillfit.init(name, "mine")
    for file, table in {"sst_c": fitted_sst(), **tables}.items():
        write(f"mine/{file}.csv", table.to_csv(index=False))
    return path


def test_with_no_noise_and_no_catch_it_is_the_model_run_on(write):
    path = own_fit(write, "smom-transport")
    past = krillfit.simulate(path, params=PARAMS)
    result = krillfit.project(past, catch=0, allocation=1, trials=2, set={"sigma_BR": 0})
    run = krillfit.simulate(path, params=PARAMS, set=RUN_ON)
    assert_follows(fans_of(result, "unfished"), run)
    assert_follows(fans_of(result, "historical", "upper"), run)


def test_with_a_catch_and_an_sst_series_it_is_the_model_run_on_with_those(write, fit):
    shares = pd.read_csv(DATA / "ssmus.csv").set_index("ssmu").catch_kg
    catches = pd.DataFrame([shares / shares.sum() * 1e5] * 40).assign(season=range(2007, 2047))
    warm = fitted_sst().iloc[np.arange(40) % 37].assign(year=range(2007, 2047), south_summer=3.0)
    path = own_fit(
        write,
        "smom-local",
        sst_c=pd.concat([fitted_sst(), warm]),
        krill_catch_t=pd.concat([pd.read_csv(DATA / "krill_catch_t.csv"), catches]),
    )
    settings = {"sigma_BR": 0, "closure": 0, "sst": write("warm.csv", warm.to_csv(index=False))}
    result = krillfit.project(fit, catch=[1e5, 0], allocation=1, trials=2, set=settings)
    values = dict(zip(fit.estimates.name, fit.estimates.estimate, strict=True))
    assert_follows(fans_of(result, "historical"), krillfit.simulate(path, set=values | RUN_ON))


def test_the_four_allocations(fit):
    result = krillfit.project(fit, catch=[1000, 0], years=1, trials=2)
    taken = result.tables["fishery"].query("level > 0 and area != 'all'")
    areas = pd.read_csv(DATA / "ssmus.csv").set_index("ssmu")
    state = fit.trajectories.query("year == 2007").pivot(
        index="area", columns="group", values="value"
    )
    whales, state = state.whales["all"], state.loc[areas.index].fillna(0)
    state["whales"] = whales * state.krill / state.krill.sum()
    demand = (
        sum(state[g] * areas[f"qmax_{g}"] for g in ("penguins", "seals", "fish", "whales"))
        * 0.46e-6
    )
    expected = {
        "historical": areas.catch_kg,
        "demand": demand,
        "stock": state.krill,
        "stock-less-demand": (state.krill - demand).clip(lower=0),
        "historical, feedback": areas.catch_kg,
    }
    assert list(taken.strategy.unique()) == list(expected)
    for name, weights in expected.items():
        assert_allclose(
            taken[taken.strategy == name].catch, 1000 * weights / weights.sum(), rtol=1e-9
        )


def test_fishing_stops_under_the_threshold(fit):
    result = krillfit.project(fit, catch=[2e6, 0], allocation=1, trials=2, set={"sigma_BR": 0})
    krill = fans_of(result, "historical")["krill", "APDPW"].to_numpy()
    closed = np.mean(krill[:-1] < 0.2 * krill[0])  # the south is fished at the start of the year
    row = result.tables["fishery"].query("level > 0 and area == 'APDPW'").iloc[0]
    assert 0 < closed < 1
    assert row.closure == pytest.approx(closed)
    assert row.share_taken <= 1 - closed + 1e-12


def test_breeding_noise_has_a_mean_of_one_and_its_stated_spread(fit):
    """Penguins first recruit in the third year, so that year's number is linear in the noise."""
    still, noisy = (
        fans_of_year(
            krillfit.project(fit, catch=[0, 1], allocation=1, years=3, set={"sigma_BR": s})
        )
        for s in (0, 0.3)
    )
    survivors = 0.88 * still.loc[2009, "median"]
    luck = (noisy.loc[2010] - survivors) / (still.loc[2010, "median"] - survivors)
    assert_allclose(np.log(luck), -0.045 + 0.3 * np.array([-1.645, 0, 1.645]), atol=0.05)


def fans_of_year(result):
    fans = result.tables["fans"].query(
        "strategy == 'unfished' and group == 'penguins' and area == 'APE'"
    )
    return fans.set_index("year")[["lower", "median", "upper"]]


def test_twins_share_their_random_numbers(fit):
    # A catch of exactly 0 is given the unfished path, so one tonne is taken.
    result = krillfit.project(fit, catch=1, allocation=1, rule=["fixed", "feedback"], trials=20)
    relative = result.tables["trials"].filter(like="relative")
    assert_allclose(relative, 1, atol=1e-5)
    assert (relative["relative[krill]"] != 1).any()
    assert (
        fans_of(result, "unfished", "upper") > fans_of(result, "unfished", "lower")
    ).mean() > 0.9


def test_the_batch_size_changes_nothing_and_the_seed_does(fit):
    options = QUICK | {"rule": "feedback", "trials": 330}
    first, *others = (krillfit.project(fit, batch=size, **options) for size in (1, 200, 1000))
    for other in others:
        assert other.record == first.record
        for name, table in first.tables.items():
            assert_frame_equal(other.tables[name], table, check_exact=True)
    trials = first.tables["trials"]
    assert trials["relative[seals]"].nunique() == 330
    fewer, reseeded = (
        krillfit.project(fit, **options | more) for more in ({"trials": 30}, {"seed": 1})
    )
    # BLAS may add up a shorter matrix in another order.
    assert_frame_equal(fewer.tables["trials"], trials[:30], rtol=1e-12, atol=1e-14)
    assert not set(reseeded.tables["trials"]["relative[seals]"]) & set(trials["relative[seals]"])


def test_a_reference_set_brings_each_member_by_its_weight(write):
    path = krillfit.init("smom-local", "mine")
    grid = "[reference_set.factors]\ntype.II = { n = 1 }\ntype.III = { n = 2 }\nr = [0.4, 0.5]\n"
    grid += "[reference_set.weights]\nmember = { 1 = 2, 2 = 0 }"
    path.write_text(path.read_text().split("# `krillfit reference-set`")[0] + grid)
    members = krillfit.reference_set(path, profile=False, starts=1, out="set")
    options = QUICK | {"trials": 200, "set": {"sigma_BR": 0}}
    trials = krillfit.project(members, **options).tables["trials"]
    weights = members.tables["members"].set_index("member").weight
    assert_allclose(
        trials.set.value_counts(normalize=True).reindex(weights.index, fill_value=0),
        weights,
        atol=0.01,
    )
    assert trials.set.nunique() > 1
    for member, rows in trials.groupby("set"):
        settings = members.record["member_settings"][str(member)]
        alone = krillfit.simulate(path, params="set", row=member, set={"n": settings["n"]})
        expected = krillfit.project(alone, **options | {"trials": 2}).tables["trials"]
        assert_allclose(rows["relative[seals]"], expected["relative[seals]"][0], rtol=1e-9)


def test_posterior_draws_each_bring_their_own_parameters(fit):
    draws = pd.concat([fit.tables["starts"][:1].filter(like="at ")] * 3, ignore_index=True)
    draws["at r_step"] *= [1, 0.9, 1.1]
    tables = {**fit.tables, "posterior_draws": draws}
    sampled = krillfit.Result({**fit.record, "posterior": {"converged": False}}, tables, fit.inputs)
    options = QUICK | {"trials": 9, "set": {"sigma_BR": 0}}
    with pytest.raises(krillfit.InputError, match="did not converge"):
        krillfit.project(sampled, draws=3, **options)
    result = krillfit.project(sampled, draws=3, allow_unconverged=True, **options)
    assert not result.converged
    by_draw = result.tables["trials"].groupby("set")["relative[seals]"].agg(["size", "mean"])
    assert by_draw["size"].tolist() == [3, 3, 3]
    assert by_draw["mean"].nunique() == 3
    never = result.tables["risk"].query("probability == 0").upper
    assert_allclose(never, 1.96**2 / (3 + 1.96**2), rtol=1e-4)  # Wilson's limit for 3 trials, not 9
    best = krillfit.project(fit, **options).tables["trials"]["relative[seals]"][0]
    assert by_draw["mean"][1] == pytest.approx(best)


def test_a_collapsed_population_is_marked_not_scored():
    past = krillfit.simulate("smom-transport", params=PARAMS, set={"S[whales]": 0.5})
    assert "whales[all]" in past.record["verdict"]["collapsed"]
    result = krillfit.project(past, **QUICK)
    risk = result.tables["risk"].query("measure == 'depletion'")
    marked = risk[risk.collapsed == 1]
    assert set(marked.group + "[" + marked.area + "]") >= set(past.record["verdict"]["collapsed"])
    assert marked.probability.isna().all()
    assert risk[risk.collapsed == 0].probability.notna().all()
    warning_with(result, "had already collapsed")


def test_a_rule_in_a_file_or_a_function(write, command, fit):
    krillfit.save(fit, "fit")
    write("halve.py", "def rule(seen):\n    return seen.limits / 2\n")
    status, output, _ = command(
        "project", "fit", "--catch", 1600, "--rule", "halve.py", "--years", 4, "--trials", 5
    )
    assert status == 0
    assert "historical, halve" in output
    stored = krillfit.load("fit/projection")
    assert stored.tables["summary"].query("is_main").catch.item() == pytest.approx(3000 / 4)
    assert stored.record["sources"] == {"fit": fit.record["fit_id"]}
    assert Path("fit/projection/report.html").read_text().count("<figure>") >= 10
    assert krillfit.load("fit").nll == fit.nll

    def where_seals_are_watched(seen):
        return jnp.where(jnp.isnan(seen.recent("seal_breeding", 1)[0]), 0, 10)

    result = krillfit.project(fit, catch=[0, 1], rule=where_seals_are_watched, years=2, trials=2)
    assert set(result.tables["fishery"].query("level == 0 and catch > 0").area) == {
        "APDPW",
        "SGW",
        "all",
    }


@pytest.fixture(scope="module")
def folders(tmp_path_factory, fit):
    home = tmp_path_factory.mktemp("fits")
    krillfit.save(fit, home / "local")
    krillfit.simulate("smom", out=home / "prescribed")
    krillfit.project("omp-1989", set={"C_c": 1}, trials=2, out=home / "projected")
    return home


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("prescribed --catch 1", "such as smom-local"),
        ("local", "--catch 620000"),
        ("local --catch -1", "catch is -1"),
        ("local --catch nan", "catch is nan"),
        ("local --gamma 0.1", "takes no --gamma"),
        ("local --catch 1 --allocation demnd", "nearest valid name is 'demand'"),
        ("local --catch 1 --rule feedbak", "nearest valid name is 'feedback'"),
        ("local --catch 1 --set sigmaBR=1", "nearest valid name is 'sigma_BR'"),
        ("local --catch 1 --trials 1000000000", "from 2 to 1,000,000"),
        ("local --catch 1 --trials 1000000", "over the limit of 5,000,000"),
        ("local --catch 1 --draws 5", "no posterior"),
        ("local --catch 1 --rule branch.py", "branch.py, line 2"),
        ("local --catch 1 --rule negative.py", "negative or not a number, in year 2 of trial 1"),
        ("local --catch 1 --rule short.py", "each of 15 areas"),
        ("local --catch 1 --workers 2 --scheduler here", "not both"),
        ("projected", "hold a projection"),
        ("smom-local --catch 1", "fitted first"),
        ("omp-1998", "nearest valid name is 'omp-1989'"),
        ("omp-1989 --catch 5", "--set C_c"),
        ("predator-response --set alpha_A[adelie]=1.05", "J must be over 0.726"),
        ("predator-response --set J[adelie]=0.3", "adelie cannot sustain itself"),
    ],
)
def test_bad_input(write, command, folders, arguments, words):
    write("branch.py", "def rule(seen):\n    return seen.limits if seen.year > 3 else 0\n")
    write("negative.py", "def rule(seen):\n    return -seen.limits\n")
    write("short.py", "def rule(seen):\n    return seen.limits[:3]\n")
    source, *options = arguments.split()
    source = folders / source if (folders / source).exists() else source
    status, _, error = command("project", source, *options, "--out", "out")
    assert status == 2
    assert words in error
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("seed", "shape", "option"), [(1, (3, 2, 2), 4), (3, (4, 1, 3), 2), (6, (3, 2, 2), 6)]
)
def test_foosa_restarts_as_the_plain_version_does(write, monkeypatch, seed, shape, option):
    text, (areas, _, seasons), drawn = random_file(seed, *shape), shape, []
    monkeypatch.setattr(
        "krillfit.projection.batches.draw", lambda *a: drawn.append(draw(*a)) or drawn[-1]
    )
    past = krillfit.simulate("foosa", set={"file": write("own.txt", text), "years": 5})
    result = krillfit.project(
        past, gamma=0.2, allocation=option, years=4, trials=3, set={"recovery": 2}
    )

    params = foosa_reference.read(text)
    earlier = foosa_reference.run(params, 5)
    rows = [line.split()[2:] for line in text.split("TIMESERIES")[1].strip().splitlines()[1:]]
    *boundaries, environment = map(float, rows[(5 * seasons - 1) % len(rows)])
    tau = np.log(1 + 0.2**2) ** 0.5
    runs = []
    for first, yearly in zip(drawn[0][0][:3], drawn[0][1][:3], strict=True):
        inflow = np.exp(0.85 * yearly[:, seasons : 2 * seasons].ravel() - 0.85**2 / 2)
        shared = {
            "earlier": earlier,
            "recruitment_errors": 0.7 * yearly[:, :seasons].ravel() - 0.7**2 / 2,
            "environment": [environment] * (6 * seasons),
            "boundaries": np.outer(inflow, boundaries),
        }
        errors = tau * first - tau**2 / 2
        fishery = {"option": option, "gamma": 0.2, "stop_year": 5}
        fishery |= {"biomass_error": errors[0], "share_errors": errors[1:]}
        runs.append([foosa_reference.run(params, 6, **shared, **more) for more in ({}, fishery)])

    strategy = result.tables["summary"].strategy.item()
    for k, name in enumerate(["unfished", strategy]):
        fan = fans_of(result, name)
        for place in (place for place in runs[0][k].series if place[0] != "catch"):
            expected = np.median([run[k].series[place][::seasons] for run in runs], axis=0)
            assert_allclose(fan[place], expected, rtol=1e-9)
    fishery = result.tables["fishery"].set_index("area")
    for area in (f"A{i + 1}" for i in range(areas)):
        steps = sum(np.count_nonzero(run.allocation[area]) for _, run in runs)
        if steps:
            assert fishery.closure[area] == sum(run.violations[area] for _, run in runs) / steps


def test_what_a_foosa_projection_warns_of_and_refuses():
    result = krillfit.project("foosa", catch=1000, allocation="pulse", trials=2, years=2)
    warning_with(result, "invented example")
    warning_with(result, "pulse", "sum to 5 a year")
    with pytest.raises(krillfit.InputError, match="last years"):
        krillfit.project(["foosa", krillfit.simulate("foosa", set={"years": 10})])


def test_foosa_averages_its_files_with_equal_weights(write, command):
    example = (DATA / "foosa_example.txt").read_text()
    shutil.copy(DATA / "foosa_example.txt", "first.txt")
    write("second.txt", example.replace("\t20\t", "\t60\t"))
    status, output, _ = command(
        "project", "first.txt", "second.txt", "--gamma", 0.05, "--gamma", 0.2, "--trials", 50
    )
    assert status == 0
    assert "without being conditioned" in output
    risk = krillfit.load("results/foosa-projection").tables["risk"].query("collapsed == 0")
    keys = ["strategy", "level", "group", "area", "measure"]
    wide = risk.pivot(index=keys, columns="case", values="probability").dropna()
    assert (wide["first"] != wide["second"]).any()
    assert_allclose(wide.average, (wide["first"] + wide["second"]) / 2)
    assert {"no_recovery", "krill_low", "krill_escapement_relative"} < set(risk.measure)
