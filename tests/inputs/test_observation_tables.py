"""Every column of a table of observations is used or named, and no row counts twice."""

import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS
from pytest import approx

import krillfit
from krillfit import InputError
from krillfit.fitting.opening import open_fit

LEVEL = MODELS / "level.py"


def rows(**columns):
    return pd.DataFrame({"group": "n", "area": "a", "year": [2001, 2002, 2003], **columns})


@pytest.fixture
def read(write):
    """The problem of one file with these lines of options."""

    def problem(content, options="", file="rows.csv"):
        if content is not None:
            write(file, content if isinstance(content, str) else content.to_csv(index=False))
        toml = f"model = '{LEVEL.as_posix()}'\n[[observations]]\nfile = '{file}'\n{options}"
        return open_fit(write("fit.toml", toml))

    return problem


@pytest.mark.parametrize("column", [{"effort": [1, 4, 9]}, {"offset": np.log([1, 4, 9])}])
def test_an_effort_multiplies_the_models_value(column):
    counts = rows(value=[18, 85, 177], family="poisson", **column)
    result = krillfit.fit(LEVEL, observations=counts, starts=1, profile=False)
    assert result.estimates.estimate.item() == approx(280 / 14) and not result.warnings
    simulated = krillfit.simulate(LEVEL, observations=counts, set={"N": 20}).tables["simulated"]
    assert list(simulated.value) == [20, 80, 180]
    assert list(open_fit(LEVEL, observations=simulated).arrays.effort) == approx([1, 4, 9])


def test_the_effort_beside_a_cpue_is_named_and_used_only_if_mapped(read):
    cpue = rows(value=2.5, effort=[1, 4, 9], cv=0.2)
    assert list(read(cpue).arrays.effort) == [1, 1, 1] and "'effort'" in read(cpue).notes[0]
    assert list(read(cpue, 'columns.effort = "effort"').arrays.effort) == [1, 4, 9]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"effort": [1, 0, 2]}, "row 3: effort is 0.*above"),
        ({"effort": [1, np.nan, 2]}, "row 3: 'effort' has no value"),
        ({"offset": [1, 700, 2]}, "row 3: .* logarithm"),
        ({"offset": 1, "effort": 2}, "both an effort and an offset"),
        ({"offset": 1, "family": "binomial", "trials": 9}, "binomial cannot have an offset"),
        ({"family": "binomial", "trials": [9, 0, 9]}, "row 3: .* above = { trials = 0 }"),
        ({"family": "beta", "value": [0.5, 1, 0.5]}, 'row 3: .* binomial .* "1" = 0.999'),
        *(
            ({"family": text}, f"unknown family '{text}'")
            for text in ("lognormel", "Tweedie", "neg. binom.", "ZIP", "gama")
        ),
        ({"family": "multinomial"}, "multinomial is for a group with bins"),
    ],
)
def test_refusals_give_their_remedy(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(rows(**{"value": 5, "family": "poisson", **columns}))


def test_the_remedies_work(read):
    shares = rows(value=[0.5, 1, 0.5], family="beta")
    assert read(shares, 'values.value = { "1" = 0.999 }').observed.value[1] == 0.999
    counts = rows(value=[1, 0, 2], family="binomial", trials=[9, 0, 9])
    assert list(read(counts, "above = { trials = 0 }").observed.year) == [2001, 2003]
    with pytest.raises(InputError, match=r"scale = \{ cv = 0.01 \}"):
        read(rows(value=5, cv=[20, 700, 30]))
    problem = read(rows(value=5, cv=[20, 700, 30]), "scale = { cv = 0.01 }")
    assert problem.observed.sigma[1] == approx(np.sqrt(np.log(50))) and "row 3" in problem.notes[0]


def test_every_column_is_used_or_named(read):
    table = rows(value=5, cv=0.2, observer="AB", depth=[3, 4, 5], trials=8, Notes="calm", empty="")
    (note,) = read(table).notes
    assert "did not read 'observer', 'depth' and 'trials'." in note
    assert not read(table, note[note.index("ignore") : note.index("]") + 1]).notes


@pytest.mark.parametrize(("rule", "value", "sd"), [("sum", 400, 40), ("mean", 100, 10)])
def test_merged_normal_rows_keep_their_cv(read, rule, value, sd):
    table = rows(year=[2001] * 4, value=100, cv=0.1, family="normal")
    merged = read(table, f'repeats = "{rule}"').observed
    assert (merged.value.item(), merged.dispersion.item()) == approx((value, sd))


@pytest.mark.parametrize(
    ("columns", "is_copy"),
    [
        ({"value": 0, "family": "poisson"}, False),
        ({"year": [2001], "value": 3, "family": "negbin"}, False),
        ({"value": [31, 45, 52], "family": "poisson"}, True),
        ({"year": [2001], "value": np.nan, "high": 10, "family": "censored"}, True),
        ({"year": [2001], "value": 3.5}, True),
    ],
)
def test_two_tables_that_agree(columns, is_copy):
    tables = [rows(**columns), rows(**columns)]
    if is_copy:
        with pytest.raises(InputError, match="count twice"):
            open_fit(LEVEL, observations=tables)
    else:
        assert len(open_fit(LEVEL, observations=tables).observed) == 2 * len(tables[0])


def test_a_region_that_is_the_sum_of_its_areas_is_named():
    table = pd.DataFrame({"group": "seals", "area": ["SGW", "SGE", "north"], "year": 1990})
    (note,) = open_fit("smom", observations=table.assign(value=[700, 30, 730])).notes
    assert "count twice" in note and "row 4" in note
    assert not open_fit("smom", observations=table.assign(value=[700, 30, 900])).notes


def test_months_across_the_new_year(read):
    table = rows(year=[2019, 2019, 2020], month=["Feb", "Dec,Jan,Feb,Mar", "Jan, Feb"], value=5)
    options = 'columns.month = "month"\nrepeats = "keep"\n'
    with pytest.raises(InputError, match=r"row 3: .* 2019 or in 2020.*year_of"):
        read(table, options)
    assert list(read(table, options + 'year_of = "last month"').observed.year) == [2019, 2019, 2020]


def test_a_starting_season_beside_the_year(read):
    table = rows(season_starting=[2000, 2002, 2003], value=5, cv=0.2)
    (note,) = read(table).notes
    assert 'year = "season_starting" } and year_label = "start" (rows 3, 4)' in note
    options = 'columns = { year = "season_starting" }\n'
    assert 'year_label = "start"' in read(table, options).notes[0]
    assert list(read(table, options + 'year_label = "start"').observed.year) == [2001, 2003, 2004]


def test_candidates_are_listed_and_not_guessed(read):
    content = "group,year,Survey area (km2),N,nmi.count,gm2,catch\nn,2001,400,12,90,35.5,7"
    with pytest.raises(InputError) as refusal:
        read(content)
    message = str(refusal.value)
    assert "'N', 'nmi.count', 'gm2' and 'catch'" in message
    assert 'columns = { value = "HEADING" } and constants = { area = "NAME" }' in message


R_FILES = """
d <- data.frame(group = "n", area = "a", year = 2001:2003, value = c(10, 20, 40))
with <- function(name, column) { d[[name]] <- column; d }
saveRDS(with("when", as.Date(c("2001-01-05", NA, "2003-01-05"))), "missing_date.Rds")
saveRDS(with("z", scale(d$value)), "scaled.Rds")
saveRDS(with("value", ts(d$value, start = 2001)), "ts.Rds")
saveRDS(with("both", cbind(1:3, 4:6)), "matrix.Rds")
saveRDS(with("parts", list(1, "a", NULL)), "list.Rds")
saveRDS(with("group", factor(rep("n", 3), c("m", "n"))), "factor.Rds")
saveRDS(with("value", structure(d$value * 2^-1074, class = "integer64")), "integer64.Rds")
helper <- compiler::cmpfun(function(x) x + 1)
save(helper, d, file = "function.RData")
saveRDS(cbind(d, value = 1:3), "twice.Rds")
d$year <- NULL
days <- c("2000-10-01", "2001-10-01", "2002-10-01")
saveRDS(with("date", as.POSIXlt(days)), "dated_lt.Rds")
saveRDS(with("date", as.POSIXct(days, tz = "Europe/Oslo")), "dated_oslo.Rds")
saveRDS(with("date", as.POSIXct(days) + 10 * 86400), "dated_mid_month.Rds")
saveRDS(with("date", as.POSIXct(days)), "no_zone.Rds")
"""


@pytest.fixture(scope="module")
def r_files(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    (folder / "make.R").write_text(R_FILES)
    environment = os.environ | {"TZ": "CET-1"}
    subprocess.run(["Rscript", "make.R"], cwd=folder, env=environment, check=True)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        *("missing_date.Rds", "scaled.Rds", "ts.Rds", "matrix.Rds", "list.Rds", "factor.Rds"),
        *("integer64.Rds", "function.RData", "dated_lt.Rds", "dated_oslo.Rds"),
        "dated_mid_month.Rds",
    ],
)
def test_ordinary_r_files(read, r_files, name):
    options = 'columns.date = "date"' if name.startswith("dated") else ""
    observed = read(None, options, (r_files / name).as_posix()).observed
    assert (list(observed.year), list(observed.value)) == ([2001, 2002, 2003], [10, 20, 40])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("twice.Rds", "", "more than one column 'value'"),
        ("no_zone.Rds", 'columns.date = "date"', r"two seasons.*as\.Date"),
        ("matrix.Rds", 'columns.value = "both"', "plain vector"),
    ],
)
def test_doubtful_r_files(read, r_files, name, options, message):
    with pytest.raises(InputError, match=message):
        read(None, options, (r_files / name).as_posix())
