"""Work that is shared out, or interrupted, gives what a serial run gives."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import psutil
import pytest
from helpers import LINE, counts
from pandas.testing import assert_frame_equal

import krillfit
from krillfit.core.workers import Workers
from krillfit.fitting import reference_sets
from krillfit.storage.folder import JOURNAL
from krillfit.storage.journal import Journal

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
        victim, keep, killed = cluster.workers[0].pid, Journal.keep, []

        def keep_then_kill(journal, number, piece):
            keep(journal, number, piece)
            if not killed:
                os.kill(victim, signal.SIGKILL)
                killed.append(number)

        monkeypatch.setattr(Journal, "keep", keep_then_kill)
        shared = krillfit.reference_set(scheduler=cluster.scheduler_address, out="set", **QUICK)
        assert killed
        assert cluster.workers[0].pid != victim
        workers = Workers(scheduler=cluster.scheduler_address)
        assert set(workers.in_order(lambda *_: str(jnp.ones(1).dtype), None, range(8))) == {
            "float64"
        }
    assert_identical(shared, serial)


def test_a_killed_run_carries_on_if_nothing_has_changed(serial, write, fitted):
    journal = Path("set", JOURNAL)
    command = [sys.executable, "-m", "krillfit", "reference-set", "--starts", "1", "--out", "set"]
    with subprocess.Popen(command) as run:
        while not (journal / "4.npz").exists():
            assert run.poll() is None
            time.sleep(0.01)
        run.kill()
    done = len(list(journal.iterdir())) - 1
    last = journal / f"{done + 1}.npz"
    last.write_bytes(last.read_bytes()[:-99])  # as if the kill had cut a write short
    shutil.copytree(journal, "left")

    assert_identical(krillfit.reference_set(out="set", **QUICK), serial)
    assert fitted == list(range(done + 1, 13))
    assert not journal.exists()

    path = krillfit.init("smom", "reordered")
    fish, heading = '"h[fish]" = [0.47, 0.74]\n', "[reference_set.factors]\n"
    path.write_text(path.read_text().replace(fish, "").replace(heading, heading + fish))
    for change in ({"seed": 1}, {"set": {"krill_step": 0.4}}, {"fit": path}):
        shutil.copytree("left", journal)
        fitted.clear()
        krillfit.reference_set(out="set", **QUICK | change)
        # The first member is the same in either order of the factors.
        assert fitted == list(range(1 + ("fit" in change), 13))


def test_a_worker_that_dies_gets_one_message():
    with pytest.raises(krillfit.InputError, match="a worker was killed"):
        list(Workers(2).each(lambda *_: os._exit(1), None, range(2)))


def test_members_and_replicates_compile_nothing_more(serial, caplog):
    with jax.log_compiles():
        krillfit.reference_set(set={"krill_step": 0.4}, starts=2)
        fit = krillfit.fit(profile=False, starts=2)
        krillfit.diagnose(fit, "self-test", replicates=2)
    assert not [record for record in caplog.records if "Compiling jit(push)" in record.getMessage()]


def test_a_second_run_uses_the_cache_and_damage_to_it_is_repaired(write):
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

    assert not run()
    for entry in Path("cache").glob("*/*-cache"):
        entry.write_bytes(b"damaged")
    next(Path("cache").glob("*/*-atime")).unlink()
    assert [run(), run()] == [False, True]


def test_workers_end_with_a_run_that_is_killed(write):
    script = """import os, pathlib, time
from krillfit.core.workers import Workers
def job(*_):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(600)
list(Workers(2).each(job, None, range(2)))"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as run:
        while len(marks := list(Path().glob("*.pid"))) < 2:
            assert run.poll() is None
            time.sleep(0.05)
        workers = [psutil.Process(int(mark.stem)) for mark in marks]
        run.kill()

    def is_running(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() != psutil.STATUS_ZOMBIE

    for _ in range(600):
        time.sleep(0.1 * any(map(is_running, workers)))
    assert not any(map(is_running, workers))


@pytest.mark.parametrize(("victim", "message"), [(1, "has no workers"), (0, "was lost")])
def test_a_cluster_that_loses_its_last_worker_or_its_scheduler(write, capfd, victim, message):
    dask, quiet = [sys.executable, "-m", "dask"], {"stderr": subprocess.DEVNULL}
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", "scheduler.json"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    processes = [
        subprocess.Popen([*dask, "scheduler", "--port", "0", *common], **quiet),
        subprocess.Popen([*dask, "worker", "--no-nanny", "--nthreads", "1", *common], **quiet),
    ]
    try:
        with distributed.Client(scheduler_file="scheduler.json", timeout=60) as client:
            client.wait_for_workers(1, timeout=60)
            workers = Workers(scheduler=client.scheduler.address)
        with pytest.raises(krillfit.InputError, match=message):
            for _ in workers.each(lambda *_: time.sleep(0.2), None, range(50)):
                processes[victim].kill()
        assert "Traceback" not in capfd.readouterr().err
    finally:
        for process in processes:
            process.kill()
            process.wait()
