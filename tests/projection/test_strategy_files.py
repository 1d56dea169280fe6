"""What a file of strategies says, as the arrays of a plan."""

from pathlib import Path

import pytest
from pytest import approx

import krillfit
from krillfit import InputError
from krillfit.projection.management import Fishery
from krillfit.projection.strategies import StrategyFile

FISHERY = Fishery(
    areas=["APW", "APBSW", "SOW", "SGW"],
    regions={"48.1": ["APW", "APBSW"], "48.2": ["SOW"], "48.3": ["SGW"]},
    aliases={"3": "APBSW"},
    seasons=["summer", "winter"],
    allocations=["stock"],
)
UNITS = "unit,ssmu,share\nGS,APW,0.75\nGS,APBSW,0.25\nBS,APBSW,1"


@pytest.fixture
def planned(write):
    def strategy(lines, table=""):
        write("table.csv", table)
        write("units.csv", UNITS)
        file = StrategyFile.read(Path(write("s.toml", f"[[strategies]]\nname = 'a'\n{lines}")))
        return file.resolved(FISHERY, krillfit.Study())[0], file.notes

    return strategy


def test_thirds_decimal_commas_and_an_area_by_its_number(planned):
    thirds, _ = planned("shares = { '48.1' = 0.33, '48.2' = 0.33, '48.3' = 0.33 }")
    assert list(thirds.plan.by_year) == approx([1 / 3] * 3)
    commas, _ = planned("shares = 'table.csv'", "unit;share\n48,1;0,6\n48,2;0,4")
    assert list(commas.plan.by_year) == approx([0.6, 0.4])
    assert planned("closed = [3]")[0].plan.capped.tolist() == [[[0, 1, 0, 0]] * 2]


@pytest.mark.parametrize("heading", ["season", "half"])
def test_a_winter_limit_is_fished_in_winter(planned, heading):
    strategy, notes = planned("limits = 'table.csv'", f"unit,{heading},limit_t\n48.1,winter,120")
    assert (strategy.plan.by_season.tolist(), strategy.total, notes) == ([[0], [1]], 120, [])


def test_a_total_of_limits_is_skipped_and_named(planned):
    table = "limit_t,unit,when\n100,GS,winter\n20,BS,winter\n120,Total,"
    strategy, notes = planned("limits = 'table.csv'\nunits = 'units.csv'", table)
    assert strategy.total == 120 and "totals (row 4)" in notes[0] and "'when'" in notes[1]


@pytest.mark.parametrize(
    ("lines", "table", "message"),
    [
        ("total = 620000\ncaps = { '48.1' = 0.25 }", "", 'tonnes.*"25%"'),
        ("limits = 'table.csv'", "unit,limit_t\n48.1,155000\n48.2,45%", "row 3: .* like a share"),
        ("limits = 'table.csv'", "unit,limit_t\n48.1,0.6\n48.2,0.4", "row 2: .* like a share"),
        (
            "limits = 'table.csv'\nunits = 'units.csv'",
            "unit,limit_t\n48.1,155000\nGS,20000",
            r"48\.1 and GS overlap",
        ),
    ],
)
def test_what_would_be_misread_is_refused(planned, lines, table, message):
    with pytest.raises(InputError, match=message):
        planned(lines, table)


def test_a_unit_is_the_same_however_its_accent_is_encoded(write):
    write("units.csv", "unit,ssmu,share\nAd\u00e9lie,APW,0.75\nAde\u0301lie,APBSW,0.25")
    write("limits.csv", "unit,limit_t\nAd\u00e9lie,1000")
    text = "[[strategies]]\nname = 'a'\nlimits = 'limits.csv'\nunits = 'units.csv'"
    (strategy,) = StrategyFile.read(Path(write("s.toml", text))).resolved(FISHERY, krillfit.Study())
    assert strategy.plan.members.tolist() == [[0.75, 0.25, 0, 0]]
