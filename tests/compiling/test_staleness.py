"""Compiled code and saved work are used again only if they compute the same."""

import importlib
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import FAULTS, by_name, warning_with
from pytest import approx

import krillfit
from krillfit.fitting import reference_sets
from krillfit.storage.folder import JOURNAL

QUICK = {"starts": 1, "profile": False}
SEALS, TOML = ((FAULTS / name).read_text() for name in ("seals.py", "seals.toml"))
HELPED = "import helper\n" + SEALS.replace("growth = ", "growth = helper.F * ")
R = 0.18747  # growth is proportional to r, so a factor on it divides the estimate


@pytest.fixture(autouse=True)
def files(write, monkeypatch):
    shutil.copytree(FAULTS, ".", dirs_exist_ok=True)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    sys.modules.pop("helper", None)


def rate(fit="seals.toml"):
    return krillfit.fit(fit, **QUICK).estimates.estimate[0]


def test_a_helper_that_is_edited_set_or_reloaded(write, monkeypatch):
    write("seals.py", HELPED)
    for factor in (1, 2):
        write("helper.py", f"F = {factor}")
        assert rate() == approx(R / factor, rel=1e-3)
    monkeypatch.syspath_prepend(".")
    helper = importlib.import_module("helper")
    helper.F = 4
    assert rate() == approx(R / 4, rel=1e-3)
    with pytest.raises(krillfit.InputError, match="other numbers on a worker"):
        fit = krillfit.fit("seals.toml", **QUICK)
        krillfit.diagnose(fit, "self-test", replicates=2, workers=2, model="seals.py")
    write("helper.py", "F = 5")
    assert rate() == approx(R / 5, rel=1e-3)
    assert importlib.reload(helper).F == 5


def test_a_loop_body_in_a_module_elsewhere(write, monkeypatch):
    write("far/helper.py", "F = 1\ndef body(total, _):\n    return total + F, total\n")
    monkeypatch.syspath_prepend("far")
    write("seals.py", HELPED.replace("helper.F", "jax.lax.scan(helper.body, 0.0, length=1)[0]"))
    for factor in (1, 2):
        importlib.import_module("helper").F = factor
        assert rate() == approx(R / factor, rel=1e-3)


def test_a_setting_that_build_keeps_in_a_global(write):
    source = SEALS.replace('numbers / p["K"])', '(numbers / p["K"]) ** KEPT["z"])')
    source = source.replace(
        "    years = ", '    KEPT["z"] = inputs.setting("z", 1.0)\n    years = '
    )
    write("seals.py", "KEPT = {}\n" + source)
    write("seals.toml", TOML + "[reference_set.factors]\nz = [1.0, 2.39]\n")
    members = krillfit.reference_set("seals.toml", **QUICK).tables["members"]
    assert list(members.r) == approx([0.187, 0.142], abs=1e-3)


def test_one_entry_of_a_long_nested_array(write):
    source = SEALS.replace("growth = ", 'growth = data["more"]["f"][1000] * ').replace(
        "data={", 'data={"more": {"f": jnp.ones(2000).at[1000].set(inputs.setting("f", 1.0))}, '
    )
    write("seals.py", source)
    rates = [
        krillfit.fit("seals.toml", set={"f": f}, **QUICK).estimates.estimate[0] for f in (1, 2)
    ]
    assert rates == approx([R, R / 2], rel=1e-3)


def test_the_same_model_is_not_compiled_again(caplog):
    rate()
    with jax.log_compiles():
        assert rate() == approx(R, rel=1e-3)
    assert not [r for r in caplog.records if "Compiling jit(push)" in r.getMessage()]


def test_a_rule_that_reads_a_variable_or_a_helper(write):
    past = krillfit.simulate("smom-local")

    def last_catch(rule):
        options = {"catch": [1000, 0], "trials": 2, "years": 2, "allocation": "stock"}
        return krillfit.project(past, rule=rule, **options).tables["summary"].catch.max() * 2 - 1000

    def rule(seen):
        return seen.opening * share

    write("rule.py", "import helper\ndef rule(seen):\n    return seen.opening * helper.F")
    for share in (1.0, 0.1):
        write("helper.py", f"F = {share}")
        assert [last_catch(rule), last_catch("rule.py")] == approx([1000 * share] * 2)


def test_helpers_are_stored_and_compared(write, command):
    write("mine/seals.py", HELPED.replace("import helper", "from tools import helper"))
    write("mine/tools/helper.py", "from .numbers import F")
    write("mine/tools/numbers.py", "F = 2")
    write("mine.toml", TOML.replace("seals.py", "mine/seals.py"))
    assert command("fit", "mine.toml", "--starts", 1, "--no-profile", "--out", "out")[0] == 0
    assert command("profile", "out", "r", "--points", 4, "--model", "mine/seals.py")[0] == 0
    write("mine/tools/numbers.py", "F = 1 / 0")
    assert "numbers.py is not the model" in command("profile", "out", "--model", "mine/seals.py")[2]
    assert "numbers.py, line 1: ZeroDivisionError" in command("fit", "mine.toml")[2]
    assert rate("out/inputs/fit.toml") == approx(R / 2, rel=1e-3)


@pytest.mark.parametrize(
    "factor",
    ["import helper\nF = helper.F", "import pathlib\nexec(pathlib.Path('helper.py').read_text())"],
)
def test_a_resumed_set_does_not_mix_two_versions(write, monkeypatch, factor):
    write("seals.py", factor + "\n" + SEALS.replace("growth = ", "growth = F * "))
    write("seals.toml", TOML + "reference_set.factors.N1990 = [400, 401, 402]")
    write("helper.py", "F = 1")
    fit_member = reference_sets.fit_member

    def interrupted(context, member):
        if member.number == 3:
            raise KeyboardInterrupt
        return fit_member(context, member)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(reference_sets, "fit_member", interrupted)
        krillfit.reference_set("seals.toml", out="set", **QUICK)
    assert len(list(Path("set", JOURNAL).iterdir())) == 2
    write("helper.py", "F = 2")
    members = krillfit.reference_set("seals.toml", out="set", **QUICK).tables["members"]
    assert list(members.r) == approx([0.097] * 3, abs=1e-3)


def test_a_new_run_moves_the_old_projection_aside(command):
    project = ("project", "out", "--catch", 1000, "--allocation", 3, "--trials", 2, "--years", 1)
    command("simulate", "smom-local", "--out", "out")
    assert command(*project)[0] == 0
    command("simulate", "smom-local", "--out", "out")
    kept = krillfit.load("out/projection").record
    command("simulate", "smom-local", "--set", "r=0.5", "--out", "out")
    (moved,) = Path("out").glob("*projection*")
    assert moved.name.startswith("earlier-") and krillfit.load(moved).record == kept


def test_a_refit_of_a_set_keeps_its_members_numbers(write):
    factors = "[reference_set.factors]\nx.a = { K = 4000 }\nx.b = { K = 5000 }\nN1990 = [400, 450]"
    first = krillfit.reference_set(write("set.toml", TOML + factors), out="set", **QUICK)
    assert list(first.tables["members"].N1990) == [400, 450, 400, 450]
    stored = Path("set/inputs/fit.toml")
    lines = stored.read_text()
    as_released = (
        lines[: lines.index("order = [")] + lines[lines.index("]", lines.index("order = [")) + 1 :]
    )
    for text in (lines, as_released):
        stored.write_text(text)
        assert (
            list(krillfit.reference_set(stored, **QUICK).tables["members"].N1990) == [400, 450] * 2
        )


def test_a_table_named_again_keeps_its_options(write):
    toml, file = "2_options_dropped.toml", "2_catch_thousands.csv"
    scaled = krillfit.fit(toml, **QUICK).nll
    assert krillfit.fit(toml, set={"catch": file}, **QUICK).nll == scaled
    assert krillfit.reference_set(toml, **QUICK).tables["members"].nll.item() == scaled

    write("other.csv", Path(file).read_text() + "\n")
    bare = krillfit.fit(toml, set={"catch": "other.csv"}, **QUICK)
    assert bare.nll != scaled and warning_with(bare, "other.csv", "without the options", "scale")
    options = {"file": "other.csv", "scale": {"island": 1000}}
    assert krillfit.fit(toml, set={"catch": options}, **QUICK).nll == scaled
    levels = '["other.csv", { file = "other.csv", scale = { island = 1000 } }]'
    write(toml, Path(toml).read_text().replace(f'["{file}"]', levels))
    both = krillfit.reference_set(toml, out="set", **QUICK)
    assert list(both.tables["members"].nll) == [bare.nll, scaled]
    assert warning_with(both, "other.csv", "without the options")
    assert list(krillfit.reference_set("set/inputs", **QUICK).tables["members"].nll) == [
        bare.nll,
        scaled,
    ]


def test_observations_named_again_keep_their_options(write):
    write("mine.toml", TOML.replace('["counts.csv"]', '[{ file = "counts.csv", scale.value = 2 }]'))
    assert krillfit.simulate("mine.toml", observations="counts.csv").residuals.value[0] == 1040
    assert warning_with(krillfit.simulate("mine.toml", observations="3_sd_percent.csv"), "scale")


def test_the_areas_of_a_models_region(write):
    result = krillfit.fit("4_region.py", observations="4_region.csv", starts=1)
    assert result.estimates.estimate[0] == approx(100) and not result.warnings
    write("4_region.py", Path("4_region.py").read_text().replace('"B"]', '"c"]'))
    assert warning_with(krillfit.simulate("4_region.py"), "region north lists c")


def test_a_quantity_that_changes_in_steps_has_no_standard_error():
    row = by_name(krillfit.fit("6_step.toml", **QUICK).tables["derived"]).loc["years_over_3500"]
    assert np.isnan(row.se) and "changes in steps" in row.note


def test_one_parameter_under_two_spellings():
    with pytest.raises(krillfit.InputError, match="N1990 and x both set"):
        krillfit.reference_set("7_two_spellings.toml")
    twice = krillfit.simulate("seals.toml", set={"N1990": 400, "n1990": 300})
    assert warning_with(twice, "N1990 has no effect")


@pytest.mark.parametrize("path", [r"C:\Users\me\counts.csv", r"data\nlt.txt", r"data\tables"])
def test_a_windows_path_in_double_quotation_marks(write, path):
    with pytest.raises(krillfit.InputError, match="backslash"):
        krillfit.fit(write("mine.toml", f'model = "seals.py"\nobservations = ["{path}"]'))


def test_values_and_tables_that_have_no_effect():
    seasons = {"S_summer[seals]": 0.9, "S_winter[seals]": 0.95}
    assert warning_with(
        krillfit.simulate(set={"S[seals]": 0.8, **seasons}), "No effect", "S[seals]"
    )
    assert not [text for text in krillfit.simulate(set=seasons).warnings if "No effect" in text]
    unread = krillfit.simulate(krillfit.init("smom-local", "mine").with_name("fit.toml"))
    assert not [text for text in unread.warnings if "does not read" in text]
    toml = krillfit.init("smom", "other")
    toml.write_text(toml.read_text().replace("[tables]", '[tables]\nsst = "../mine/sst_c.csv"'))
    assert warning_with(krillfit.simulate(toml), "does not read the table sst")


def test_a_date_for_a_year_is_refused_at_once():
    with pytest.raises(krillfit.InputError, match="final_year is 20201231"):
        krillfit.fit("seals.toml", set={"final_year": 20201231})
