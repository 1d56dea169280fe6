"""Random effects against TMB, a Kalman filter and quadrature."""

import pandas as pd
import pytest
from helpers import DATA, assert_as_tmb, tmb_case, warning_with
from pytest import approx

import krillfit

QUICK = {"starts": 1, "profile": False}
GOMPERTZ = pd.read_csv(DATA / "example_gompertz.csv")
CASES = {
    "A": ("example-gompertz", {}),
    "B": ("example-albacore", {}),
    "B_free": ("example-albacore", {"free": ["sigma_p"]}),
    "C": ("example-colonies", {}),
}


@pytest.mark.parametrize("name", CASES)
def test_tmbs_answers(name):
    case, (fit, options) = tmb_case(name), CASES[name]
    result = krillfit.fit(fit, starts=1, **options)
    assert result.record["nll_full"] == approx(case["nll"], abs=1e-6)
    assert_as_tmb(result, case)
    assert not any("approximation" in text or "streaks" in text for text in result.warnings)
    if name == "B_free":
        warning_with(result, "variance has vanished", "sigma_p", "no sign")
