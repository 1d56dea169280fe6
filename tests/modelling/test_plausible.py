"""Plausible ranges: their warnings, where those travel, and ranges as constraints."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import EXPECTED, LINE, counts, regression, warning_with

import krillfit
from krillfit.core.errors import ExportWarning

RANGE = "[[plausible]]\nof = 'seals'\nper = 'previous year'\nupper = {upper}\n"


def fitted(write, text):
    toml = write("fit.toml", f"model = '{LINE}'\n{text}")
    return krillfit.fit(toml, observations=counts(), starts=1, profile=False)


def test_a_breach_is_named_in_the_verdict_and_in_every_export(write):
    assert "IMPLAUSIBLE" not in fitted(write, RANGE.format(upper=2)).headline
    result = fitted(write, RANGE.format(upper=1.01))
    assert "IMPLAUSIBLE" in result.headline and result.nll == pytest.approx(regression()[2])
    assert warning_with(result, "Implausible", "seals[east]", "2001–2010")
    with pytest.warns(ExportWarning, match="Implausible"):
        krillfit.export(result, "json", "out.json")
    assert "Implausible" in json.loads(Path("out.json").read_text())["warnings"][0]


def test_a_range_may_be_a_constraint(write):
    result = fitted(write, RANGE.format(upper=1.01) + "enforce = true")
    assert result.converged and "IMPLAUSIBLE" not in result.headline
    assert 1.0099 < np.exp(result.record["values"]["r[east]"]) <= 1.01


def test_a_runaway_of_krill_is_warned_of_there_and_in_its_projection():
    params = EXPECTED / "smom-local_params.csv"
    run = krillfit.simulate(
        "smom-local", params=params, set={"r": 0.25, "r_step": 1, "S[fish]": 0.3}
    )
    assert warning_with(run, "Implausible", "krill")
    projection = krillfit.project(run, catch=0, allocation="stock", trials=2, years=1)
    assert warning_with(projection, "Implausible", "krill")
