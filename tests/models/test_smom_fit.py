"""The main job, against values from independent programs (see expected/README.md)."""

import html

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, by_name, warning_with
from pytest import approx

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.inference.search.starts import minimise


@pytest.fixture(scope="module")
def smom(smom_folder):
    return krillfit.load(smom_folder)


def test_likelihood_estimates_and_limits(smom):
    expected = by_name(pd.read_csv(EXPECTED / "smom_estimates.csv"))
    assert smom.converged and smom.nll == approx(9.350414, abs=1e-5)
    assert sum(smom.record["nll_by_group"].values()) == approx(smom.nll)
    pd.testing.assert_frame_equal(
        by_name(smom.estimates)[expected.columns], expected, rtol=1e-3, atol=0
    )


def test_standard_errors_agree_with_admb(smom):
    estimates = by_name(smom.estimates)
    relative = estimates.se / estimates.estimate
    assert estimates.se["h[seals]"] == approx(0.087836, rel=1e-3)
    assert list(relative[["N1970[APPA]", "N1970[SOSE]", "N1970[SGW]"]]) == approx(
        [0.49976, 0.062182, 0.30395], rel=1e-3
    )
    assert estimates.se[["h[penguins]", "h[whales]"]].isna().all()


def test_the_verdict_names_what_the_data_leave_open(smom):
    assert warning_with(smom, "On a bound", "h[penguins] (lower)", "h[whales] (upper)")
    assert warning_with(smom, "Not informed", "h[whales]")
    assert warning_with(smom, "Leslie", "seals in the south", "K* is infinite")
    assert by_name(smom.tables["derived"]).estimate["Kstar[seals,SGW]"] == np.inf


def test_other_assumptions(smom):
    others = smom.tables["alternatives"].set_index(["alternative", "name"])
    pooled, step = others.loc["replicates = pooled"], others.loc["krill_step = 0.25"]
    limits = ["estimate", "lower", "upper"]
    assert pooled.nll.iloc[0] == approx(3.440262, abs=1e-5)
    assert list(pooled.loc["h[penguins]", limits]) == approx([0.0204, 0.01, 0.0951], abs=5e-5)
    assert list(pooled.loc["h[seals]", limits]) == approx([0.207, 0.0703, 0.99], abs=5e-4)
    assert step.nll.iloc[0] == approx(9.306915, abs=1e-5)
    assert step.estimate["h[seals]"] == approx(0.47, abs=5e-3)


@pytest.mark.parametrize(
    ("fit", "changes", "nll"),
    [
        ("smom-extended", {}, 5.762617),
        ("smom", {"replicates": "pooled"}, 3.440262),
        ("smom", {"krill_step": "0.25"}, 9.306915),
    ],
)
def test_the_other_known_minima(fit, changes, nll):
    result = krillfit.fit(fit, set=changes, profile=False)
    assert result.converged and result.nll == approx(nll, abs=1e-5)


def test_bands_have_width_wherever_an_estimate_acts(smom):
    runs = smom.trajectories
    # h first acts when the young of 1986 recruit; fish numbers are estimated from the start.
    first = runs.group.map(
        {"fish": 1970, "penguins": 1989, "seals": 1990, "whales": 1991, "krill": 9999}
    )
    width = (runs.upper - runs.lower) / runs.value
    assert (width[runs.year >= first] > 1e-4).all() and (width[runs.year < first] < 1e-12).all()


def test_the_penguin_band_is_the_run_at_the_limit_of_h(smom):
    run = krillfit.simulate("smom", set={"h[penguins]": 0.0177734}).trajectories.query(
        "group == 'penguins'"
    )
    assert list(smom.trajectories.query("group == 'penguins'").upper) == approx(
        list(run.value), rel=1e-3
    )


def test_the_limits_of_a_ratio_follow_those_of_h(smom):
    ratio = "seals[all,2007]/seals[all,1970]"
    row = by_name(krillfit.profile(smom, "Seals[2007] / seal[1970]").tables["profile_limits"]).loc[
        ratio
    ]
    for limit, h in ((row.lower, 0.113457), (row.upper, 0.551162)):
        seals = (
            krillfit.simulate("smom", set={"h[seals]": h})
            .tables["totals"]
            .query("group == 'seals'")
        )
        assert limit == approx(seals.value.iloc[-1] / seals.value.iloc[0], rel=1e-4)


def test_forty_random_starts():
    objective = open_fit("smom").objective
    starts = np.random.default_rng(7).uniform(
        objective.space.lower, objective.space.upper, (40, 18)
    )
    ends = np.array([minimise(objective, start).nll for start in starts])
    assert np.isfinite(ends).all() and np.sum(np.abs(ends - 9.350414) < 1e-5) >= 38


def test_other_values_data_and_bounds_compile_nothing(smom, caplog):
    with jax.log_compiles():
        krillfit.fit("smom", set={"S[seals]": 0.95, "sigma": 0.3}, profile=False)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_the_report_has_the_findings_figures_and_caveats(smom, smom_folder):
    page = html.unescape((smom_folder / "report.html").read_text(encoding="utf-8"))
    for text in (
        *smom.warnings,
        *smom.record["findings"],
        "penguins respond first",
        "0.0951",
        "WG-SAM-08/17",
    ):
        assert text in page
    for figure in ("Penguins by area", "Breeding success", "Likelihood profiles", "Residuals by"):
        assert f'<img alt="{figure}' in page
    assert "http" not in page.replace("http-equiv", "").split("base64,")[0]
    assert {entry["file"]: entry["status"] for entry in smom.record["inputs"]}[
        "calendar.csv"
    ] == "reconstructed"


def test_a_kink_in_the_seals_leaves_the_limits_of_the_fish_alone():
    """With R free, seals sit on the kink at ν = 1. Fish do not depend on seals."""
    fitted = krillfit.fit("smom", free="R[seals,south]", profile=False, starts=1)
    limits = by_name(krillfit.profile(fitted, "N1970[SONE]", points=4).estimates).filter(
        like="N1970", axis=0
    )
    expected = by_name(pd.read_csv(EXPECTED / "smom_estimates.csv")).loc[limits.index]
    pd.testing.assert_frame_equal(limits[expected.columns], expected, rtol=1e-3, atol=0)


def test_no_finding_is_drawn_from_parameters_without_data():
    result = krillfit.fit("smom", set={"krill_step": 1}, profile=False, starts=1)
    assert warning_with(result, "No data", "h[seals]") and "respond first" not in str(
        result.record["findings"]
    )


def test_estimates_and_limits_are_those_of_the_first_release():
    released = pd.read_csv(EXPECTED / "release-0.1.0.csv").query("fit == 'smom-extended'")
    result, columns = krillfit.fit("smom-extended"), ["estimate", "lower", "upper"]
    assert result.nll == approx(released.nll.iloc[0], abs=1e-7)
    assert result.estimates[columns].to_numpy() == approx(released[columns].to_numpy(), rel=1e-4)
