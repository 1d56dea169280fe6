"""What the user gave is used or named, and no figure is given that its method cannot support."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
import pytest
from helpers import MODELS, counts, curve_model, warning_with
from pytest import approx

import krillfit
from krillfit import InputError
from krillfit.compiling.xla_flags import add_loop_options
from krillfit.core.errors import ExportWarning
from krillfit.core.workers import Workers
from krillfit.fitting.opening import open_fit
from krillfit.models import monitoring
from krillfit.projection import trial_runs
from krillfit.reports import canvas, fonts
from krillfit.storage import paper_folder
from krillfit.storage.posterior_file import posterior_file

POND = MODELS / "pond.py"
ONE_YEAR = {"model": POND, "years": 1, "trials": 10}


@pytest.fixture(scope="module")
def pond():
    return krillfit.simulate(POND)


def strategies(write, *entries):
    return write("s.toml", "".join(f"[[strategies]]\n{entry}\n" for entry in entries))


def test_a_risk_needs_enough_trials(pond):
    options = ONE_YEAR | {"catch": 100, "trials": 100}
    with pytest.raises(InputError, match=r"100 trials cannot show .* 0\.001.*--trials 10000"):
        krillfit.project(pond, risk=0.001, **options)
    assert warning_with(krillfit.project(pond, risk=0.02, **options), "only 2 of 100", "0.03")
    assert "trials" not in " ".join(krillfit.project(pond, risk=0.1, **options).warnings)


def test_too_long_a_ladder_is_refused_before_any_run(pond, write, monkeypatch):
    monkeypatch.setattr(trial_runs, "run_batch", lambda *_: pytest.fail("a batch was run"))
    file = strategies(write, *(f"name = 's{i}'\ntotal = {50 + i}" for i in range(50)))
    with pytest.raises(InputError, match="5,000,100 runs"):
        krillfit.project(pond, strategies=file, risk=0.1, **ONE_YEAR | {"trials": 14_286})


def test_a_repeated_option_is_named(pond, write, command):
    krillfit.save(pond, "out")
    status, _, errors = command("report", "out", "--out", "a", "--tables", "csv", "--tables=latex")
    assert (status, errors) == (0, "Warning: --tables is given 2 times. Only the last counts.\n")


def test_each_plausible_entry_counts_and_may_be_of_a_derived_value(write):
    entries = [
        "of = 'fish'\nupper = 500\nsource = 'Smith 2001'",
        "of = 'fish'\nupper = 800\nsource = 'Jones 2010'",
        "of = 'growth'\nupper = 0.5",
    ]
    toml = f"model = '{POND.as_posix()}'\nderived.growth = 'fish[pond,2001]/fish[pond,2000]'\n"
    run = krillfit.simulate(
        write("fit.toml", toml + "".join(f"[[plausible]]\n{e}\n" for e in entries))
    )
    assert warning_with(run, "at most 500 (Smith 2001)") and warning_with(run, "800 (Jones 2010)")
    assert warning_with(run, "growth should be at most 0.5", "reaches 1 ")


def test_names_and_sources_reach_the_paper(pond, write, monkeypatch):
    monkeypatch.setattr(fonts, "_has_letter", lambda letter: ord(letter) < 0x3000)
    entries = ["name = '_base'\nsource = 'CM 51-07'", "name = '現状維持'", "name = '«Дрейк»'"]
    file = strategies(write, *(f"{entry}\ntotal = 50" for entry in entries))
    result = krillfit.project(pond, strategies=file, **ONE_YEAR)
    with pytest.warns(ExportWarning, match="font .* 現状維持"):
        paths = krillfit.report(result, out="paper", figures="svg", tables="latex")
    assert "<!-- _base -->" in paths[0].read_text(encoding="utf-8")
    tables = [path.read_text() for path in paths if path.suffix == ".tex"]
    assert any("CM 51-07" in text for text in tables)
    for text in (text for text in tables if "CYRD" in text):
        assert "[T2A,T1]{fontenc}" in text and r"{\fontencoding{T2A}\selectfont{\CYRD}" in text


def test_the_files_of_other_results_are_moved_aside(write):
    paper_folder.write(Path("paper"), {"a.txt": b"fit", "b.txt": b"fit"}, "fit m")
    with pytest.warns(ExportWarning, match="earlier-1"):
        paper_folder.write(Path("paper"), {"a.txt": b"future"}, "projection m")
    texts = {path.as_posix(): path.read_text() for path in Path("paper").rglob("*.txt")}
    assert texts == {
        "paper/a.txt": "future",
        "paper/earlier-1/a.txt": "fit",
        "paper/earlier-1/b.txt": "fit",
    }


@pytest.mark.parametrize("renames", range(5))
def test_a_paper_can_be_written_again_after_a_kill(write, monkeypatch, renames):
    folder, replace, done = Path("paper"), Path.replace, []
    paper_folder.write(folder, {"a.txt": b"0", "old.txt": b"0"}, "fit m")

    def until_killed(path, target):
        if len(done) == renames:
            write("paper/.a.txt.123.draft", "half")
            raise KeyboardInterrupt
        done.append(replace(path, target))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", until_killed)
        paper_folder.write(folder, {"a.txt": b"1", "b.txt": b"1"}, "fit m")
    paper_folder.write(folder, {"a.txt": b"2", "b.txt": b"2"}, "fit m")
    assert {path.name for path in folder.iterdir()} == {"a.txt", "b.txt", ".krillfit-paper.json"}


def test_a_source_that_is_replaced_while_it_is_projected(pond, write):
    krillfit.save(pond, "out")
    other = krillfit.simulate(POND, set={"N": 50})

    def rule(seen):
        record = Path("out/fit.json")
        record.write_text(record.read_text().replace(pond.record["fit_id"], other.record["fit_id"]))
        return seen.opening

    assert warning_with(krillfit.project("out", catch=9, rule=rule, **ONE_YEAR), "were replaced")


def test_a_negative_stock_is_refused(write):
    model = write(
        "m.py", POND.read_text(encoding="utf-8").replace("jnp.minimum(catch, stock)", "catch")
    )
    with pytest.raises(InputError, match="negative population, in year 1"):
        krillfit.project(krillfit.simulate(model), catch=5000, **ONE_YEAR | {"model": model})


GROWTH = """
import jax.numpy as jnp
from krillfit import *
def step(p, data, n, catch, noise):
    after = (n - catch) * jnp.exp(p["r"] * data["sst"])
    return after, {"n": after, "catch": catch}
def future(inputs, years):
    own = {"sst": inputs.setting("sst", 1.0)}
    return Future(step, lambda p, out: out["n"][:, -1], "n", data=own)
def build(inputs):
    inputs.setting("tonnes_a_year", 100)
    def dynamics(p, _):
        path = jnp.append(1, jnp.cumprod(jnp.exp(p.by_year("r"))[:-1]))
        return {"n": jnp.outer(jnp.ones(2), path)}
    return Model(dynamics=dynamics, parameters=[Parameter("r", 0.02, -1, 1)],
                 populations={"n": ["APW", "bay"]}, years=range(2001, 2006),
                 regions={"mine": ["APW", "bay"]}, future=future)
"""


def unfished_growth(write, entry, **changes):
    """In each year of a projection; and that projection."""
    write("m.py", GROWTH)
    write("ice.csv", "year,value\n2000,1\n2001,2\n2002,0\n2003,-1\n2004,3\n2005,-4")
    toml = "model = 'm.py'\ntables.ice = 'ice.csv'\n" if "ice" in entry else "model = 'm.py'\n"
    run = krillfit.simulate(
        write("f.toml", f"{toml}[[varying]]\nparameter = 'r'\n{entry}"), set=changes
    )
    result = krillfit.project(run, catch=0.01, years=3, trials=2, model="m.py", set={"sst": 1})
    sizes = result.tables["fans"].query("strategy == 'unfished' and area == 'bay'")["median"]
    return list(np.diff(np.log(sizes))), result


@pytest.mark.parametrize(("lag", "shifts"), [(0, [-0.4, 0, 0]), (1, [0.2, -0.5, 0])])
def test_the_known_covariate_drives_the_first_steps(write, lag, shifts):
    growth, _ = unfished_growth(write, f"covariate = 'ice'\nlag = {lag}", r_slope=0.1)
    assert growth == approx(0.02 + np.array(shifts))


def test_a_block_that_ends_early_and_a_models_own_names(write):
    changes = {"r_shift[2003]": -0.3, "tonnes_a_year": 620_000}
    growth, result = unfished_growth(write, "blocks = [2003]\nyears = [2001, 2004]", **changes)
    assert growth == approx([0.02] * 3) and warning_with(result, "only until 2004", "base value")
    assert "mine" in set(result.tables["risk"].area)


def test_the_feedback_rule_watches_all_penguins():
    stocks = [("adelie", "APW"), ("gentoo", "APW"), ("seals", "APE")]
    covered = monitoring.monitored(
        ["APW", "APE"], stocks, lambda group: group if group == "seals" else "penguins"
    )
    first, now = jnp.array([100.0, 300, 5]), jnp.array([10.0, 450, 5])
    data = {"monitored": covered, "index_cv": jnp.zeros(3)}
    seen = monitoring.survey(data, jnp.zeros(6), first, jnp.ones(2), now / first, jnp.ones(3))
    assert list(seen["penguins"]) == approx([460 / 400, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("setting", "tail", "words"),
    [
        ("krill_catch_split = [2011, 2015]", "", "not a list"),
        ("x = 620,000", "", "no comma"),
        ("", "[varying]\nparameter = 'r'\nblocks = 5", r"as in \[\[varying\]\]"),
        ("", "[[varying]]\nparameter = 'r'\nblocks = 5\nyears = 1990", "a first and a last year"),
        ("", "[[varying]]\nparameter = 'r'\ncovariate = 'ice.csv'", "name of a table"),
        ("", f"[[varying]]\nparameter = 'r'\ncovariate = 'sst'\nlag = {10**18}", "lag: .* 3000"),
    ],
)
def test_a_mistake_in_the_toml_is_named(write, setting, tail, words):
    toml = krillfit.init("smom-local", "mine")
    toml.write_text(toml.read_text().replace("[settings]", f"[settings]\n{setting}") + f"\n{tail}")
    with pytest.raises(InputError, match=words):
        open_fit(toml)


def test_too_many_dense_effects_are_refused_before_their_pattern_is_stored():
    from krillfit.inference.effects.colouring import find_pattern

    is_linked, calls = np.arange(20_000) % 5 == 0, []

    def multiply(directions):
        calls.append(len(directions))
        return directions + np.outer(directions @ is_linked, is_linked)

    with pytest.raises(InputError, match="over the limit of 3,000"):
        find_pattern(multiply, len(is_linked))
    assert sum(calls) < 3500


def test_a_rule_for_reverse_mode_alone_is_explained(write):
    rule = (
        "import jax\nf = jax.custom_vjp(lambda x: x)\nf.defvjp(lambda x: (x, 0), lambda _, g: (g,))"
    )
    model = write("m.py", rule + curve_model("f(p['a'])", "'a', 1, -9, 9"))
    with pytest.raises(InputError, match=r"custom_vjp.*custom_jvp"):
        krillfit.fit(model, observations=counts())


def test_parameters_named_as_the_axes_of_a_posterior(write):
    import xarray

    draws = dict.fromkeys(["chain", "draw"], np.arange(6.0).reshape(2, 3))
    statistics = {"lp": np.zeros((2, 3))}
    write("p.nc", posterior_file(draws, statistics, np.zeros((2, 3, 1)), np.arange(1), {}))
    with xarray.open_dataset("p.nc", group="posterior") as posterior:
        assert posterior.draw_parameter.values.tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("limits", "labels"),
    [
        ((0, 6e7), {"0", "60M"}),
        ((1e6 + 1, 1e6 + 3), {"1.000001M", "1.000003M"}),
        ((0, 2e-7), {"2e−07"}),
    ],
)
def test_a_tick_has_its_whole_value(limits, labels):
    with canvas.house_style():
        (axes,) = canvas.Panels([""], "", "").axes
        axes.set_ylim(*limits)
        assert labels <= set(axes.yaxis.get_major_formatter().format_ticks(axes.get_yticks()))


def test_overlapping_reports_leave_the_users_style():
    before, entered, may_leave = mpl.rcParams["font.size"], threading.Event(), threading.Event()

    def second():
        with canvas.house_style():
            entered.set()
            may_leave.wait()

    with canvas.house_style():
        (thread := threading.Thread(target=second)).start()
        entered.wait(0.2)
    may_leave.set()
    thread.join()
    assert mpl.rcParams["font.size"] == before


def test_xla_flags_may_name_a_file(write, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", write("flags.txt", "--xla_cpu_enable_fast_math=false\n"))
    add_loop_options()
    assert os.environ["XLA_FLAGS"].split()[0] == "--xla_cpu_enable_fast_math=false"
    assert "byte_threshold" in os.environ["XLA_FLAGS"]


def test_workers_use_one_blas_thread_and_share_a_gpu():
    def job(*_):
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info

        threads = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
        return threads, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]

    assert list(Workers(2).in_order(job, None, [1, 2])) == [({1}, "false")] * 2


def test_two_derivative_rules_have_two_digests():
    script = """import jax, krillfit
from krillfit.compiling.program import Program
def digest(slope):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, t: (x[0], slope * t[0]))
    return Program(f, 1.0, is_foreign=True).digest
assert digest(1.0) == digest(1.0) != digest(2.0)"""
    environment = os.environ | {"JAX_CUSTOM_JVP3": "1"}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
