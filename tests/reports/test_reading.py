"""What a reader meets first in a report, the words in its figures, and tables on an A4 page."""

import io
import itertools
import re
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, counts
from matplotlib.text import Text
from scipy import stats

import krillfit
from krillfit.core.findings import caution, note, unusable
from krillfit.core.wording import number
from krillfit.fitting.records import with_findings
from krillfit.reports import canvas, page_width, verdict
from krillfit.reports.labels import Labels
from krillfit.reports.sheets import Sheet


@pytest.fixture(scope="module")
def line():
    return krillfit.fit(LINE, observations=counts())


def drawn(result, title, folder="paper"):
    krillfit.report(result, out=folder, figures="png", tables="csv", only=title)
    return pd.concat(map(pd.read_csv, sorted(Path(folder).glob("figure-*.csv"))))


@pytest.mark.parametrize(
    ("found", "colour"),
    [
        ([note("input", "Skipped.")], "note"),
        ([note("input", "Skipped."), caution("on-bound", "On a bound.")], "caution"),
        ([caution("on-bound", "On a bound."), unusable("not-best-fit", "No.")], "unusable"),
    ],
)
def test_the_banner_follows_the_worst_finding(write, line, found, colour):
    krillfit.save(with_findings(line, found), "out")
    assert f'<p class="verdict {colour}">' in Path("out/report.html").read_text("utf-8")


def test_what_limits_the_advice_comes_first(line):
    found = [
        note("input", "Skipped a row."),
        caution("weak-autocorrelation", "Perhaps."),
        caution("on-bound", "On a bound: a. Widen it.", ["a"]),
        caution("large-residuals", "Too large in x. Check.", ["x"]),
        caution("large-residuals", "Too large in y. Check.", ["y"]),
        caution("implausible", "Implausible: growth of 1.5 a year. Look."),
    ]
    whole = verdict.reading(with_findings(line, found))
    assert [concern.lead for concern in whole.concerns] == [
        "Implausible: growth of 1.5 a year.",
        "On a bound: a.",
        "Too large in x. (1 more of this kind)",
        "Perhaps.",
    ]
    assert whole.notes == ["Skipped a row."]
    of_b = verdict.reading(with_findings(line, found), profiled=["b"])
    assert [len(concern.texts) for concern in of_b.concerns] == [2] and not of_b.notes


def test_a_comparison_keeps_each_fits_findings(line):
    other = with_findings(line, [caution("on-bound", "On a bound: a."), note("input", "Skipped.")])
    kept = [(each.code, each.text) for each in krillfit.compare([line, other]).findings]
    name = f"{line.record['name']} 2"
    assert ("on-bound", f"In {name}: On a bound: a.") in kept
    assert ("input", f"In {name}: Skipped.") in kept


def test_labels():
    labels = Labels({"h": "steepness h", "adelie": "Adélie", "adelie_nests": "nests"}, {"K": "t"})
    assert labels.title("h[adelie]") == "Steepness h, Adélie"
    assert labels.title("adelie_nests_APW") == "Nests, APW"
    assert labels.title("seal_pups") == "Seal pups"
    assert [labels.with_unit(name) for name in ("r", "K", "_x")] == ["r", "K (t)", "_x"]


def test_a_toml_gives_labels(write):
    toml = write("mine.toml", f"model = '{LINE}'\nlabels = {{ r = 'Growth', sael = 'Seal' }}")
    result = krillfit.fit(toml, observations=counts())
    assert any("Growth, east" in panel for panel in drawn(result, "Likelihood profiles").panel)
    assert any("[labels] has sael" in text for text in result.warnings)


def test_large_numbers_have_one_format():
    values = (999, 4226, 854_000, 1.23e6, -1.532e10)
    assert list(map(number, values)) == ["999", "4,226", "854,000", "1,230,000", "-15,320,000,000"]


@pytest.mark.parametrize(
    ("prior", "known"),
    [("uniform", stats.uniform(-9, 18)), ("normal(1, 0.5)", stats.truncnorm(-20, 16, 1, 0.5))],
)
def test_a_profile_as_a_density_against_its_prior(write, prior, known):
    """The mean of four normal values with an sd of 1 has a normal profile with an sd of 0.5."""
    model = krillfit.Model(
        dynamics=lambda p, _: {"y": p["a"] * np.ones(4)},
        parameters=[krillfit.Parameter("a", 1, -9, 9, prior=prior)],
        populations=["y"],
        years=range(4),
    )
    rows = pd.DataFrame({"group": "y", "year": range(4), "value": [1, 2, 2, 3], "sd": 1})
    result = krillfit.fit(model, observations=rows.assign(family="normal"))
    lines = dict(iter(drawn(result, "as densities").groupby("series")))
    x, y = lines["Profile likelihood"].x, lines["Profile likelihood"].y
    covered = np.diff(stats.norm(2, 0.5).cdf([x.min(), x.max()]))
    np.testing.assert_allclose(y, stats.norm(2, 0.5).pdf(x) / covered, rtol=2e-3)
    np.testing.assert_allclose(lines["Prior"].y, known.pdf(lines["Prior"].x), atol=1e-9)


def test_only_chosen_figures_and_tables(write, line):
    paths = krillfit.report(line, out="paper", tables="csv", only=["Figure 2", "table-1"])
    stems = {re.sub(r"(?<=\d\d).*", "", path.stem) for path in paths}
    assert stems == {"figure-02", "table-01", "methods", "captions"}
    with pytest.raises(krillfit.InputError, match="no such figure or table"):
        krillfit.report(line, out="other", only="figure 99")


def test_a_wide_table_is_split_and_loses_no_cell():
    headings = ["Name", *(f"Member number {i}" for i in range(20)), "Note"]
    rows = [[f"h[{row}]", *(f"1,234,{i:03}" for i in range(20)), "word " * 40] for row in range(3)]
    parts = page_width.parts(Sheet(headings, rows, [False, *[True] * 20, False]), 80, 2)
    assert all(sum(part.shares) <= 1 + 1e-9 and part.sheet.headings[0] == "Name" for part in parts)
    assert [cell for part in parts for cell in part.sheet.rows[2][1:]] == rows[2][1:]


def test_every_part_of_a_split_table_says_which_row_is_which():
    short = [["a", str(year), *["1,234,567"] * 12] for year in (2000, 2001)]
    long = [["x" * 24, "y" * 24, str(year), *["1,234,567"] * 11] for year in (2000, 2001)]
    for rows, keys in ((short, ["a", "2001"]), (long, ["2"])):
        parts = page_width.parts(Sheet(["h"] * 14, rows, [False] * 14), 80, 2)
        assert len(parts) > 1 and all(part.sheet.rows[1][: len(keys)] == keys for part in parts)


def test_word_tables_fit_an_a4_page(write, smom_folder):
    krillfit.report(smom_folder, out="paper", only=["estimates", "inputs"])
    document = docx.Document(io.BytesIO(Path("paper/tables.docx").read_bytes()))
    (page,) = document.sections
    assert (round(page.page_width.mm), round(page.page_height.mm)) == (210, 297)
    room = page.page_width.mm - page.left_margin.mm - page.right_margin.mm
    widths = [sum(column.width.mm for column in table.columns) for table in document.tables]
    assert len(widths) >= 3 and max(widths) < room + 0.1


def test_constants_are_hidden(write, smom_folder):
    """With prescribed krill, each K is an input."""
    assert "K[APW]" in set(krillfit.load(smom_folder).tables["derived"].name)
    paths = krillfit.report(smom_folder, out="paper", tables="csv", only="Derived")
    (table,) = (pd.read_csv(path) for path in paths if path.suffix == ".csv")
    assert "Kstar[fish,APW]" in set(table.Name) and "K[APW]" not in set(table.Name)


def test_titles_and_legends_stay_inside_their_room():
    titles = ["WWWWW+MMMMM+WWWWW+MMMMM", "A title of many words, which needs several lines"] * 4
    with canvas.house_style():
        panels = canvas.Panels(titles, "Year", "Value")
        for member in range(12):
            panels.axes[0].plot([0, 1], label=f"Member number {member}")
        figure = panels.picture("", "").figure
        texts = [t for axes in panels.axes for t in axes.get_children() if isinstance(t, Text)]
        boxes = [text.get_window_extent() for text in texts]
        boxes = [box for box in boxes if box.width] + [figure.legends[0].get_window_extent()]
    assert len(boxes) == 9 and all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
