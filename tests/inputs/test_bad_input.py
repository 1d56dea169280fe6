"""Each fault gets one message and exit status 2, and leaves earlier results whole."""

from pathlib import Path

import pytest
from helpers import LINE, counts, curve_model

import krillfit

HEADER = "group,area,year,value\nseals,SGW,1988,5e5\n"
RICH_HEADER = "group,area,year,value,kind,end_year,cv,sigma\n"


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    krillfit.fit(LINE, observations=counts(), profile=False, out=folder)
    return folder


@pytest.fixture
def refused(write, command, earlier):
    def contents():
        return {path: path.read_bytes() for path in earlier.rglob("[!.]*") if path.is_file()}

    def check(arguments, words):
        before = contents()
        status, output, errors = command(*arguments, "--out", earlier)
        assert (status, output, errors.count("\n")) == (2, "", 1), errors
        assert all(word in errors for word in words), errors
        assert contents() == before

    return check


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEADER + "pengwins,APW,1977,5", ["row 3", "unknown group 'pengwins'", "'penguins'"]),
        (HEADER + "penguins,APDWP,1977,5", ["row 3", "unknown area 'APDWP'", "nearest"]),
        (HEADER + "seals,APW,1977,5", ["row 3", "no seals in APW"]),
        (HEADER + "\nseals,SGW,2019,5", ["row 4", "2019", "1970 to 2007"]),
        (HEADER + "seals,SGW,1990,0", ["row 3", "positive", "zeros"]),
        (HEADER + "seals,SGW,1990,-4", ["row 3", "-4", "positive"]),
        (HEADER + "seals,SGW,1990,many", ["row 3", "'many' is not a number"]),
        (HEADER + "seals,SGW,1990,1e999", ["row 3", "too large"]),
        (HEADER + "seals,SGW,1990.5,3", ["row 3", "not a year"]),
        (HEADER + "seals,SGW,1990/92,3", ["row 3", "not a season"]),
        (HEADER + "seals,SGW,,3", ["row 3", "'year' has no value"]),
        (HEADER + 'seals,SGW,1990,"1,234"', ["row 3", "1.234 or 1234"]),
        (HEADER + "seals,SGW,1990,1,234", ["row 3", "5 cells under 4"]),
        (HEADER + "seals,SGW,1988,6e5", ["row 3", "row 2", "repeats"]),
        (RICH_HEADER + "seals,SGW,1990,5,,,34,", ["row 2", "percentage"]),
        (RICH_HEADER + "seals,SGW,1990,5,,,0.3,0.3", ["row 2", "not both"]),
        (RICH_HEADER + "seals,SGW,1990,5,,,,0", ["row 2", "above zero"]),
        (RICH_HEADER + "seals,SGW,1990,0.1,trend,,,0.1", ["row 2", "end_year"]),
        (RICH_HEADER + "seals,SGW,1990,12,trend,1999,,0.1", ["row 2", "0.05 for 5%"]),
        (RICH_HEADER + "seals,SGW,1990,5,count,,,", ["row 2", "unknown kind"]),
        ("group,area,year,number\nseals,SGW,1990,5", ["no column 'value'", "number"]),
        ("group,area,year,value,value\nseals,SGW,1990,5,6", ["more than one column"]),
        ('group,area,year,value,note\nseals,SGW,1990,5,"a\nseals,SGW,1991,5,\n', ["never closed"]),
        ('group,area,year,value,note\nseals,SGW,1990,5,"a\nseals,SGW,1991,5,', ["never closed"]),
        ("group,area,year,value\n", ["no observations"]),
        ("", ["empty"]),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), ["not a text file"]),
        (b"PK\x03\x04 not a workbook", ["xlsx"]),
    ],
)
def test_observations(write, refused, content, words):
    refused(["fit", "--observations", write("mine.csv", content)], ["mine.csv", *words])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["smon"], ["unknown fit 'smon'", "'smom'"]),
        (["absent.toml"], ["absent.toml", "no such file"]),
        (["--set", "h[seels]=0.5"], ["h[seels]", "'h[seals]'"]),
        (["--set", "krill_stop=0.5"], ["'krill_step'"]),
        (["--set", "S[seals]=96"], ["S[seals] = 96", "between"]),
        (["--set", "S[seals]=0,96"], ["S[seals] must be a number"]),
        (["--set", "S[seals]=nan"], ["S[seals] must be a number"]),
        (["--set", "replicates=poled"], ["'pooled'"]),
        (["--set", "final_year=2020"], ["fish_catch_t.csv", "2007–2019", "fish_catch_after"]),
        (["--set", "final_year=1e9"], ["final_year", "between"]),
        (["--set", "sigma"], ["NAME=VALUE"]),
        (["--free", "N1970[seals,APW]"], ["unknown parameter"]),
        (["--free", "sigma"], ["is a setting"]),
        (["--starts", "0"], ["starts is 0"]),
        (["--seed", "-1"], ["seed is -1"]),
        (["--level", "95"], ["such as 0.95"]),
        (["--row", "2"], ["--params"]),
    ],
)
def test_options(refused, arguments, words):
    refused(["fit", *arguments], words)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("h[seals],0.4\nh[whale s],0.5", ["row 3", "'h[whales]'"]),
        ("h[seals],0.4\nh[whales],0.999", ["row 3", "outside its bounds [0.01, 0.99]"]),
        ("h[seals],0.4\nH[Seals],0.5", ["row 3", "given already, row 2"]),
    ],
)
def test_starts(write, refused, rows, words):
    refused(["fit", "--params", write("starts.csv", f"name,value\n{rows}")], ["starts.csv", *words])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("titel = 'x'", ["unknown key 'titel'", "'title'"]),
        ("[parameters]\nN0 = { uper = 3 }", ["parameters.N0", "'upper'"]),
        ("[parameters]\nN1 = 3", ["unknown parameter", "'N0'"]),
        ("[parameters]\nN0 = { start = 0.5 }", ["N0 starts at 0.5", "outside its bounds"]),
        ("[parameters]\nN0 = { lower = 9, upper = 3 }", ["lower must be less"]),
        ("[parameters]\nN0 = { lower = 0 }", ["log scale"]),
        ("[parameters]\nN0 = { value = 3, free = true }", ["'value' fixes"]),
        ("[parameters]\nN0.tie = 'west_size'\nwest_size.tie = 'N0'", ["circle"]),
        ("[parameters]\nr[east] = 3", ["not valid TOML", "line 3"]),
        ("[tables]\ncatch = 'catch.csv'", ["unknown table 'catch'"]),
        ("[regions]\nboth = ['east', 'wets']", ["[regions]", "'west'"]),
        ("starts = 'many'", ["starts", "integer"]),
    ],
)
def test_toml(write, refused, text, words):
    refused(["fit", write("mine.toml", f"model = '{LINE}'\n{text}")], ["mine.toml", *words])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = (", ["model.py, line 1", "SyntaxError"]),
        ("x = 1", ["must define build"]),
        (curve_model("p['b']", "'a', 1, 0, 2"), ["unknown parameter 'b'"]),
        (curve_model("1 if p['a'] > 0 else 0", "'a', 1, 0, 2"), ["model.py, line 7"]),
        (curve_model("p['a']", "'a', None"), ["needs a start, or finite bounds"]),
        (curve_model("p['a']", "'a', 1, 0, 2").replace("11.0", "12.0"), ["shape (12,)"]),
        (
            curve_model("p['a']", "'a', 1, 0, 2").replace("* t)", "* t).astype('float32')"),
            ["float64"],
        ),
    ],
)
def test_own_model(write, refused, source, words):
    data = write("counts.csv", counts().to_csv())
    refused(["fit", write("model.py", source), "--observations", data], words)


def test_bad_input_leaves_no_new_folder(write, command):
    assert command("fit", LINE, "--out", "new/folder")[0] == 2
    assert command("profile", "nothing")[0] == 2
    assert list(Path().iterdir()) == []
