"""What a release stored must open in every later one. The files in stored/ never change."""

import html
import json
import shutil

import pytest
from helpers import ROOT
from pytest import approx

import krillfit

STORED = ROOT / "tests" / "stored" / "format-1"
SECOND_RELEASE = ROOT / "tests" / "stored" / "release-0.2.0"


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


@pytest.mark.parametrize(
    "name",
    ["effects", "largest-catch", "implausible", "implausible-set", "comparison", "omp-1989"],
)
def test_a_folder_of_0_2_0_opens_whole_and_keeps_its_warnings(name, tmp_path):
    folder = SECOND_RELEASE / name
    record, result = json.loads((folder / "fit.json").read_bytes()), krillfit.load(folder)
    assert set(result.tables) == {path.stem for path in folder.glob("*.csv")}
    checksums = ("tables", "files")  # of the folder, and no part of the result
    assert result.record == {key: value for key, value in record.items() if key not in checksums}
    krillfit.save(result, tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    for text in [result.headline, *record["warnings"]]:
        assert text in page
    if name == "omp-1989":
        assert "The calibration of K" in page and "Bmin_K" in page


def test_what_0_2_0_found_implausible_is_told_in_an_export(tmp_path):
    for name in ("implausible", "implausible-set"):
        with pytest.warns(UserWarning, match="Implausible"):
            krillfit.export(SECOND_RELEASE / name, "json", tmp_path / "sets.json")


@pytest.mark.parametrize("name", ["effects.csv", "effects.json", "effects.nc"])
def test_an_export_of_0_2_0_with_random_effects_comes_back(name):
    run = krillfit.simulate("example-albacore", params=SECOND_RELEASE / name)
    assert run.nll == approx(krillfit.load(SECOND_RELEASE / "effects").nll, abs=1e-6)
