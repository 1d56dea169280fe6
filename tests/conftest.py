import os
import sys
from pathlib import Path

import hypothesis
import jax
import pytest
from threadpoolctl import threadpool_limits

import krillfit
from krillfit import cli

jax.config.update("jax_numpy_rank_promotion", "raise")
threadpool_limits(1, user_api="blas")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Many tests compile the same models, so all share one cache, apart from the user's own."""
    os.environ["KRILLFIT_CACHE"] = str(config.rootpath / ".pytest_cache" / "compiled")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file in an empty working folder, and return its name."""
    monkeypatch.chdir(tmp_path)

    def write_file(name, content):
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    return write_file


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line. Returns its exit status, its output and its errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["krillfit", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def smom_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smom")
    krillfit.fit("smom", out=folder)
    return folder
