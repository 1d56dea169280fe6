"""What Windows does, by simulation: held files, cp1252, and Excel's reading of a CSV."""

import codecs
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import LINE, counts

import krillfit
from krillfit.core.wording import LEGIBLY


@pytest.fixture(scope="module")
def results():
    return [krillfit.fit(LINE, observations=counts(sigma=s), profile=False) for s in (0.1, 0.3)]


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize("opened_late", [False, True])
@pytest.mark.parametrize("name", ["estimates.csv", "trajectories.csv", "fit.json"])
def test_a_file_that_excel_holds(write, results, monkeypatch, name, opened_late):
    krillfit.save(results[0], "out")
    before = contents()

    def guarded(move):
        def attempt(source, target):
            if Path("out", name) in (source, target) and not (opened_late and source == target):
                raise PermissionError(13, "The file is being used by another process")
            move(source, target)

        return attempt

    for function in ("replace", "rename"):
        monkeypatch.setattr(os, function, guarded(getattr(os, function)))
    with pytest.raises(krillfit.InputError, match=f"{name} cannot be replaced.*Excel"):
        krillfit.save(results[1], "out")
    assert contents() == before


@pytest.mark.parametrize("moves", range(0, 56, 3))
def test_a_kill_never_leaves_old_and_new_tables_together(write, results, monkeypatch, moves):
    monkeypatch.setattr("krillfit.reports.page.render", lambda *_: "")
    krillfit.save(results[0], "out")
    done = []

    def dying(move):
        def attempt(source, target):
            if source != target and len(done) == moves:
                shutil.copytree("out", "killed")
            done.extend([move(source, target)] if source != target else [])

        return attempt

    with monkeypatch.context() as patch:
        for function in ("replace", "rename"):
            patch.setattr(os, function, dying(getattr(os, function)))
        krillfit.save(results[1], "out")
    folder = Path("killed" if moves < len(done) else "out")
    shown = {fit_id for path in folder.glob("*.csv") for fit_id in pd.read_csv(path).fit_id}
    assert shown <= {krillfit.load(folder).record["fit_id"]}
    krillfit.save(results[0], folder)
    assert krillfit.load(folder).record == results[0].record


def test_printing_under_cp1252(write, results, monkeypatch):
    screen = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", screen)
        print(results[0], flush=True)
    assert b"-lnL = " in screen.buffer.getvalue()
    command = [sys.executable, "-m", "krillfit", "simulate", "--set", "S[seals]=0.85"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert b"-lnL" in output and b"Leslie check" in output and b"?" not in output
    assert "ν ≥ 1".encode("cp1252", LEGIBLY) == b"nu >= 1"


def test_only_a_table_that_needs_it_has_a_byte_order_mark(write):
    krillfit.fit(LINE, observations=counts(series="Bouvetøya"), profile=False, out="out")
    marked = [p for p in Path("out").glob("*.csv") if p.read_bytes().startswith(codecs.BOM_UTF8)]
    assert {path.name for path in marked} == {"residuals.csv", "parameters.csv"}
    assert all(p.read_bytes().isascii() for p in set(Path("out").glob("*.csv")) - set(marked))
    assert pd.read_csv("out/residuals.csv").columns[0] == "group"
    if shutil.which("Rscript"):
        script = 'cat(names(read.csv("out/residuals.csv"))[1])'
        environment = os.environ | {"LC_ALL": "C.UTF-8"}
        assert subprocess.check_output(["Rscript", "-e", script], env=environment) == b"group"
