"""Small models with known answers, and shorthand for the tests."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
EXPECTED = ROOT / "tests" / "expected"
MODELS = ROOT / "tests" / "user_models"
FAULTS = ROOT / "tests" / "faults"
DATA = ROOT / "calendar_data"

Z95 = 1.959963984540054
LINE = MODELS / "line.py"
LINE_YEARS = np.array([2000, 2002, 2003, 2006, 2009, 2010])
LINE_COUNTS = np.array([105.0, 118.0, 160.0, 171.0, 260.0, 255.0])
LINE_SIGMAS = np.array([0.1, 0.2, 0.15, 0.1, 0.3, 0.2])


def counts(years=LINE_YEARS, values=LINE_COUNTS, sigma=LINE_SIGMAS, **columns):
    rows = {"group": "seals", "area": "east", "year": years, "value": values, "sigma": sigma}
    return pd.DataFrame(rows | columns)


def regression(years=LINE_YEARS, values=LINE_COUNTS, sigma=LINE_SIGMAS):
    """Weighted least squares of ln(count) on time: (ln N0, r), their covariance, and −lnL."""
    design = np.column_stack([np.ones(len(years)), years - 2000]) / sigma[:, None]
    target = np.log(values) / sigma
    covariance = np.linalg.inv(design.T @ design)
    coefficients = covariance @ design.T @ target
    return coefficients, covariance, np.sum((target - design @ coefficients) ** 2) / 2


def tmb_case(name):
    return json.loads((EXPECTED / "tmb" / "expected.json").read_text())[name]


def assert_as_tmb(result, case):
    """Estimates, standard errors and limits to 0.1%."""
    estimates, derived = by_name(result.estimates), by_name(result.tables["derived"])
    free = [each for each in case["parameters"] if each["free"]]
    assert result.converged and set(estimates.index) == {each["name"] for each in free}
    for each, table in [*((each, estimates) for each in free), (case["derived"], derived)]:
        row = table.loc[each["name"]]
        assert row.estimate == pytest.approx(each["estimate"], rel=1e-3), each["name"]
        assert row.se == pytest.approx(each["se"] or np.nan, rel=1e-3, nan_ok=True), each["name"]
    for each in case.get("random_effects", ()):
        row = by_name(result.tables["effects"]).loc[each["name"]]
        assert row.estimate == pytest.approx(each["mode"], abs=1e-3 * each["se"]), each["name"]
        for error in ("se", "se_conditional"):
            assert row[error] == pytest.approx(each[error], rel=1e-3), each["name"]
    for name, limits in case["profile"].items():
        row = estimates.loc[name]
        for side, solved in zip(("lower", "upper"), limits["solved"], strict=True):
            assert row[f"{side}_status"] == ("open" if solved is None else "closed"), name
            assert solved is None or row[side] == pytest.approx(solved, rel=1e-3), name


def by_name(table):
    return table.set_index("name")


def warning_with(result, *words):
    """The one warning that has all these words."""
    matches = [text for text in result.warnings if all(word in text for word in words)]
    assert len(matches) == 1, result.warnings
    return matches[0]


def curve_model(formula, *parameters):
    """The source of a model whose log abundance is `formula`, of `p` and the time `t`."""
    return f"""
import jax.numpy as jnp
from krillfit import Model, Parameter

def dynamics(p, data):
    t = jnp.arange(11.0)
    return {{"seals": jnp.exp({formula} + 0 * t)}}

def build(inputs):
    return Model(dynamics=dynamics, parameters=[{", ".join(f"Parameter({p})" for p in parameters)}],
                 populations={{"seals": ["east"]}}, years=range(2000, 2011))
"""


def difference_jacobian(function, x, step=1e-6):
    columns = [
        (function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))
    ]
    return np.column_stack(columns)


def reference_data(*parts):
    """A third-party file, which is not kept in the repository."""
    folder = os.environ.get("KRILLFIT_REFERENCE_DATA")
    if not folder:
        pytest.skip("KRILLFIT_REFERENCE_DATA does not name the folder of Foosa's own files")
    return Path(folder, *parts)
