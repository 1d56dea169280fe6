"""The results folder: whole, movable, and never at the cost of anything else."""

import errno
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import LINE, counts

import krillfit
from krillfit.storage import folder


@pytest.fixture(scope="module")
def first():
    return krillfit.fit(LINE, observations=counts())


@pytest.fixture(scope="module")
def second():
    return krillfit.fit(LINE, observations=counts(sigma=0.3), profile=False)


def store(result, place="out"):
    with folder.reserved(Path(place)):
        folder.write(Path(place), result, "report")


def assert_same(loaded, result):
    assert (loaded.record, loaded.inputs, list(loaded.tables)) == (
        result.record,
        result.inputs,
        list(result.tables),
    )
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(
            loaded.tables[name], table, check_exact=True, check_dtype=False, check_index_type=False
        )


def test_results_come_back_exactly_after_a_move(write, first):
    krillfit.save(first, "out")
    shutil.move("out", "mailed")
    assert_same(krillfit.load("mailed"), first)
    assert krillfit.fit("mailed/inputs/fit.toml", profile=False).nll == pytest.approx(first.nll)
    for path in Path("mailed").glob("*.csv"):
        assert set(pd.read_csv(path).fit_id) <= {first.record["fit_id"]}


def test_a_refit_shows_no_older_profile_and_keeps_other_files(write, first, second):
    store(first)
    write("out/notes.txt", "mine")
    write("out/inputs/notes.txt", "mine too")
    store(second)
    assert_same(krillfit.load("out"), second)
    assert not Path("out/profiles.csv").exists()
    assert [Path(p).read_text() for p in ("out/notes.txt", "out/inputs/notes.txt")] == [
        "mine",
        "mine too",
    ]


@pytest.mark.parametrize(
    "name", ["estimates.csv", "fit.json", "derived.csv", "inputs", "inputs/fit.toml"]
)
def test_a_file_of_the_users_is_never_overwritten(write, first, name):
    write(f"out/{name}", "mine")
    with pytest.raises(krillfit.InputError, match="would be overwritten"):
        store(first)
    assert Path("out", name).read_text() == "mine"


def test_a_simulation_keeps_the_fit_that_it_displaces(write, first):
    store(first)
    store(krillfit.simulate(LINE))
    (kept,) = Path("out").glob("earlier-fit-*")
    assert_same(krillfit.load(kept), first)


def test_a_second_writer_is_refused(write, first):
    with folder.reserved(Path("out")), pytest.raises(krillfit.InputError, match="another krillfit"):
        store(first)


def test_a_full_disk_leaves_the_earlier_results(write, first, second, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    store(first)
    monkeypatch.setattr(folder.os, "fsync", full)
    with pytest.raises(krillfit.InputError, match="No space left"):
        store(second)
    assert_same(krillfit.load("out"), first)


@pytest.mark.parametrize("moves", [0, 1, 5, 13])
def test_a_kill_during_the_commit_leaves_the_new_results(write, first, second, monkeypatch, moves):
    store(first)
    replace, done = Path.replace, []

    def dying(path, target):
        if len(done) == moves:
            raise KeyboardInterrupt
        done.append(replace(path, target))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", dying)
        store(second)
    assert_same(krillfit.load("out"), second)
    store(first)
    assert_same(krillfit.load("out"), first)


def test_a_table_from_another_fit_is_noticed(write, first, second):
    store(first)
    store(second, "other")
    shutil.copy("other/estimates.csv", "out")
    with pytest.raises(krillfit.InputError, match=r"estimates\.csv has been changed"):
        krillfit.load("out")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "Upgrade"), ({"files": {"../precious": ""}}, "damaged")],
)
def test_a_record_that_cannot_be_trusted(write, first, change, message):
    store(first)
    write("out/fit.json", json.dumps(json.loads(Path("out/fit.json").read_text()) | change))
    with pytest.raises(krillfit.InputError, match=message):
        krillfit.load("out")
    with pytest.raises(krillfit.InputError):
        store(first)


def test_stored_code_runs_only_when_named_and_unchanged(write, first):
    store(first)
    with pytest.raises(krillfit.InputError, match="--model"):
        krillfit.profile("out")
    with pytest.raises(krillfit.InputError, match="not the model"):
        krillfit.profile("out", model=write("line.py", LINE.read_text() + "raise SystemExit"))


def test_users_text_stays_text(write):
    names = ["<script>alert(1)</script>", "=1+1", '"); q()', "$\\frac$", "'quoted", "@x"]
    result = krillfit.fit(LINE, observations=counts(series=names), out="out")
    assert "<script" not in Path("out/report.html").read_text(encoding="utf-8")
    assert list(pd.read_csv("out/residuals.csv").series[[1, 5]]) == ["'=1+1", "'@x"]
    assert list(krillfit.load("out").residuals.series) == list(result.residuals.series) == names
