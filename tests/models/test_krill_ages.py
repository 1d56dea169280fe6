"""The age-structured example against TMB, from its tables to a catch limit."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, ROOT, by_name
from scipy.special import ndtr

import krillfit

KNOWN = json.loads((EXPECTED / "krill-ages.json").read_text())
TABLE = pd.read_csv(DATA / "example_krill_ages.csv")


@pytest.fixture(scope="module")
def multinomial():
    return krillfit.fit("example-krill-ages", bias_correct=True)


def assert_as_in_tmb(result, known):
    assert result.converged
    assert result.record["nll_full"] == pytest.approx(known["nll"], abs=1e-6)
    found = by_name(pd.concat([result.estimates, result.tables["derived"]]))
    for each in [*known["parameters"], *known["derived"]]:
        for column in each.keys() - {"name"}:
            assert found[column][each["name"]] == pytest.approx(each[column], rel=1e-3), each
    for name, limits in known["profile"].items():
        assert [found.lower[name], found.upper[name]] == pytest.approx(limits["solved"], rel=1e-3)
    for series, years in known["residuals"].items():
        for bounds in years:
            rows = result.residuals.groupby(["series", "year"]).get_group((series, bounds["year"]))
            *chances, last = ndtr(rows.residual)
            assert np.isnan(last)
            assert np.all(chances > np.subtract(bounds["lower"], 1e-5))
            assert np.all(chances < np.add(bounds["upper"], 1e-5))


def test_the_multinomial_fit(multinomial):
    assert_as_in_tmb(multinomial, KNOWN["F_multinomial"])
    assert len((ROOT / "fits" / "example-krill-ages.py").read_text().splitlines()) <= 60


def test_the_dirichlet_multinomial_fit_from_a_table_with_no_empty_bins_or_area(tmp_path):
    table = TABLE[TABLE.value > 0].drop(columns="area").sample(frac=1, random_state=0)
    table = table.replace({"family": {"multinomial": "Dirichlet-multinomial"}})
    result = krillfit.fit("example-krill-ages", observations=table, bias_correct=True, out=tmp_path)
    assert_as_in_tmb(krillfit.load(tmp_path), KNOWN["F_dirichlet"])
    page = (tmp_path / "report.html").read_text("utf-8")
    for title in ("Compositions: ages", "Composition residuals: lengths", "Mean length (mm):"):
        assert title in page
    assert result.tables["binned"].groupby("axis").bin.nunique().to_dict() == {
        "age": 7,
        "length": 20,
    }


def test_peels_and_leaving_out_drop_the_compositions_too(multinomial):
    known = KNOWN["F_multinomial"]
    tables = krillfit.diagnose(multinomial, ["retrospective", "leave-out"]).tables
    ends = tables["retrospective"].query("group == 'SSB' and year == last_year").value
    assert ends.tolist() == pytest.approx([p["SSB"] for p in known["retrospective"]["peels"]], 1e-4)
    rho = tables["mohns_rho"].set_index("group").rho["SSB"]
    assert rho == pytest.approx(known["retrospective"]["mohns_rho"], abs=1e-4)
    assert set(tables["hindcast"].dropna().series) == {"acoustic", "ages", "lengths"}

    without = by_name(tables["leave_out"].query("left_out == 'lengths'")).estimate
    for each in known["without_lengths"]["parameters"]:
        expected = each["estimate"] or np.nan
        assert without[each["name"]] == pytest.approx(expected, rel=1e-3, nan_ok=True)


def test_the_decision_rule_and_a_users_own_criterion(multinomial, tmp_path):
    known = KNOWN["decision_rule"]
    result = krillfit.project(
        multinomial, decision_rule=True, catch=200, trajectories=True, trials=5000, out=tmp_path
    )
    rule = pd.read_csv(tmp_path / "decision_rule.csv", index_col="criterion")
    assert list(rule.columns[:4]) == ["catch", "se", "gamma", "binding"]
    assert rule.binding.to_dict() == {"gamma1": False, "gamma2": True}
    for name, row in rule.iterrows():
        expected = known[f"{name}_catch"]
        # The reference had 20 times as many trials.
        assert row.se == pytest.approx(expected["mc_se"] * 20**0.5, rel=0.4)
        assert row.catch == pytest.approx(expected["estimate"], abs=3 * row.se)
        assert row.catch / row.gamma == pytest.approx(known["B0"]["estimate"], rel=2e-3)
    assert rule.SSB0.iloc[0] == pytest.approx(known["SSB0"]["estimate"], rel=2e-3)

    paths = result.tables["trial_trajectories"].query("level == 200")
    last = paths[paths.year == 2044].spawning_stock / known["SSB0"]["estimate"]
    assert last.median() == pytest.approx(known["escapement_at_200"]["estimate"], abs=0.015)
    assert paths[paths.year == 2025]["catch[subarea]"].tolist() == pytest.approx([200] * 5000)
    assert result.record["last_state"] == "mode"


def test_a_drawn_last_state_adds_to_the_first_years_spread(multinomial):
    def spread(**options):
        result = krillfit.project(
            multinomial, catch=0, years=1, trials=200, trajectories=True, **options
        )
        return result.tables["trial_trajectories"].groupby("year")["krill[subarea]"].std()

    drawn, at_mode = spread(), spread(last_state="mode")
    assert at_mode[2024] < 1e-6 < drawn[2024] and at_mode[2025] < drawn[2025]
    with pytest.raises(krillfit.InputError, match="over the limit of 10,000,000"):
        krillfit.project(multinomial, catch=1, trials=10**5, trajectories=True, last_state="mode")
