"""Advice names its assumptions. The model `reef` has an answer in closed form for each check."""

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS

import krillfit
from krillfit import InputError
from krillfit.core.findings import caution, note
from krillfit.fitting.records import with_findings

REEF = MODELS / "reef.py"
SURVEY = pd.DataFrame({"group": ["prey"], "area": "all", "year": 2001, "value": 1e3, "sigma": 0.1})


def largest(h, size=1000):
    return size * (1 - 0.75 ** (1 / h))


def codes(result):
    return {finding.code: finding for finding in result.findings}


def project(source, **options):
    return krillfit.project(source, model=REEF, **{"catch": 100, "years": 3, "trials": 4} | options)


@pytest.fixture(scope="module")
def fit():
    return krillfit.fit(REEF, observations=SURVEY, profile=False, starts=1)


def test_the_harvest_rate_by_area_in_the_past_and_the_future(fit):
    assert fit.tables["catch_history"].harvest_rate.tolist() == pytest.approx([0.05, 0.25])
    # The stock is 1,000 at the start of the first year, and 900 at the start of the others.
    rates = project(fit).tables["fishery"].harvest_rate
    assert rates.tolist() == pytest.approx([300 / 2800] * 3)


def test_the_largest_catch_says_that_its_limiting_stock_has_no_data(fit, tmp_path):
    result = project(fit, risk=0.1, out=tmp_path)
    row = krillfit.load(tmp_path).tables["largest_catch"].iloc[0]
    assert row.level == pytest.approx(largest(2), rel=1e-3)
    assert (row.limited_by, row.has_data) == ("seals[west]", False)
    assert row.fixed_values == "h[seals]; N[seals]"
    assert (
        "has no data and depends on fixed values (h[seals]" in codes(result)["unfitted-stock"].text
    )
    assert "seals[west] (no data, fixed values)" in (tmp_path / "report.html").read_text("utf-8")
    assert "unfitted-stock" in codes(project(fit, catch=200))
    assert "unfitted-stock" not in codes(project(fit, catch=100))


def test_a_stock_that_is_counted_and_estimated_gets_no_such_warning():
    counts = pd.concat([SURVEY, SURVEY.assign(group="seals", value=50.0)])
    fitted = krillfit.fit(REEF, observations=counts, free=["h", "N"], profile=False, starts=1)
    result = project(fitted, risk=0.1)
    assert result.tables["largest_catch"].has_data[0] and "unfitted-stock" not in codes(result)


def test_risk_for_named_groups_and_the_local_depletion_that_a_total_hides(fit, write):
    write("east.toml", '[[strategies]]\nname = "e"\nshares = { east = 1 }\nremark = "a sketch"')
    result = project(fit, risk=0.1, strategies="east.toml", out="east")
    row = result.tables["largest_catch"].iloc[0]
    assert (row.limited_by, row.lowest_area, row.lowest_risk) == ("prey[all]", "east", 1)
    assert [row.level, row.lowest_relative] == pytest.approx([250, 550 / 800])
    assert codes(result)["local-depletion"].subject == ("east",)
    assert all(set(table.strategy_remark) >= {"a sketch"} for table in result.tables.values())
    captions = [p for p in krillfit.report("east", out="paper", tables="csv") if "table" in p.name]
    named = [p.read_text("utf-8-sig") for p in captions if p.suffix == ".csv"]
    assert any("e (a sketch)" in text for text in named)
    assert not any(line.startswith("e,") for text in named for line in text.splitlines())

    of_prey = project(fit, risk=0.1, risk_groups="Prey").tables["largest_catch"].iloc[0]
    assert (of_prey.limited_by, of_prey.level) == ("prey[all]", pytest.approx(250))
    with pytest.raises(InputError, match="unknown group 'seels'"):
        project(fit, risk=0.1, risk_groups="prey, seels")
    with pytest.raises(InputError, match="give --risk too"):
        project(fit, risk_groups="prey")


@pytest.mark.parametrize(
    ("changes", "h", "size"),
    [
        ({"h[seals]": 4}, 4, 1000),
        ({"h": "50%", "K": "200%"}, 1, 2000),
        ({"K[west]": 400, "K[east]": "1600"}, 2, 2000),
    ],
)
def test_a_parameter_or_a_derived_value_changes_for_the_future_alone(fit, changes, h, size):
    result = project(fit, set=changes)
    seals = result.tables["relative"].query("group == 'seals'")["median"]
    assert seals.item() == pytest.approx((1 - 100 / size) ** h)
    first = result.tables["fans"].query("group == 'prey' and area == 'all' and year == 2002")
    assert first["median"].tolist() == pytest.approx([1000, 1000])
    assert codes(result)["future-changed"].subject == tuple(changes)
    assert "robustness test" in result.record["title"]
    assert result.record["settings"].items() >= changes.items()
    assert "change-has-no-effect" not in codes(result)


def test_a_change_that_cannot_be_meant_is_named(fit):
    idle = project(fit, set={"size": 500, "h": 3})  # the future takes K from the past
    assert codes(idle)["change-has-no-effect"].subject == ("size",)
    for changes, words in [
        ({"h[seals]": 10}, "between 0 and 9"),
        ({"K": 0.01}, "K=50%"),
        ({"h[seels]": 1}, r"nearest valid name is 'h\[seals\]'"),
        ({"h": "half"}, "must be a number"),
    ]:
        with pytest.raises(InputError, match=words):
            project(fit, set=changes)


def test_an_unfished_future_that_leaves_the_past_is_warned_of(fit):
    assert "unfished-drift" not in codes(project(fit, set={"trend": 0.95}))
    drift = codes(project(fit, set={"trend": 0.9}))["unfished-drift"]
    assert drift.subject == ("prey",) and "73% of the lowest" in drift.text


def reference_set(write, factors):
    SURVEY.to_csv(write("survey.csv", ""), index=False)
    head = f"model = '{REEF}'\nobservations = ['survey.csv']\nstarts = 1\n"
    path = write(
        "set.toml", f"{head}[projection]\ndepletion = 0.75\n[reference_set.factors]\n{factors}"
    )
    return krillfit.reference_set(path, profile=False)


def test_each_member_has_its_own_largest_catch_and_a_factor_has_its_mean_effect(write):
    members = reference_set(write, '"h[seals]" = [1.5, 8]\n"N[seals]" = [10, 99]')
    result = project(members, risk=0.25, trials=40, out="advice")
    found = result.tables["member_largest_catch"]
    expected = largest(np.array([1.5, 1.5, 8, 8]))
    assert found.level.tolist() == pytest.approx(expected, rel=2e-3)
    effects = result.tables["assumption_effects"].groupby("assumption")["level"].agg(list)
    assert effects["h[seals]"] == pytest.approx(expected[[0, 2]], rel=2e-3)
    assert effects["N[seals]"] == pytest.approx([expected.mean()] * 2, rel=2e-3)
    stems = [path.name for path in krillfit.report("advice", out="paper", tables="csv")]
    assert any("which-assumption" in stem for stem in stems)


def test_changes_to_a_base_case_are_grouped_by_what_they_change(write):
    levels = {"base": "", "low": "h = 1.5", "high": "h = 4", "many": "N = 99"}
    members = reference_set(write, "\n".join(f"case.{k} = {{ {v} }}" for k, v in levels.items()))
    effects = project(members, risk=0.25, trials=40).tables["assumption_effects"]
    assert effects.groupby("assumption").choice.agg(list).to_dict() == {
        "N": ["base", "many"],
        "h": ["base", "low", "high"],
    }
    assert effects.level.tolist() == pytest.approx(largest(np.array([2, 1.5, 4, 2, 2])), rel=2e-3)


def test_a_fit_gives_its_projection_settings_and_the_user_outranks_them(write):
    SURVEY.to_csv(write("survey.csv", ""), index=False)
    text = f"model = '{REEF}'\nobservations = ['survey.csv']\n[projection]\ndepletion = 0.5"
    krillfit.fit(write("own.toml", text), profile=False, starts=1, out="own")
    assert project("own").record["depletion"] == 0.5
    assert project("own", set={"depletion": 0.6}).record["depletion"] == 0.6


def test_risk_curves_mark_the_last_catch_and_the_stated_risk(fit, tmp_path):
    result = project(fit, risk=0.1)
    assert result.record["last_catch"] == {"year": 2001, "catch": 50}
    paths = krillfit.report(result, out=tmp_path, figures="svg", only="Risk against catch: each")
    (figure,) = (path.read_text("utf-8") for path in paths if path.suffix == ".svg")
    assert "Catch in 2001" in figure and "Stated risk, 10%" in figure


def test_a_projection_repeats_only_the_findings_that_affect_it(fit):
    own = [note("input", "Skipped."), caution("bands-stopped", "Short."), caution("floor", "Low.")]
    repeated = codes(project(with_findings(fit, own))).keys()
    assert repeated & {"input", "bands-stopped", "floor"} == {"floor"}


def test_the_report_says_when_the_projected_catches_start(fit, tmp_path):
    project(fit, catch=[100, 200], out=tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The projected catches start in 2002" in page and "to 200 were also run" in page
