"""Each warning is a typed finding, and one cause gives one finding."""

import json
import re
from pathlib import Path

import numpy as np
from helpers import ROOT, counts, curve_model

import krillfit

YEARS = np.arange(2000, 2011)
STORED = ROOT / "tests" / "stored" / "release-0.2.0"


def about(result, subject):
    return [(each.code, each.severity) for each in result.findings if subject in each.subject]


def test_findings_are_stored_beside_the_warnings_and_pass_through_later_commands(write):
    fit = krillfit.fit(
        write("m.py", curve_model('p["a"] + p["r"] * t', '"a", 4, 0, 9', '"r", 0, -1, 0.01')),
        observations=counts(depth=12.5),
        starts=1,
        out="fit",
    )
    assert about(fit, "r") == [("on-bound", "caution")]
    assert [each.code for each in fit.findings if each.severity == "note"] == ["input"]
    record = json.loads(Path("fit/fit.json").read_bytes())
    assert [entry["text"] for entry in record["typed_findings"]] == record["warnings"]
    assert krillfit.profile("fit", "a", model="m.py", points=4).findings == fit.findings


def test_a_missed_pattern_explains_large_residuals(write):
    model = write("m.py", curve_model('p["a"]', '"a", 4, 0, 9'))
    rows = counts(YEARS, np.exp(0.3 * (YEARS - 2000)), 0.1, series="pups")
    fit = krillfit.fit(model, observations=rows, starts=1, profile=False)
    assert fit.record["verdict"]["misfit"] and fit.record["verdict"]["streaks"]
    assert about(fit, "pups") == [("autocorrelated-residuals", "caution")]


def test_a_parameter_with_no_data_is_not_said_to_be_pushed_to_its_bound(write):
    model = write("m.py", curve_model('p["a"] + 0 * p["b"]', '"a", 4, 0, 9', '"b", 0, 0, 1'))
    fit = krillfit.fit(model, observations=counts(), starts=1, profile=False)
    assert "b" in fit.record["verdict"]["on_bound"]
    assert about(fit, "b") == [("no-data", "caution")]


def test_a_model_that_cannot_run_gives_one_unusable_finding(write):
    model = write("m.py", curve_model('jnp.log(-p["a"])', '"a", 4, 1, 9'))
    fit = krillfit.fit(model, observations=counts(), starts=1, profile=False)
    assert [each.code for each in fit.findings if each.severity == "unusable"] == ["breakdown"]
    assert not fit.converged


def test_the_warnings_of_an_earlier_release_become_findings():
    result = krillfit.load(STORED / "implausible")
    assert [each.text for each in result.findings] == result.warnings
    assert "implausible" in [each.code for each in result.findings]


def test_the_manual_lists_every_code():
    manual = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    source = "".join(path.read_text("utf-8") for path in (ROOT / "krillfit").rglob("*.py"))
    codes = set(re.findall(r'(?:caution|unusable|note|about)\(\s*(?:rows, )?"([a-z-]+)"', source))
    assert len(codes) > 40
    assert [code for code in sorted(codes) if f"`{code}`" not in manual] == []
