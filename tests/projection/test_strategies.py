"""Strategies by area and season, the largest catch, and the projection of a user's own model."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, warning_with
from numpy.testing import assert_allclose
from scipy.stats import norm

import krillfit
from krillfit.models.scotia_sea import SUBAREAS
from krillfit.projection.management import Plan, within_caps
from krillfit.reports.risk_sheets import _with_error

STRATEGIES = """
[[strategies]]
name = "caps"
total = 620000
shares = "stock"
caps = { 48.1 = 135000, "48.2" = "20%" }
displaced = "redistribute"

[[strategies]]
name = "lost"
total = 620000
shares = { "48.1" = 0.5, SOW = 0.3, SGE = { winter = 0.2 } }
timing = { summer = 0.25, winter = 0.75 }
caps = { "48.1" = { winter = 100000 } }
closed = ["SOW summer"]
displaced = "lost"

[[strategies]]
name = "units"
limits = "limits.csv"
units = "overlap.csv"

[[strategies]]
name = "greedy"
total = 100000
caps = { "48.1" = 30000 }
rule = "greedy.py"
"""
LIMITS = "unit,season,limit_t\nGS,winter,120000\nBS,Winter,60000\nBS,summer,6000\n"
OVERLAP = "unit,ssmu,share\nGS,APW,0.75\nGS,APBSW,0.25\nBS,APBSW,0.4\nBS,APBSE,0.6\n"
GREEDY = """
import jax.numpy as jnp

def rule(seen):
    return jnp.stack([0 * seen.opening, 3 * seen.opening])
"""
# A stock of 1,000 that does not grow, and is moved once by a lognormal error.
POND = """
import jax.numpy as jnp
from krillfit import Future, Model, Parameter

def step(p, data, stock, catch, noise):
    taken = jnp.minimum(catch, stock * jnp.exp(0.3 * noise["luck"]))
    after = stock * jnp.exp(0.3 * noise["luck"]) - taken
    return after, {"fish": after, "catch": taken}

def build(inputs):
    return Model(
        dynamics=lambda p, data: {"fish": p["N"] * jnp.ones((1, 2))},
        parameters=[Parameter("N", 1000, 10, 1e5, scale="log")],
        populations={"fish": ["pond"]},
        years=[2000, 2001],
        future=Future(step, lambda p, out: out["fish"][:, -1], "fish", {"luck": 1}),
    )
"""


@pytest.fixture(scope="module")
def past():
    return krillfit.simulate("smom-transport", params=EXPECTED / "smom-transport_params.csv")


@pytest.fixture(scope="module")
def projected(past, tmp_path_factory):
    folder = tmp_path_factory.mktemp("strategies")
    files = {
        "s.toml": STRATEGIES,
        "limits.csv": LIMITS,
        "overlap.csv": OVERLAP,
        "greedy.py": GREEDY,
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    settings = {"closure": 0, "sigma_growth": 0.1}
    options = {"trials": 20, "years": 4, "set": settings, "out": folder / "out"}
    krillfit.project(past, strategies=folder / "s.toml", **options)
    return krillfit.load(folder / "out")


def catches(result, strategy, column="mean"):
    table = result.tables["catches"].query("strategy == @strategy")
    return table.set_index(["area", "season", "year"])[column].sort_index()


def test_caps_hold_from_the_first_year_and_the_rest_is_redistributed(projected):
    assert list(projected.tables["catches"])[:6] == [
        "strategy",
        "area",
        "season",
        "year",
        "mean",
        "max",
    ]
    yearly = catches(projected, "caps", "max").groupby(["area", "year"]).sum()
    assert (yearly["48.1"] <= 135000).all() and (yearly["48.2"] <= 124000).all()
    assert_allclose(yearly["48.1"], 135000)
    assert_allclose(yearly[list(SUBAREAS)].groupby("year").sum(), 620000)


def test_catch_taken_and_catch_lost_make_the_total(projected):
    first = catches(projected, "lost")[:, :, 2007]
    expected = {("48.1", "summer"): 77500, ("48.1", "winter"): 1e5, ("SOW", "winter"): 139500}
    expected |= {("SOW", "summer"): 0, ("SGE", "summer"): 0, ("SGE", "winter"): 124000}
    assert first[list(expected)].to_dict() == pytest.approx(expected)
    summary = projected.tables["summary"].set_index("strategy").drop("greedy")
    assert summary.lost["lost"] == pytest.approx(132500 + 46500)
    assert_allclose(summary.catch + summary.lost, summary.level)


def test_limits_by_unit_reach_their_ssmus_in_their_own_seasons(projected):
    most = catches(projected, "units", "max").groupby(["area", "season"]).max().drop(list(SUBAREAS))
    assert most[most > 0].to_dict() == pytest.approx(
        {
            ("APW", "winter"): 90000,
            ("APBSW", "winter"): 30000 + 24000,
            ("APBSE", "winter"): 36000,
            ("APBSW", "summer"): 2400,
            ("APBSE", "summer"): 3600,
        }
    )


def test_a_rule_may_give_limits_by_season_but_cannot_pass_a_cap(projected):
    later = catches(projected, "greedy", "max")[:, :, 2009]
    assert not later[:, "summer"].any()
    assert 29999 < later["48.1", "winter"] <= 30000
    assert later[list(SUBAREAS)].sum() == pytest.approx(300000)
    assert {"s.toml", "limits.csv", "greedy.py"} <= {p.split("/")[-1] for p in projected.inputs}


@pytest.mark.parametrize("redistributes", [False, True])
def test_no_random_set_of_caps_is_passed(redistributes):
    random, capped_by = np.random.default_rng(3), jax.jit(within_caps)
    for _ in range(200):
        wanted = random.exponential(size=(2, 6)) * (random.random((2, 6)) < 0.8)
        covers, caps = 1.0 * (random.random((4, 2, 6)) < 0.35), random.exponential(2, 4).round()
        plan = Plan(*[0.0] * 5, covers, caps, np.zeros(4), redistributes)
        taken = np.asarray(capped_by(plan, wanted, 1.0))
        used = np.tensordot(covers, taken, 2)
        assert (used <= caps).all() and (taken >= 0).all() and not taken[wanted == 0].any()
        # Whatever falls short is under a cap that is full.
        is_stopped = np.tensordot(np.isclose(used, caps), covers, 1) > 0
        if redistributes:
            assert np.isclose(taken.sum(), wanted.sum()) or is_stopped[wanted > 0].all()
        else:
            assert_allclose(taken[~is_stopped], wanted[~is_stopped])
            assert (taken <= wanted).all()


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('total = 1\nshares = { "48.1" = 0.5, "48.2" = 0.4 }', "add up to 0.9"),
        ('total = 1\nshares = { "48.1" = 0.5, APW = 0.5 }', "overlap"),
        ('total = 1\ncaps = { "48.7" = 5 }', "caps: unknown area '48.7'"),
        ('total = 1\ncaps = { "48.1" = { spring = 5 } }', "unknown season 'spring'"),
        ('total = 1\ncaps = { "48.1" = -5 }', "caps.48.1"),
        ("total = 1\ntiming = { summer = 0.5 }", "add up to 0.5"),
        ('total = 1\nshares = "stok"', "unknown allocation 'stok'"),
        ('limits = "limits.csv"', "unknown unit 'GS'"),
        ('limits = "limits.csv"\nunits = "short.csv"', "shares of GS add up to 0.75"),
        ('limits = "limits.csv"\ntotal = 5', "use 'caps'"),
        ('shares = "stock"', "give 'x' a total"),
        ('total = 1\n[[strategies]]\nname = "x"', "'x' is taken"),
    ],
)
def test_a_faulty_strategy_gets_a_message(past, write, lines, words):
    write("limits.csv", LIMITS)
    write("short.csv", OVERLAP.replace("GS,APBSW,0.25\n", ""))
    with pytest.raises(krillfit.InputError, match=words):
        krillfit.project(past, strategies=write("s.toml", f'[[strategies]]\nname = "x"\n{lines}'))


@pytest.mark.parametrize(
    ("rows", "words"), [("", "has no rows"), ("APW,winter,#DIV/0!\nAPE,winter,5\n", "row 2")]
)
def test_a_faulty_table_of_limits_gets_a_message(past, write, rows, words):
    write("limits.csv", f"unit,season,limit_t\n{rows}")
    plan = write("s.toml", "[[strategies]]\nname = 'a'\nlimits = 'limits.csv'")
    with pytest.raises(krillfit.InputError, match=words):
        krillfit.project(past, strategies=plan)


def test_the_shipped_strategies_keep_their_labels_and_say_what_is_left_out(past, write, command):
    krillfit.save(past, "past")
    path = krillfit.init("ccamlr", "mine")
    status, output, _ = command(
        "project", "past", "--strategies", path, "--trials", 200, "--years", 2
    )
    result = krillfit.load("past/projection")
    assert status == 0 and warning_with(result, "UNVERIFIED") and warning_with(result, "INCOMPLETE")
    assert "0.000" not in output
    page = Path("past/projection/report.html").read_text(encoding="utf-8")
    assert "0 of 200 (under 0.019)" in page  # Wilson's limit, 3.84 / 203.84
    assert "random variation in the production of krill" in page
    assert catches(result, "2022 proposal")["48.1", :, 2007].sum() == pytest.approx(592989)


def test_the_largest_catch_is_the_quantile_worked_by_hand(write):
    # A year's catch C depletes the pond where 1 − C / (1000·exp(0.3 z)) < 0.75.
    pond = krillfit.simulate(write("pond.py", POND))
    result = krillfit.project(pond, model="pond.py", catch=40, years=1, trials=4000, risk=0.1)
    (row,) = result.tables["largest_catch"].itertuples()
    exact = 250 * np.exp(0.3 * norm.ppf(0.1))
    error = exact * 0.3 * np.sqrt(0.1 * 0.9 / 4000) / norm.pdf(norm.ppf(0.1))
    assert row.level == pytest.approx(exact, abs=3 * error) and row.limited_by == "fish[pond]"
    assert row.level_se == pytest.approx(error, rel=0.4)


def test_the_largest_catch_is_found_from_far_too_high_a_start(write):
    pond = krillfit.simulate(write("pond.py", POND))
    options = {"model": "pond.py", "years": 1, "trials": 2, "set": {"noise": False}}
    result = krillfit.project(pond, catch=1e8, risk=0.1, **options)
    assert result.tables["largest_catch"].level[0] == pytest.approx(250, rel=1e-6)


def test_noise_that_is_off_leaves_no_bias(past):
    def fans(**settings):
        options = {"catch": 1e6, "rule": "feedback", "trials": 2, "years": 12, "set": settings}
        return krillfit.project(past, **options).tables["fans"]["median"]

    quiet = dict.fromkeys(["sigma_BR", "cv[krill]", "cv[penguins]", "cv[seal_breeding]"], 0)
    assert_allclose(fans(noise=False, sigma_growth=0.5), fans(**quiet), rtol=1e-12)


def test_shocks_to_the_whole_stock_are_warned_of_and_shocks_to_production_do_not_pile_up(past):
    def run(**settings):
        return krillfit.project(past, catch=1e3, allocation=3, trials=100, years=12, set=settings)

    def log_range(result):
        last = result.tables["fans"].query("group == 'krill' and area == 'APPA'").iloc[12]
        return np.log(last.upper / last.lower)

    whole, production = run(sigma_growth=0.2), run(sigma_production=0.2)
    assert warning_with(whole, "sigma_growth multiplies the whole krill stock")
    assert not any(
        "sigma_growth" in text for text in [*production.warnings, *run().record["omissions"]]
    )
    assert 0.05 < log_range(production) < log_range(whole) / 2


def test_a_robustness_test_leaves_smoms_capacities_as_they_were_fitted(past):
    def krill(**changes):
        result = krillfit.project(
            past,
            catch=0,
            allocation=3,
            trials=2,
            years=200,
            set={"noise": False, "Sjuv": 0.01} | changes,
        )
        return result.tables["fans"].query("group == 'krill' and area == 'APPA'")["median"].iloc[-1]

    # With hardly any young the predators die out, so krill ends at K whatever r is.
    capacity = past.tables["derived"].set_index("name").estimate["K[APPA]"]
    assert krill(r=0.9, S=0.5, phi=0) == pytest.approx(capacity, rel=1e-6)
    assert krill(K="50%", S=0.5, phi=0) == pytest.approx(capacity / 2, rel=1e-6)


def test_a_timing_or_a_setting_that_would_mislead_is_refused(write):
    twice = POND.replace('{"luck": 1}', '{"luck": 1}, ["early", "late"], [1, 1]')
    with pytest.raises(krillfit.InputError, match="add up to 1"):
        krillfit.project(krillfit.simulate(write("twice.py", twice)), model="twice.py", catch=1)
    pond = krillfit.simulate(write("pond.py", POND))
    plan = write("s.toml", "[[strategies]]\nname = 'a'\ntotal = 1")
    with pytest.raises(krillfit.InputError, match="would not act"):
        krillfit.project(pond, model="pond.py", strategies=plan, set={"reassess": 2})


def test_each_member_has_its_own_row_of_the_decision_table(write):
    write("pond.py", POND)
    rows = "group,area,year,value,sigma\nfish,pond,2000,1000,0.2\n"
    write("counts.csv", rows)
    text = (
        "model = 'pond.py'\nobservations = ['counts.csv']\n[reference_set.factors]\nN = [300, 900]"
    )
    members = krillfit.reference_set(write("fit.toml", text), profile=False)
    options = {"model": "pond.py", "years": 1, "trials": 4, "set": {"noise": False}}
    table = krillfit.project(members, catch=100, out="out", **options).tables["decisions"]
    assert table.highest_risk.tolist() == [1, 0]  # a third of the pond, and a ninth
    assert "The decision table" in Path("out/report.html").read_text(encoding="utf-8")


def test_draws_from_the_hessian_spread_as_the_standard_error(write):
    counts = {"group": "fish", "area": "pond", "year": [2000], "value": 1000, "sigma": 0.2}
    fit = krillfit.fit(write("pond.py", POND), observations=pd.DataFrame(counts), profile=False)
    with pytest.raises(krillfit.InputError, match="--model"):
        krillfit.project(fit, catch=1)
    fans = krillfit.project(fit, model="pond.py", catch=1, years=1, hessian=True).tables["fans"]
    assert np.log(fans.upper[0] / fans.lower[0]) == pytest.approx(2 * 1.645 * 0.2, rel=0.1)


def test_a_fault_in_a_step_is_named_by_its_line(write):
    pond = krillfit.simulate(write("pond.py", POND.replace("- taken\n", "- tken\n")))
    with pytest.raises(krillfit.InputError, match=r"pond\.py, line 7: NameError"):
        krillfit.project(pond, model="pond.py", catch=1)


def test_albacore_is_projected_as_plain_numpy_would():
    fit = krillfit.fit("example-albacore", profile=False, starts=1)
    p, last = fit.record["values"], fit.tables["effects"].iloc[-1]

    def plain(noise):
        biomass = p["K"] * np.exp(last.estimate + last.se_conditional * noise[0])
        for draws in noise[1:]:
            stock = biomass * (1 + p["r"] * (1 - biomass / p["K"]))
            biomass = np.maximum(stock - 15, 0.1 * stock) * np.exp(p["sigma_p"] * draws)
        return biomass

    def final(**options):
        fans = krillfit.project(fit, catch=15, years=10, **options).tables["fans"]
        return fans.query("strategy != 'unfished'").iloc[-1]

    assert final(trials=2, set={"noise": False})["median"] == pytest.approx(
        plain(np.zeros(11)), rel=1e-9
    )
    sample, found = plain(np.random.default_rng(1).normal(size=(11, 200_000))), final()
    for name, level in {"lower": 0.05, "median": 0.5, "upper": 0.95}.items():
        error = np.sqrt(level * (1 - level) / 1000)
        assert np.mean(sample < found[name]) == pytest.approx(level, abs=3 * error)


def test_a_small_risk_is_not_shown_as_zero():
    table = pd.DataFrame({"risk": [0.00011, 0.25], "se": [0.00005, 0.01], "trials": 1000})
    shown = [text.split() for text in _with_error(table, "risk", "se")]
    assert shown == [["0.00011", "±", "0.00005"], ["0.250", "±", "0.010"]]
