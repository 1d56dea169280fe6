"""Work that is shared out, or interrupted, gives what a serial run gives."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import pytest
from helpers import LINE, counts
from pandas.testing import assert_frame_equal

import krillfit
from krillfit.core.workers import Workers
from krillfit.storage.folder import JOURNAL
from krillfit.workflows import reference_sets

QUICK = {"starts": 1}


def assert_identical(result, other):
    assert result.record == other.record
    assert result.tables.keys() == other.tables.keys()
    for name, table in result.tables.items():
        assert_frame_equal(table, other.tables[name], check_exact=True)


@pytest.fixture(scope="module")
def serial():
    return krillfit.reference_set(**QUICK)


@pytest.fixture
def fitted(monkeypatch):
    """The numbers of the members that this process goes on to fit."""
    numbers, fit_member = [], reference_sets.fit_member

    def counting(context, member):
        numbers.append(member.number)
        return fit_member(context, member)

    monkeypatch.setattr(reference_sets, "fit_member", counting)
    return numbers


def test_a_reference_set_on_two_processes(serial):
    assert_identical(krillfit.reference_set(workers=2, **QUICK), serial)


def test_a_self_test_of_an_own_model_on_two_processes():
    fit = krillfit.fit(LINE, observations=counts(), profile=False)
    serial, shared = (
        krillfit.diagnose(fit, "self-test", replicates=8, model=LINE, workers=n) for n in (1, 2)
    )
    assert_identical(shared, serial)


def test_a_projection_with_an_own_rule_on_two_processes(write):
    rules = [
        write("rise.py", "def rule(seen):\n    return seen.limits * 1.05\n"),
        lambda seen: seen.limits * 0.9,
    ]
    past = krillfit.simulate("smom-local")
    options = {"catch": 620000, "rule": rules, "trials": 250, "years": 10, "batch": 100}
    assert_identical(
        krillfit.project(past, workers=2, **options), krillfit.project(past, **options)
    )


def test_a_cluster_that_loses_a_worker(serial, write, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        victim, keep, killed = cluster.workers[0].pid, reference_sets.journal.Journal.keep, []

        def keep_then_kill(journal, number, piece):
            keep(journal, number, piece)
            if not killed:
                os.kill(victim, signal.SIGKILL)
                killed.append(number)

        monkeypatch.setattr(reference_sets.journal.Journal, "keep", keep_then_kill)
        shared = krillfit.reference_set(scheduler=cluster.scheduler_address, out="set", **QUICK)
        assert killed
        assert cluster.workers[0].pid != victim
        workers = Workers(scheduler=cluster.scheduler_address)
        assert set(workers.in_order(lambda *_: str(jnp.ones(1).dtype), None, range(8))) == {
            "float64"
        }
    assert_identical(shared, serial)


def test_a_killed_run_carries_on_if_nothing_has_changed(serial, write, fitted):
    def saved():
        return sum(path.read_bytes().count(b"]\n") for path in Path("set", JOURNAL).glob("*"))

    command = [sys.executable, "-m", "krillfit", "reference-set", "--starts", "1", "--out", "set"]
    with subprocess.Popen(command) as run:
        while saved() < 3:
            assert run.poll() is None
            time.sleep(0.01)
        run.kill()
    (journal,) = Path("set", JOURNAL).iterdir()
    journal.write_bytes(journal.read_bytes()[:-9])  # as if the kill had cut a write short
    done, left = saved(), journal.read_bytes()

    assert_identical(krillfit.reference_set(out="set", **QUICK), serial)
    assert fitted == list(range(done + 1, 13))
    assert not journal.parent.exists()

    path = krillfit.init("smom", "reordered")
    fish, heading = '"h[fish]" = [0.47, 0.74]\n', "[reference_set.factors]\n"
    path.write_text(path.read_text().replace(fish, "").replace(heading, heading + fish))
    for change in ({"seed": 1}, {"set": {"krill_step": 0.4}}, {"fit": path}):
        write(journal, left)
        fitted.clear()
        krillfit.reference_set(out="set", **QUICK | change)
        assert fitted == list(range(1, 13))


def test_a_worker_that_dies_gets_one_message():
    with pytest.raises(krillfit.InputError, match="a worker was killed"):
        list(Workers(2).each(lambda *_: os._exit(1), None, range(2)))


def test_members_and_replicates_compile_nothing_more(serial, caplog):
    with jax.log_compiles():
        krillfit.reference_set(set={"krill_step": 0.4}, starts=2)
        fit = krillfit.fit(profile=False, starts=2)
        krillfit.diagnose(fit, "self-test", replicates=2)
    assert not [record for record in caplog.records if "Compiling jit(push)" in record.getMessage()]


def test_a_second_run_uses_the_cache_and_survives_damage_to_it(write):
    def run():
        environment = {"KRILLFIT_CACHE": "cache", "JAX_LOG_COMPILES": "1"}
        script = "import krillfit; print(krillfit.fit(profile=False, starts=1).headline)"
        done = subprocess.run(
            [sys.executable, "-c", script],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            check=True,
        )
        assert done.stdout.endswith("9.350414\n")
        assert done.stderr.count("Compiling jit(push)") == 1
        assert "UserWarning" not in done.stderr
        return "cache hit for 'jit_push'" in done.stderr

    assert [run(), run()] == [False, True]
    for entry in Path("cache").glob("*/*-cache"):
        entry.write_bytes(b"damaged")
    assert not run()
