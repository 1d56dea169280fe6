"""A catch is counted once, in its own place and half-year; or the table is refused."""

import openpyxl
import pytest

from krillfit import InputError
from krillfit.fitting.opening import open_fit

HALVES = """year,half,48.1,48.2,48.3
2005,summer,1940,10235,0
2005,winter,43512,729,30000
2006,summer,5430,6308,0
2006,winter,42142,75301,20000
"""
BULLETIN = """season_ccamlr,year,month,asd_code,flag,gear,greenweight_caught_tonne
2006,2005,12,481,NOR,TMB,100
2006,2005,12,481,KOR,OTM,20
2006,2006,5,481,NOR,TMB,3
2006,2006,5,482,NOR,TMB,4000
2006,2006,7,483,NOR,TMB,50000
"""
BULLETIN_COLUMNS = {"area": "asd_code", "value": "greenweight_caught_tonne", "month": "month"}


@pytest.fixture
def read(write):
    """The summer and winter catch of 2006, and all the notes on its file."""

    def in_2006(content, **options):
        name = write("mine.xlsx" if isinstance(content, bytes) else "mine.csv", content)
        changes = {"krill_catch": {"file": name, **options}, "krill_catch_split": "equal"}
        problem = open_fit("smom-local", changes=changes | {"krill_catch_before": "zero"})
        catches = problem.model.data["krill_catch"][2006 - 1970].sum(axis=1)
        return catches.round(6).tolist(), " ".join(n for n in problem.notes if name in n)

    return in_2006


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    book.save("book.xlsx")
    with open("book.xlsx", "rb") as file:  # noqa: PTH123
        return file.read()


@pytest.mark.parametrize("heading", ["half", "Season", "half-year"])
def test_half_years_under_any_ordinary_heading(read, heading):
    assert read(HALVES.replace("half", heading)) == ([11738, 137443], "")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (HALVES + "2006,year,47572,81609,20000", {}),
        ("year,area,catch\n2006,48.1,30\n2006,APW,10\n2006,APE,20", {}),
        ("year,area,catch\n2006,south,30\n2006,48.2,30", {}),
        ("year,48.1,APW\n2006,30,10", {}),
        ("year,month,48.1\n2006,,30\n2006,Jan,10\n2006,May,20", {"columns": {"month": "month"}}),
    ],
)
def test_a_total_beside_its_parts_is_refused(read, content, options):
    with pytest.raises(InputError, match=r"row \d: .* overlaps .* count twice"):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [HALVES + "2006,Total,47572,81609,20000", HALVES + "Total,,93024,92573,50000"],
)
def test_a_row_called_total_is_skipped_and_named(read, content):
    catches, notes = read(content)
    assert catches == [11738, 137443] and "(row 6)" in notes


def test_early_years_by_subarea_and_later_ones_by_area(read):
    assert read("year,area,catch\n2005,48.1,30\n2006,APW,10\n2006,APE,20")[0] == [30, 0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HALVES.replace("42142", "NA"), "1 missing value for a part of the year"),
        (HALVES.replace("2005,winter,43512,729,30000\n", ""), "3 half-years with no row"),
    ],
)
def test_a_missing_half_year_is_named(read, content, words):
    assert words in read(content)[1]


@pytest.mark.parametrize("year", ["year", "season_ccamlr"])
def test_the_statistical_bulletins_layout(read, year):
    columns = BULLETIN_COLUMNS | {"year": year}
    with pytest.raises(InputError, match=r'row 3: the same .* repeats = "sum"'):
        read(BULLETIN, columns=columns)
    catches, notes = read(BULLETIN, columns=columns, repeats="sum")
    assert catches == [120, 54003] and "'flag'" in notes and "5 rows became 4" in notes


@pytest.mark.parametrize(("flag", "summer"), [("Total", 120), ("All members", 120), ("XXX", 240)])
def test_a_total_among_summed_rows(read, flag, summer):
    content = BULLETIN + f"2006,2005,12,481,{flag},,120"
    catches, notes = read(content, columns=BULLETIN_COLUMNS, repeats="sum")
    assert catches[0] == summer and "total" in notes and "(row 7)" in notes


def test_only_catches_can_be_summed(write):
    with pytest.raises(InputError, match='cannot take repeats = "sum"'):
        open_fit(
            "smom-local", changes={"sst": {"file": write("s.csv", "year\n1"), "repeats": "sum"}}
        )


def test_a_date_that_could_be_in_either_half(read):
    content, columns = "date,area,catch\n01/04/2006,APW,20\n01/05/2006,APW,30", {"date": "date"}
    with pytest.raises(InputError, match=r"two half-years.*date_order"):
        read(content, columns=columns)
    assert read(content, columns=columns, date_order="dmy")[0] == [0, 50]
    assert read(content, columns=columns, date_order="mdy")[0] == [50, 0]


@pytest.mark.parametrize("number", [9000, "9000"])
def test_a_catch_in_merged_cells_is_refused(read, number):
    rows = [["year", "48.1", "48.2", "48.3"], [2006, number, None, 700]]
    with pytest.raises(InputError, match=r"row 2: .* merged cells"):
        read(workbook(rows, "B2:C2"))


def test_a_formula_with_no_stored_value(read):
    rows = [["year", "48.1", "48.2", "48.3", "note"], [2006, 10, 20, 30, "=B2+C2"]]
    assert read(workbook(rows))[0] == [30, 30]
    rows[1][2] = "=2*B2"
    with pytest.raises(InputError, match=r"row 2: 48\.2 is a formula with no stored value"):
        read(workbook(rows))


@pytest.mark.parametrize("heading", ["area", "ssmu", "Subarea"])
def test_a_rate_for_one_area_stays_there(write, heading):
    groups = write("groups.csv", f"group,{heading},Sjuv\nseals,APDPW,0.5")
    parameters = open_fit("smom", changes={"groups": {"file": groups}}).space.parameters
    rates = {p.name: p.start for p in parameters if p.name.startswith("Sjuv[seals")}
    assert rates == {"Sjuv[seals]": 0.8, "Sjuv[seals,APDPW]": 0.5}


def test_a_column_of_places_under_another_heading_is_named(write):
    groups = write("groups.csv", "group,where,Sjuv\nseals,APDPW,0.5")
    (note,) = open_fit("smom", changes={"groups": {"file": groups}}).notes
    assert 'columns = { area = "where" }' in note


def test_a_split_that_is_not_needed_is_accepted():
    changed = open_fit("smom-local", changes={"krill_catch_split": "equal"})
    assert changed.settings["krill_catch_split"] == "equal"


def test_a_year_that_is_merged_over_its_halves(read):
    rows = [["year", "half", "48.1", "48.2", "48.3"]]
    for year in range(1970, 2007):
        rows += [[year, "summer", year, 0, 0], [None, "winter", 0, 0, 1]]
    spans = [f"A{row}:A{row + 1}" for row in range(2, len(rows), 2)]
    assert read(workbook(rows, *spans)) == ([2006, 1], "")
