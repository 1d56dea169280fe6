"""Files shaped like real monitoring data are read rightly, or refused with the true cause."""

import datetime
import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import FAULTS
from pytest import approx

import krillfit
from krillfit import InputError
from krillfit.fitting.opening import open_fit

SIGMA_OF_TEN_PER_CENT = np.sqrt(np.log(1.01))
SEALS = 'constants = { group = "seals", area = "SGW" }\n'


@pytest.fixture(autouse=True)
def files(write):
    shutil.copytree(FAULTS, ".", dirs_exist_ok=True)


def with_options(file, options):
    toml = Path("mine/fit.toml") if Path("mine").exists() else krillfit.init("smom", "mine")
    head = toml.read_text().partition("[[observations]]")[0]
    toml.write_text(f"{head}[[observations]]\nfile = '../{file}'\n{options}")
    return open_fit(toml)


def catches(file, **options):
    problem = open_fit("seals.toml", changes={"catch": {"file": file, **options}})
    return list(problem.model.data["catch"][:3]), " ".join(problem.notes)


def saved(rows, *merged, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for cell in formats:
        book.active[cell].number_format = "0%"
    book.save("book.xlsx")
    return "book.xlsx"


def test_an_unread_column_does_not_decide_the_decimal_mark():
    with pytest.raises(InputError, match=r"20\.125 or 20125"):
        catches("3_subarea_decimal.csv")
    assert catches("3_subarea_decimal.csv", decimal=",")[0] == [20.125, 35.25, 10]


def test_a_catch_is_not_its_value():
    values, notes = catches("3_catch_and_value.csv")
    assert values == [20, 35, 0] and "read catch, and not value" in notes


@pytest.mark.parametrize("rows", ["1991,1,350\n1992,10,ok", "1991,1,350", "1991,1,350,\n1992,5,7"])
def test_unquoted_thousands_before_a_column_of_notes(write, rows):
    with pytest.raises(InputError, match="row 3"):
        catches(write("mine.csv", f"year,island,note\n1990,520,\n{rows}"))


def test_a_column_of_three_digit_numbers_is_no_split(write):
    assert catches(write("mine.csv", "year,island,boats\n1990,5,120\n1991,1,350"))[0] == [5, 1, 0]


def test_a_catch_that_goes_blank_early(write):
    values, notes = catches(write("mine.csv", "year,island,other\n1990,5,1\n1991,,2"))
    assert values == [5, 0, 0] and "rows for 1991 are blank" in notes
    toml = krillfit.init("smom", "mine")
    table = pd.read_csv("mine/fish_catch_t.csv")
    table.assign(SGE=table.SGE.where(table.year < 1990)).to_csv("mine/fish_catch_t.csv")
    assert "goes blank before the table ends, for SGE after 1989" in open_fit(toml).notes[-1]


def test_an_error_in_per_cent(write):
    header = ["group", "area", "year", "value"]
    files = [
        "3_sd_percent.csv",
        saved([[*header, "sd"], ["seals", "island", 1992, 520, 0.1]], formats=["E2"]),
        write("units.csv", f"{','.join(header)},cv\n,,yyyy,animals,%\nseals,island,1992,520,10"),
    ]
    for file in files:
        assert open_fit("seals.toml", observations=file).observed.sigma[0] == approx(
            SIGMA_OF_TEN_PER_CENT
        )
    write("both.csv", "year,value,cv\n1990,5,10%\n1991,5,10")
    assert list(with_options("both.csv", SEALS + "scale.cv = 0.01").observed.sigma) == approx(
        [SIGMA_OF_TEN_PER_CENT] * 2
    )


def test_merged_cells_apply_to_all_their_rows():
    rows = [["Counts"], ["group", "area", "year", "value", "cv", "kind"]]
    rows += [["seals", "island", year, 5, 0.1, "index"] for year in (1992, 1993, 1994)]
    observed = open_fit("seals.toml", observations=saved(rows, "A1:F1", "A3:A5", "F3:F5")).observed
    assert (list(observed.kind), list(observed.group)) == (["index"] * 3, ["seals"] * 3)


def test_a_row_of_units_is_named(write):
    values, notes = catches(write("mine.csv", "year,island\n(yyyy),(1000 t)\n1990,5"))
    assert values == [5, 0, 0] and "island in (1000 t)" in notes


def test_wordy_pup_counts():
    with pytest.raises(InputError, match="no column 'group'") as refusal:
        open_fit("smom", add_observations="pups_with_references.csv")
    (columns,) = re.findall("columns = {.*?}", str(refusal.value))
    options = f"""{columns}
    constants.group = "seals"
    keep.location = ["AA"]
    values.location.AA = "APDPW"
    default_error.cv = 0.1
    least_error.cv = 0.01"""
    observed = with_options("pups_with_references.csv", options).observed
    assert list(observed.year) == [1991, 1995, 2000, 2004, 2006]
    assert list(observed.value) == [120, 340, 560, 610, 480]
    assert list(np.sqrt(np.expm1(observed.sigma**2))) == approx([0.1, 0.1, 0.1, 12.5 / 610, 0.01])


def test_surveys_by_year_and_month():
    file = "surveys_year_and_month.csv"
    with pytest.raises(InputError, match=r'month = "Month \(MON\)"') as refusal:
        open_fit("smom", add_observations=file)
    (columns,) = re.findall("columns = {.*?}", str(refusal.value))
    rest = '\nconstants.group = "krill"\nvalues.area."48.3" = "north"\nrepeats = "mean"'
    with pytest.raises(InputError, match=r"row 6: 2005 with the months 'Dec,Jan'.*year_of"):
        with_options(file, columns + rest)
    rest += '\nyear_of = "first month"'
    problem = with_options(file, columns + rest)
    assert list(problem.observed.year) == [2001, 2002, 2003, 2004, 2006]
    assert problem.observed.sigma[0] == approx(np.sqrt(np.log1p(0.25**2)))
    unread = with_options(file, columns.replace(', month = "Month (MON)"', "") + rest)
    assert "did not read 'Month (MON)'" in " ".join(unread.notes)


@pytest.mark.parametrize(
    "dates",
    [
        ["2001-01-15", "2001-12-03"],
        ["15/01/2001", "03/12/2001"],
        ["1/15/2001", "12/3/2001 14:00"],
        ["15 Jan 2001", "December 3, 2001"],
        [20010115, 20011203],
        [datetime.datetime(2001, 9, 30), datetime.date(2001, 10, 1)],
    ],
)
def test_dates_fall_in_their_seasons(dates):
    file = saved([["When", "value"], *([date, 5] for date in dates)])
    assert list(with_options(file, SEALS + 'columns.date = "When"').observed.year) == [2001, 2002]


def test_a_date_that_could_be_in_two_seasons(write):
    file, options = write("mine.csv", "date,value\n03/12/2001,5"), SEALS + 'columns.date = "date"\n'
    with pytest.raises(InputError, match="date_order"):
        with_options(file, options)
    assert with_options(file, options + 'date_order = "mdy"').observed.year.item() == 2001


def test_catches_by_month_add_up(write):
    file = write("mine.csv", "year,month,island\n1990,3,1\n1990,12,2\n1991,1,4")
    assert catches(file, columns={"month": "month"})[0] == [1, 6, 0]


@pytest.mark.parametrize("file", ["catch_by_stratum_long.csv", "catch_by_stratum.Rds"])
def test_long_catches_under_other_headings(file):
    with pytest.raises(InputError, match=r'no area column.*area = "Strata", value = "CatchS"'):
        open_fit("smom-local", changes={"krill_catch": file})
    source = {
        "file": file,
        "columns": {"area": "Strata", "value": "CatchS"},
        "drop": {"Strata": ["NA"]},
    }
    source["values"] = {"area": {"Bransfield": "APBSW", "Elephant": "APEI", "West": "APW"}}
    data = open_fit(
        "smom-local", changes={"krill_catch": source, "krill_catch_after": "zero"}
    ).model.data
    assert list(data["krill_catch"].sum(axis=(1, 2))[34:36]) == [2100.5, 4900]


def test_an_r_workspace():
    options = """columns = { value = "count", area = "site_id" }
    constants.group = "penguins"
    values.area = { AAAA = "APW", BBBB = "APE" }
    keep.type = ["nests"]
    repeats = "mean\""""
    assert list(with_options("colony_counts.rda", options).observed.value) == [520]


@pytest.mark.parametrize("file", ["areas_geojson.json", "catch_block.csl2"])
def test_what_is_not_a_table(file):
    with pytest.raises(InputError, match="is not a table"):
        open_fit("smom-local", changes={"krill_catch": file})


@pytest.mark.parametrize(
    ("extra", "options", "words"),
    [
        (("Kinds", "index"), "", "columns = { kind"),
        (("type", "index"), "", "columns = { kind"),
        (("unit", "thousands"), "", "(thousands)"),
        (("season", "1990/91"), "", "seasons end in other years"),
        (("CV", "0.2"), 'columns.vc = "CV"', "nothing reads vc"),
        (("note", "x"), 'sheet = "Counts"', "no sheets"),
    ],
)
def test_a_column_or_option_that_goes_unused_is_named(write, extra, options, words):
    file = write("mine.csv", f"year,value,{extra[0]}\n1990,5,{extra[1]}")
    assert words in " ".join(with_options(file, SEALS + options).notes)


@pytest.mark.parametrize(
    "text",
    [
        "# r\n0.2\n# N\n1 2\n",
        "# Starting values of the model\n#r\n0.2\n\n## N (thousands)\n1\n# 5 6\n2\n",
        "0.2 # r\n1 2 # N\n",
        "# r: growth\n0.2\n# N:\n# numbers at age\n1\n# the second of them\n2\n",
    ],
)
def test_labels_of_a_pin_file(write, text):
    table = krillfit.read_admb(write("mine.pin", text))
    assert dict(zip(table.name, table.value, strict=True)) == {"r": 0.2, "N[1]": 1, "N[2]": 2}
