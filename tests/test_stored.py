"""What a release stored must open in every later one. The files in stored/ never change."""

import shutil

import pytest
from helpers import ROOT
from pytest import approx

import krillfit

STORED = ROOT / "tests" / "stored" / "format-1"


@pytest.mark.parametrize(
    "name", ["smom", "own-model", "reference-set", "simulation", "foosa", "projection"]
)
def test_a_folder_opens_whole_and_gets_its_report(name, tmp_path):
    result = krillfit.load(STORED / name)
    assert set(result.tables) == {path.stem for path in (STORED / name).glob("*.csv")}
    krillfit.save(result, tmp_path)
    assert result.headline in (tmp_path / "report.html").read_text(encoding="utf-8")
    if name != "projection":
        krillfit.export(result, "r", tmp_path / "set.R", allow_unconverged=True)


def test_stored_foosa_results_can_be_projected_again():
    options = {"gamma": 0.05, "allocation": 1, "trials": 4, "years": 2, "set": {"recovery": 1}}
    again, stored = (
        krillfit.project(STORED / "foosa", **options),
        krillfit.load(STORED / "projection"),
    )
    assert again.tables["trials"].catch.tolist() == approx(stored.tables["trials"].catch.tolist())


def test_a_stored_fit_can_be_profiled(tmp_path):
    shutil.copytree(STORED / "smom", tmp_path / "smom")
    limits = krillfit.profile(tmp_path / "smom", "h[seals]", points=6).tables["profile_limits"]
    assert [limits.lower.item(), limits.upper.item()] == approx([0.113457, 0.551162], rel=1e-3)


def test_a_stored_posterior_can_be_exported(tmp_path):
    folder = STORED / "own-model"
    assert "posterior.nc" in krillfit.load(folder).files
    krillfit.export(folder, "admb", tmp_path, draws=5, model=folder / "inputs" / "line.py")
    assert krillfit.read_admb(tmp_path / "line.psv").shape == (5, 2)


@pytest.mark.parametrize("name", ["smom.csv", "smom.json", "smom.nc", "smom.par"])
def test_an_export_comes_back(name):
    assert krillfit.simulate("smom", params=STORED / "exports" / name).nll == approx(
        9.350414, abs=1e-6
    )
