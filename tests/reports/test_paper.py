"""Joint regions, comparisons, hindcast skill, and a report as files."""

import html
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import LINE, LINE_COUNTS, LINE_SIGMAS, LINE_YEARS, counts
from numpy.testing import assert_allclose
from scipy.stats import chi2, lognorm, norm

import krillfit

LINEAR = """
import jax.numpy as jnp
from krillfit import Model, Parameter

def build(inputs):
    t = jnp.arange(11.0)
    return Model(
        dynamics=lambda p, _: {
            "seals": jnp.exp(p["a"] + p["b"] * t + p["c"] * t**2), "sum": p["a"] + 10 * p["b"]
        },
        parameters=[Parameter("a", 4, 0, 9), Parameter("b", 0, -1, 1), Parameter("c", 0, -1, 1)],
        populations={"seals": ["east"]},
        years=range(2000, 2011),
    )
"""
NASTY = "=1+1 <b>&_#$%{\\x}"


def polynomial(degree, rows=slice(None)):
    """By weighted least squares: the coefficients, and their covariance."""
    design = np.vander(LINE_YEARS[rows] - 2000, degree + 1, True) / LINE_SIGMAS[rows, None]
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ (np.log(LINE_COUNTS) / LINE_SIGMAS)[rows], covariance


def quick(model=LINE, observations=None, **options):
    observations = counts() if observations is None else observations
    return krillfit.fit(model, observations=observations, starts=1, profile=False, **options)


@pytest.mark.parametrize(("other", "weights"), [("b", [0, 1, 0]), ("sum", [1, 10, 0])])
def test_a_joint_region_is_the_ellipse_of_a_linear_model(write, other, weights):
    model = write("linear.py", LINEAR)
    edge = krillfit.profile(quick(model), pair=["a", other], model=model).tables["pairs"]
    (estimates, covariance), reads = polynomial(2), np.array([[1, 0, 0], weights])
    offsets = edge[["value", "other_value"]].to_numpy() - reads @ estimates
    covariance, radius = reads @ covariance @ reads.T, np.sqrt(chi2.ppf(0.95, 2))
    assert len(edge) > 40
    assert_allclose(np.sqrt(np.sum(offsets @ np.linalg.inv(covariance) * offsets, 1)), radius, 1e-3)
    reach = radius * np.sqrt(np.diag(covariance))
    assert_allclose([offsets.min(axis=0), offsets.max(axis=0)], [-reach, reach], 1e-4)


def test_a_region_stops_at_a_bound(write, command):
    model = write("linear.py", LINEAR.replace('"b", 0, -1, 1', '"b", 0.05, 0.03, 1'))
    quick(model, out="fit")
    assert command("profile", "fit", "--pair", "b", "a", "--model", model)[0] == 0
    edge = krillfit.load("fit").tables["pairs"]
    assert edge.value.min() == pytest.approx(0.03, abs=1e-4)
    assert "two different" in command("profile", "fit", "--pair", "a", "a", "--model", model)[2]


def test_aic_is_that_worked_by_hand(write):
    model = write("linear.py", LINEAR)
    result = krillfit.compare([quick(model, set={"c": 0}), quick(model)], out="both")
    expected = []
    for degree in (1, 2):
        medians = np.exp(np.polyval(polynomial(degree)[0][::-1], LINE_YEARS - 2000))
        expected.append(
            2 * (degree + 1 - lognorm.logpdf(LINE_COUNTS, LINE_SIGMAS, 0, medians).sum())
        )
    assert_allclose(krillfit.load("both").tables["models"].aic, expected)
    assert set(result.tables["differences"]["item"]) == {"c"}


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (counts()[1:], "the data differ: 1 observation"),
        (counts(family="poisson", sigma=None), "counts"),
    ],
)
def test_aic_is_refused_with_its_reason(rows, words):
    result = krillfit.compare([quick(), quick(observations=rows)])
    assert words in result.headline and result.tables["models"].aic.isna().all()


def test_aic_is_refused_where_a_term_differs_beside_random_effects(write):
    model = write("linear.py", LINEAR.replace('p["c"] * t**2', 'p.by_year("c")'))
    entry = 'parameter = "c"\nrandom = "independent"\nsd = 0.1'
    toml = write("fit.toml", f'model = "{model}"\n[parameters]\nc = 0\n[[varying]]\n{entry}')
    term = 'terms={"diet": lambda p, *_: 50 + 0 * p["a"]}, years='
    fits = [quick(toml), quick(write("diet.py", LINEAR.replace("years=", term)))]
    assert "different terms" in krillfit.compare(fits).headline


def test_trajectories_in_other_units_are_not_overlaid(write):
    def in_units(unit):
        return quick(
            write(f"{unit}.py", LINEAR.replace("years=", f"units={{'seals': '{unit}'}}, years="))
        )

    runs = krillfit.compare([in_units("animals"), in_units("tonnes")]).trajectories
    assert runs.groupby("group").fit.nunique().to_dict() == {"seals": 1, "seals in tonnes": 1}


def test_mase_is_that_worked_by_hand():
    logs = np.log(LINE_COUNTS)
    errors = [logs[i] - polynomial(1, slice(i))[0] @ [1, LINE_YEARS[i] - 2000] for i in (3, 4, 5)]
    table = krillfit.diagnose(quick(), "retrospective", peels=3, model=LINE).tables["hindcast"]
    assert table.mase[0] == pytest.approx(np.abs(errors).mean() / np.abs(np.diff(logs))[2:].mean())


def test_a_trend_is_not_predicted_by_a_rate_that_only_it_informs():
    trend = counts([2000], [0.07], [0.01], kind="trend", end_year=2010)
    fit = quick(observations=pd.concat([counts()[:1], trend]))
    tables = krillfit.diagnose(fit, "retrospective", model=LINE).tables
    assert tables["retrospective_forecasts"].log_error.isna().tolist() == [True]


def test_loo_has_the_pointwise_likelihood(write):
    arviz = pytest.importorskip("arviz")
    quick(model := write("linear.py", LINEAR), set={"c": 0}, out="fit")
    krillfit.sample("fit", model=model, chains=2, warmup=100, draws=100)
    data = arviz.from_netcdf("fit/posterior.nc")
    a, b = (data.posterior[name].to_numpy()[..., None] for name in "ab")
    logs = np.log(LINE_COUNTS)
    expected = norm.logpdf(logs, a + b * (LINE_YEARS - 2000), LINE_SIGMAS) - logs
    assert_allclose(data.log_likelihood["observations"], expected)


def test_a_paper_has_every_figure_with_its_data(smom_folder, write, command):
    assert command("report", smom_folder, "--figures", "svg", "--out", "paper")[0] == 0
    figures = sorted(Path("paper").glob("*.svg"))
    page = (smom_folder / "report.html").read_text(encoding="utf-8")
    assert len(figures) == page.count("<figure>") and "fit-to-the-data" in figures[0].name
    assert page.index('class="verdict') < page.index("<figure>") < page.index("<table>")
    assert sum("map" in path.name for path in figures) == 3
    assert all(len(pd.read_csv(path.with_suffix(".csv"))) for path in figures)
    drawn = pd.read_csv(figures[0].with_suffix(".csv")).query("series == 'Observed'")
    assert_allclose(np.sort(drawn.y), np.sort(krillfit.load(smom_folder).residuals.value))
    document = docx.Document("paper/tables.docx")
    continued = [each for each in document.paragraphs if each.text.endswith(", continued.")]
    assert len(document.tables) - len(continued) == page.count("<table>")
    assert document.tables[0].cell(1, 0).text == "h[penguins]"
    assert "52 observations" in Path("paper/methods.txt").read_text(encoding="utf-8")


def test_text_stays_text_and_edits_are_kept(write):
    many = pd.concat(
        [counts(series=NASTY, kind="index", values=LINE_COUNTS * 1000)] * 90 + [counts()]
    )
    write("counts.csv", many.to_csv(index=False))
    source = "{ file = 'counts.csv', repeats = 'keep', status = 'assumed' }"
    fit = krillfit.fit(
        write("fit.toml", f"model = '{LINE}'\nobservations = [{source}]"),
        profile=False,
        starts=1,
        out="fit",
    )
    assert Path("fit/report.html").read_text(encoding="utf-8").count(html.escape(NASTY)) > 540

    krillfit.report(fit, out="paper", figures="png", tables="latex")
    tex = next(Path("paper").glob("*residuals-by*.tex")).read_text()
    assert r"\&\_\#\$\%\{{\textbackslash}x\}" in tex and tex.isascii()
    drawn = pd.read_csv(next(Path("paper").glob("figure-01*.csv"))).query("panel.str.contains('=')")
    assert set(drawn.series) >= {"Assumed", "Model"} and "Observed" not in set(drawn.series)
    assert drawn.query("series == 'Model'").y.min() > 50_000  # in the index's own units

    krillfit.report(fit, out="paper", figures="pdf", tables="csv")
    assert not [*Path("paper").glob("*.tex"), *Path("paper").glob("*.png")]
    assert "'=1+1" in next(Path("paper").glob("table*residuals-by*.csv")).read_text("utf-8-sig")
    Path("paper/methods.txt").write_text("mine")
    with pytest.raises(krillfit.InputError, match="has been edited"):
        krillfit.report(fit, out="paper")
