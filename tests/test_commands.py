"""The commands, run as the docs describe them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import EXPECTED, LINE, ROOT, counts, curve_model

import krillfit


def test_the_example_in_the_docs(write, command):
    page = (ROOT / "docs" / "own-model.md").read_text(encoding="utf-8")
    for name, content in re.findall(
        r"^`(\S+)`[^\n]*:\n\n```\w+\n(.*?)```", page, re.DOTALL | re.MULTILINE
    ):
        write(name, content)
    lines = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines()
    assert [command(*shlex.split(line)[1:])[0] for line in lines] == [0, 0]
    result = krillfit.load("results/seals")
    assert result.nll < 1 and set(result.tables["profiles"].name) == {
        "r",
        "K",
        "N1990",
        "recovery",
        "msy",
    }


def test_init_then_simulate(write, command):
    assert command("init", "smom", "mine")[0] == 0
    status, output, _ = command(
        "simulate", "mine/fit.toml", "--params", EXPECTED / "smom_params.csv"
    )
    assert status == 0 and "70.037172" in output
    assert list(pd.read_csv("results/mine/trajectories.csv"))[:4] == [
        "group",
        "area",
        "year",
        "value",
    ]
    write("mine/calendar.csv", "edited")
    assert (
        command("init", "smom", "mine")[0] == 2
        and Path("mine/calendar.csv").read_text() == "edited"
    )


def test_set_outranks_params_and_names_are_forgiving(write):
    changes = {"H[Seal]": "0.3", "N1970[fish, 3]": 5e8, "R[penguins,*]": 0.01}
    values = krillfit.simulate("smom", params=EXPECTED / "smom_params.csv", set=changes).record[
        "values"
    ]
    names = ["h[seals]", "h[whales]", "N1970[APDPW]", "R[penguins,north]", "R[whales]"]
    assert [values[name] for name in names] == [0.3, 0.8, 5e8, 0.01, 0.056]


def test_list(command):
    assert all(
        name in command("list")[1] for name in ("smom-extended", "smom-transport", "h[seals]")
    )
    assert re.search(r"S\[seals\] +0.92 +fixed.*published", command("list", "smom")[1])


def test_a_fit_that_does_not_converge_is_written_with_status_1(write, command):
    write("model.py", curve_model("1 - p['a'] ** 2", "'a', 0, -2, 2"))
    write("one.csv", counts([2000], [1.0], [1.0]).to_csv())
    status, output, _ = command(
        "fit", "model.py", "--observations", "one.csv", "--starts", 1, "--no-profile"
    )
    assert status == 1 and "NOT CONVERGED" in output
    assert "Do not use" in Path("results/model/report.html").read_text(encoding="utf-8")


def test_help_imports_nothing_heavy():
    code = "import sys, krillfit.cli; sys.exit(bool({'jax', 'pandas', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", krillfit.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(krillfit, name).__doc__
    assert f"::: krillfit.{name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def test_a_tie_holds_in_a_simulation_from_stored_values(write):
    toml = write("tied.toml", f"model = '{LINE}'\nparameters.'r[west]'.tie = 'r[east]'")
    krillfit.fit(toml, observations=counts(), profile=False, out="out")
    values = krillfit.simulate(toml, params="out", set={"r[east]": 0.3}).record["values"]
    assert values["r[west]"] == 0.3
