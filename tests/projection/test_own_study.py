"""A user's model can have all that a shipped one has: a study, and an export format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import MODELS, counts, warning_with
from numpy.testing import assert_allclose

import krillfit

LAKE = MODELS / "lake.py"
UNFITTED = """
import dataclasses

import lake
from krillfit import Case, Scenario, Study


def burn_in(p, data, stock, noise):
    stock = stock + 10 * noise
    return stock, {"perch": stock}


def stocked(capacity):
    model = lake.lake(capacity)
    future = dataclasses.replace(model.future, burn_in=burn_in, burn_in_noise=1)
    return dataclasses.replace(model, future=future)


def study(request, inputs):
    return Study(
        years=1,
        cases=[Case("small", stocked(100)), Case("large", stocked(300))],
        scenarios=[Scenario("share", rate, is_rate=True) for rate in request.gammas or [0.1]],
        takes=["gamma"],
    )
"""


@pytest.fixture(scope="module")
def fit():
    rows = counts([2000], [100.0], [0.1], group="perch", area="lake")
    return krillfit.fit(LAKE, observations=rows, starts=1, profile=False)


def test_a_fitted_model_has_its_own_scenarios_statistics_and_tables(fit, tmp_path):
    krillfit.project(fit, model=LAKE, set={"rise": 10}, out=tmp_path)
    result = krillfit.load(tmp_path)
    # From 100, a catch of 20 leaves (80 + 100)/2 = 90. Then 20 leaves 85, and 30 leaves 80.
    lowest = result.tables["lowest"].set_index("strategy").lowest
    assert lowest.to_dict() == pytest.approx({"unfished": 100, "flat": 85, "rising": 80})
    assert_allclose(result.tables["summary"].catch, [20, 25])
    assert (result.record["title"], result.record["trials"]) == ("The lake", 3)
    warning_with(result, "The lake is invented.")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The &lt;lowest&gt; stock" in page and "The rate of recovery." in page


def test_an_option_that_the_study_would_not_obey_is_refused(fit):
    with pytest.raises(krillfit.InputError, match="takes no --catch"):
        krillfit.project(fit, model=LAKE, catch=5)


def test_a_study_needs_no_fit(write, command):
    shutil.copy(LAKE, "lake.py")
    assert command("project", write("lakes.py", UNFITTED), "--gamma", 0.2)[0] == 0
    result = krillfit.load("results/lakes")
    small, large = (
        rows.catch.to_numpy() for _, rows in result.tables["trials"].groupby("case", sort=False)
    )
    # The catch is a fifth of a first stock that is N(K, 10²), with the same numbers in both cases.
    assert (small.mean(), small.std()) == pytest.approx((20, 2), abs=0.2)
    assert_allclose(large - small, 40)
    assert {"given-1/lakes.py", "given-1/lake.py"} == set(result.inputs)
    assert np.all(result.tables["summary"].is_main)


def test_a_model_writes_its_own_format(fit, tmp_path):
    with pytest.warns(UserWarning, match="no units"):
        (path,) = krillfit.export(fit, "ini", tmp_path / "lake.ini", model=LAKE)
    assert Path(path).read_text() == "K = 100.0"
    with pytest.raises(krillfit.InputError, match="nearest valid name is 'ini'"):
        krillfit.export(fit, "inni", tmp_path / "lake.ini", model=LAKE)


def test_fits_that_are_averaged_draw_their_parameters_independently(write):
    model = write("plain.py", LAKE.read_text().replace("study=study, ", ""))
    rows = counts([2000], [100.0], [0.1], group="perch", area="lake")
    fit = krillfit.fit(model, observations=rows, starts=1, profile=False)
    result = krillfit.project([fit, fit], model=model, catch=20, years=1, hessian=True, trials=200)
    sizes = result.tables["trials"].pivot(index="trial", columns="case", values="relative[perch]")
    assert abs(sizes.corr().iloc[0, 1]) < 0.2


def test_a_step_may_set_its_own_limit(write):
    text = LAKE.read_text().replace("jnp.minimum(catch, stock)", "catch / 4")
    model = write(
        "own.py", text.replace('"catch": taken}', '"catch": taken, "allowed": catch / 2}')
    )
    rows = counts([2000], [100.0], [0.1], group="perch", area="lake")
    fit = krillfit.fit(model, observations=rows, starts=1, profile=False)
    flat = krillfit.project(fit, model=model).tables["summary"].iloc[0]
    assert (flat.catch, flat.share_taken, flat.lost) == pytest.approx((5, 0.5, 5))
