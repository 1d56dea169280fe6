"""Reading Foosa's parameter files, conditioning them, and handing them back."""

import re
import shutil
import subprocess
from pathlib import Path

import foosa_reference
import numpy as np
import pytest
from foosa_files import random_file
from helpers import DATA, reference_data
from numpy.testing import assert_allclose, assert_equal

import krillfit
from krillfit.core.errors import ExportWarning
from krillfit.models.foosa.parameter_file import read_parameter_file

EXAMPLE = (DATA / "foosa_example.txt").read_text()
NAMES = ["mlt", "mst", "nlt", "nst"]


def cells(path):
    """As the original program reads them: line by line, split on any white space."""
    return [line.split() for line in Path(path).read_text().splitlines()]


def edited(line, place, text):
    lines = [row.split("\t") for row in EXAMPLE.splitlines()]
    lines[line - 1][place] = text
    return "\n".join("\t".join(row) for row in lines)


def line_of(title, row):
    return EXAMPLE.splitlines().index(title) + 1 + row


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\t\t\t\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\t", "  ").replace("\n\n", "\n\n\n").encode() + b"\n\n",
        lambda text: text.replace("\t", ",").replace("\n", ",,\n").encode(),
        lambda text: re.sub(r"(\d)\.", r"\1,", text).replace("\t", ";").encode(),
        lambda text: text.replace("\t5600\t", '\t"5,600"\t').encode(),
        lambda text: text.replace('"', '"""').replace("THESHOLD", "Threshold").encode(),
        lambda text: text.replace("p6\n", "p6\tFill down\n").encode(),
        lambda text: text.replace("100,min", "100, min").encode(),
    ],
)
def test_a_file_as_people_save_it(save):
    clean, other = (read_parameter_file(c, "own.txt") for c in (EXAMPLE.encode(), save(EXAMPLE)))
    assert other.areas == clean.areas
    assert_equal(other.arrays, clean.arrays)


SEALS = line_of("SEALS", 4)


@pytest.mark.parametrize(
    ("block", "line", "place", "text", "words"),
    [
        ("SETUP", 3, 0, "5.5", "whole number"),
        ("SETUP", 3, 0, "1e9", "more than 500"),
        ("SETUP", 3, 5, "3", "Init.Season"),
        ("SSMU.INFO", 8, 1, "appa", "name of its own"),
        ("SSMU.INFO", 8, 2, "0", "more than 0"),
        ("SEALS", SEALS, 6, "0,1", "not a number"),
        ("SEALS", SEALS, 6, "NA", "M is NA"),
        ("SEALS", SEALS, 6, "system('ls')", "not a number"),
        ("SEALS", SEALS, 6, "", "37 values where 38"),
        ("SEALS", SEALS, 3, "X", "N or Q"),
        ("SEALS", SEALS, 2, "0", "Rage"),
        ("SEALS", SEALS, 24, "0", "QQmax is 0"),
        ("SEALS", SEALS - 3, 6, "Mortality", "name M 2 times, not 1"),
        ("VMATRIX", line_of("VMATRIX", 3), 1, "0.1", "to itself"),
        ("AVAILABLE.FRACTION", line_of("AVAILABLE.FRACTION", 2), 1, "90", "more than 1"),
        ("TIMESERIES", line_of("TIMESERIES", 9), 0, "1970/71", "year"),
        ("KRILL", line_of("KRILL", 0), 0, "KRIL", "not 'KRIL'"),
    ],
)
def test_a_broken_file_gets_its_block_and_line(write, command, block, line, place, text, words):
    status, _, error = command(
        "simulate", "foosa", "--set", f"file={write('own.txt', edited(line, place, text))}"
    )
    assert status == 2
    assert f"own.txt, block {block}, line {line}: " in error
    assert words in error


def with_cells(**changes):
    lines = [row.split("\t") for row in EXAMPLE.splitlines()]
    for place, text in changes.items():
        lines[SEALS - 1][int(place[1:])] = text
    return "\n".join("\t".join(row) for row in lines)


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (with_cells(_19="0.1", _20="100", _21="10", _22="1"), {}, "last season"),
        (with_cells(_7="1", _8="0.5"), {}, "Mswitch cannot be 1"),
        (with_cells(_3="Q", _27="0"), {}, "demands no krill"),
        (EXAMPLE[: EXAMPLE.index("37\t1\t")], {}, "72 rows under its 1 header line, but needs 76"),
        (EXAMPLE[: EXAMPLE.index("VMATRIX")], {}, "VMATRIX: this block is missing"),
        ("group,area\n", {}, "begins with the block SETUP"),
        (edited(8, 3, "NA"), {"allocation": 1}, "catch for every SSMU"),
        (
            EXAMPLE.replace("\t1.2e+08\t", "\t1e+18\t").replace("\t2e+06\t", "\t1e+18\t"),
            {"allocation": 4},
            "weight of zero",
        ),
        (EXAMPLE, {"allocation": 5}, "allocation: unknown value '5'"),
        (EXAMPLE, {"start_year": 1990}, "between 1 and 38"),
        (EXAMPLE, {"start_year": 5, "stop_year": 5}, "stop_year is 5"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_undefined_is_refused(write, text, settings, words):
    with pytest.raises(krillfit.InputError, match=words):
        krillfit.simulate("foosa", set={"file": write("own.txt", text), **settings})


@pytest.mark.parametrize("name", NAMES)
def test_reading_and_writing_keeps_every_cell_on_its_line(write, name):
    source = reference_data("foosa", f"{name}.txt")
    krillfit.export(krillfit.simulate("foosa", set={"file": source}), "foosa", "out.txt")
    assert cells("out.txt") == cells(source)


@pytest.mark.parametrize("name", ["mlt", "nlt"])
def test_conditioning_fits_the_calendar_and_the_export_repeats_it(write, name):
    source = reference_data("foosa", f"{name}.txt")
    shutil.copy(source, "own.txt")
    fit = krillfit.fit("foosa", set={"file": "own.txt"}, profile=False)
    Path("own.txt").unlink()
    rows = fit.residuals.query("series in ('penguins', 'seals')")
    assert fit.converged and "IMPLAUSIBLE" not in fit.headline
    assert (len(rows), len(fit.estimates)) == (34, 9)
    assert (rows.log_residual**2).sum() <= (6 if name == "nlt" else 3)
    yearly = fit.trajectories.query("census").groupby(["group", "area"]).value
    most, growth = yearly.max(), yearly.apply(lambda values: (values / values.shift()).max())
    assert most["seals_recruits_per_adult"].max() <= 0.7 and growth["seals"].max() <= 1.21
    assert most["penguins_recruits_per_adult"].max() <= 0.4 and growth["penguins"].max() <= 1.1

    krillfit.export(fit, "foosa", "out.txt")
    assert krillfit.simulate("foosa", set={"file": "out.txt"}).nll == pytest.approx(
        fit.nll, rel=1e-10
    )
    series = foosa_reference.run(foosa_reference.read(Path("out.txt").read_text()), 38).series
    plain = [series[row.group, row.area][2 * (row.year - 1970) + 1] for row in rows.itertuples()]
    assert_allclose(rows.predicted, plain, rtol=1e-8)
    before, after = cells(source), cells("out.txt")
    changed = {
        before[26][place - 2]
        for old, new in zip(before, after, strict=True)
        for place in np.flatnonzero(np.array(old) != np.array(new))
    }
    assert changed == {"RRpeak", "RSpeak", "Jphi"}


def test_no_r_code_is_run_or_handed_on(write, command):
    text = EXAMPLE.replace("runif(n=100,min=5,max=45)", "file.create('ran')", 1)
    text = text.replace("n=100,min=5,max=45", "n=20, min=1.5, max=4", 1)
    command("simulate", "foosa", "--set", f"file={write('own.txt', text)}")
    status, output, _ = command("export", "results/foosa", "--format", "foosa", "--out", "out.txt")
    assert status == 0
    assert f"on line {line_of('FISHING.OPTION5.SETUP', 2)}." in output
    written = Path("out.txt").read_text()
    assert "file.create" not in written
    assert '"runif(n=20,min=1.5,max=4)"' in written
    assert not Path("ran").exists()


def test_what_the_original_would_do_differently_is_told(write):
    result = krillfit.simulate("foosa", set={"file": write("own.txt", random_file(1)), "years": 3})
    assert any("M0 differs" in warning for warning in result.warnings)
    with pytest.warns(ExportWarning) as caught:
        krillfit.export(result, "foosa", "my.csv.txt")
    for words in ("M0 differs", "divides 18", "csv in it"):
        assert any(words in str(warning.message) for warning in caught)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_the_blocks_by_counting_lines(write):
    result = krillfit.simulate("foosa", set={"RRpeak_factor[seals,north]": 1.5})
    with pytest.warns(ExportWarning, match="Implausible"):
        krillfit.export(result, "foosa", "out.txt")
    script = f'x <- read.table("out.txt", skip={SEALS - 2}, nrows=5); cat(dim(x), x[5, 12])'
    found = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    assert found.stdout.split() == ["5", "38", str(round(1.5 * 273000))]


def test_files_can_be_the_members_of_a_reference_set(write):
    path = krillfit.init("foosa", "mine")
    write("mine/other.txt", EXAMPLE.replace("\t0.9", "\t0.8"))
    path.write_text(
        path.read_text() + '[reference_set.factors]\nfile = ["foosa_example.txt", "other.txt"]\n'
    )
    krillfit.reference_set(path, out="set", profile=False, starts=1)
    shutil.rmtree("mine")
    members = krillfit.load("set").tables["members"]
    with pytest.warns(ExportWarning, match="Implausible"):
        paths = krillfit.export("set", "foosa", "out.txt", allow_unconverged=True)
    assert [path.name for path in paths] == ["out-1.txt", "out-2.txt"]
    assert "\t0.8\t0.8" in paths[1].read_text()
    assert_allclose([krillfit.simulate("foosa", set={"file": p}).nll for p in paths], members.nll)


def test_the_format_is_only_for_foosa(write):
    with pytest.raises(krillfit.InputError, match="these results are of smom"):
        krillfit.export(krillfit.simulate("smom"), "foosa", "out.txt")
