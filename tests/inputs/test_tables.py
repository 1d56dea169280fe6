"""A file as people really save it gives the same result as a clean one."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

import krillfit
from krillfit.core import limits
from krillfit.fitting.opening import open_fit

CLEAN = pd.DataFrame(
    {
        "group": ["penguins", "seals", "whales"],
        "area": ["APW", "SGW", "all"],
        "year": [1977, 2000, 2006],
        "value": [400956.4, 1511541.0, 950.5],
        "sigma": [0.25, 0.125, 0.5],
    }
)
TEXT = CLEAN.to_csv(index=False)


def workbook(**options):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        pd.DataFrame({"About": ["Counts"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, index=False, **options)
    return buffer.getvalue()


VARIANTS = {
    "semicolons and decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_string(index=False),
    "thousands": CLEAN.assign(value=["400,956.4", "1,511,541", "950.5"]).to_csv(index=False),
    "continental thousands": CLEAN.assign(value=["400.956,4", "1.511.541", "950,5"]).to_csv(
        index=False, sep=";", decimal=","
    ),
    "spaced thousands": CLEAN.assign(value=["400 956.4", "1\u00a0511\u00a0541", "950.5"]).to_csv(
        index=False
    ),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "latin-1 notes": CLEAN.assign(note="Plagányi, 2008").to_csv(index=False).encode("latin-1"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "case and spaces": TEXT.upper().replace(",", " , "),
    "titles and empty rows": "Counts, by area\n,,,\n\n"
    + TEXT.replace("\n", "\n,,,,\n")
    + "Source: us\n",
    "column order": CLEAN[CLEAN.columns[::-1]].to_csv(),
    "seasons": CLEAN.assign(year=["1976/1977", "1999/00", "2005-06"])
    .rename(columns={"year": "Season"})
    .to_csv(index=False),
    "numbers and singulars": CLEAN.assign(
        group=["Penguin", "seal", "whale"], area=[2, "SSMU 14", "ALL"]
    ).to_csv(index=False),
    "missing values": TEXT + "seals,SGE,1990,NA,0.1\nseals,SGE,1991,,\n",
    "r row names": "group area year value sigma\n"
    + CLEAN.set_axis([1, 2, 3]).to_csv(sep=" ", header=False),
    "xlsx": workbook(startrow=2, startcol=1),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_observations(write, variant):
    observed = open_fit("smom", observations=write("mine.csv", VARIANTS[variant])).observed
    pd.testing.assert_frame_equal(observed[CLEAN.columns], CLEAN)


def test_skipped_rows_are_counted_aloud(write):
    problem = open_fit("smom", observations=write("mine.csv", VARIANTS["missing values"]))
    assert problem.notes == ("mine.csv: skipped 2 rows with no value (rows 5, 6).",)


@pytest.fixture
def own_copy(write):
    return krillfit.init("smom-local", "mine")


@pytest.mark.parametrize("layout", ["long", "numbered", "reversed with totals"])
def test_catches_wide_or_long(write, own_copy, layout):
    wide = pd.read_csv(DATA / "krill_catch_t.csv")
    tables = {
        "long": wide.melt("season", var_name="SSMU", value_name="Catch").query("Catch > 0"),
        "numbered": wide.set_axis(["Season", *range(1, 16)], axis=1),
        "reversed with totals": pd.concat([wide.iloc[::-1, ::-1], wide[:1].assign(season="Total")])[
            wide.columns
        ].assign(Total=1),
    }
    write("mine/krill_catch_t.csv", tables[layout].to_csv(index=False))
    catches = [open_fit(fit).model.data["krill_catch"] for fit in (own_copy, "smom-local")]
    np.testing.assert_array_equal(*catches)


@pytest.mark.parametrize(
    ("rule", "row"),
    [
        ("zero", lambda t: 0 * t.iloc[0]),
        ("nearest", lambda t: t.iloc[-1]),
        ("mean", lambda t: t.mean()),
    ],
)
def test_ways_to_continue_a_series(rule, row):
    catches = pd.read_csv(DATA / "fish_catch_t.csv", index_col="year")
    data = open_fit("smom", changes={"final_year": 2010, "fish_catch_after": rule}).model.data
    np.testing.assert_allclose(
        data["fish_catch"][:, 17:32], [*catches.to_numpy(), *[row(catches)] * 3]
    )


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("fish_catch_t.csv", "SGE", "SG East", "no column 'SGE'"),
        ("fish_catch_t.csv", "1971,3468", "1971,-3468", "row 3: .* cannot be less than 0"),
        ("fish_catch_t.csv", "1971,", "1970,", "row 3: the same year as row 2"),
        ("sst_c.csv", "1970,0.87", "1970,NA", "no value for south_summer in 1970"),
        ("initial_1970.csv", "SOW,", "SOV,", "row 11: unknown area 'SOV'.*'SOW'"),
        ("initial_1970.csv", "SOW,638.84,1812,0\n", "", "no row for SOW"),
        ("ssmus.csv", "SOW,", "Signy,", "row 11: Signy .* 'region'"),
    ],
)
def test_faults_in_a_model_table(own_copy, file, old, new, message):
    path = own_copy.parent / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(krillfit.InputError, match=f"{file}.*{message}"):
        open_fit(own_copy)


def read_with(write, content, options):
    write("pups.csv", content)
    toml = krillfit.init("smom", "mine")
    toml.write_text(f"{toml.read_text()}\n[[observations]]\nfile = '../pups.csv'\n{options}")
    return open_fit(toml).observed[52:]


def test_a_pup_count_file_is_usable_as_it_stands(write):
    options = """columns = { value = "Count" }
    constants = { group = "seals", area = "APDPW", kind = "index" }
    extra_sigma = "estimate"
    years = [1970, 2007]"""
    rows = read_with(write, "Season,Count\n1999/00,5600\n2005/06,6100\n2011/12,3900\n", options)
    assert (list(rows.year), list(rows.value), set(rows.kind)) == (
        [2000, 2006],
        [5600, 6100],
        {"index"},
    )


@pytest.mark.parametrize(
    ("repeats", "values"), [("sum", [40, 0.5]), ("mean", [20, 0.5]), ("keep", [10, 30, 0.5])]
)
def test_mapping_filtering_scaling_repeats_and_zeros(write, repeats, values):
    content = """Site,Start,Nests,CV%,Quality
    Copa,1990,10,30,good
    Llano,1990,30,30,good
    Copa,1991,0,30,Good
    Copa,1992,99,30,poor
    Hope,1990,5,30,good"""
    options = f"""columns = {{ area = "Site", year = "Start", value = "Nests", cv = "CV%" }}
    values.area = {{ Copa = "APBSW", Llano = 5 }}
    constants.group = "penguins"
    keep.Quality = ["good"]
    drop.area = ["Hope"]
    scale.cv = 0.01
    year_label = "start"
    zeros = 0.5
    repeats = "{repeats}"
    """
    rows = read_with(write, content, options)
    assert (list(rows.value), set(rows.year), set(rows.area)) == (values, {1991, 1992}, {"APBSW"})
    assert list(rows.sigma) == pytest.approx([np.sqrt(np.log(1.09))] * len(values))


@pytest.mark.parametrize(("mark", "value"), [(".", 1234), (",", 1.234)])
def test_the_user_settles_an_ambiguous_number(write, mark, value):
    rows = read_with(write, "group;area;year;value\nseals;SGW;1990;1,234", f"decimal = '{mark}'")
    assert rows.value.item() == value


@pytest.mark.parametrize(
    "content",
    [
        lambda: b" " * (limits.FILE_BYTES + 1),
        lambda: TEXT + "a,b,1,1\n" * limits.ROWS,
        lambda: "x," * limits.COLUMNS + TEXT,
    ],
)
def test_input_past_a_limit_is_refused(write, content):
    with pytest.raises(krillfit.InputError, match="limit of"):
        open_fit("smom", observations=write("big.csv", content()))


@pytest.mark.parametrize("heading", ["CV(%)", "Std.Err", "sdlog"])
def test_an_error_under_another_heading_is_not_passed_over(write, heading):
    problem = open_fit("smom", observations=write("mine.csv", TEXT.replace("sigma", heading)))
    assert (
        f"used sigma = 0.5 for 3 rows with no sigma, cv or sd, and did not read {heading}"
        in problem.notes[0]
    )


def test_catches_of_an_area_that_the_model_lacks_are_named(own_copy):
    path = own_copy.parent / "fish_catch_t.csv"
    pd.read_csv(path).assign(Kerguelen=5).to_csv(path, index=False)
    assert "no area Kerguelen, so any catches there were left out" in open_fit(own_copy).notes[0]


def test_files_of_one_name_keep_their_own_index_scales(write):
    files = [
        write(f"{i}/counts.csv", f"group,area,year,value,kind\nseals,SGW,1990,{i},index")
        for i in (1, 2)
    ]
    assert open_fit("smom", add_observations=files).observed.series[52:].nunique() == 2


def test_a_scale_for_the_value_is_that_of_its_error_and_range_too(write):
    rows = read_with(
        write, "group,area,year,value,sd,high\nseals,SGW,1990,1500,300,2000", "scale.value = 1000"
    )
    assert (rows.sigma.item(), rows.high.item()) == (pytest.approx(np.sqrt(np.log(1.04))), 2e6)
