"""An index's scale and its limits, against a regression that has ln q as a coefficient."""

import numpy as np
import pytest
from helpers import LINE, LINE_COUNTS, LINE_SIGMAS, LINE_YEARS, Z95, counts

import krillfit

IS_INDEX = np.array([False, True, False, True, True, True])


def fit(write, option):
    values = np.where(IS_INDEX, LINE_COUNTS / 3, LINE_COUNTS)
    kinds, series = (np.where(IS_INDEX, *names) for names in [("index", "abundance"), ("air", "a")])
    counts(values=values, kind=kinds, series=series).to_csv(write("c.csv", ""), index=False)
    text = f"model = '{LINE}'\n[[observations]]\nfile = 'c.csv'\n{option}"
    return krillfit.fit(write("fit.toml", text), profile=False, starts=1)


def test_the_scale_and_its_limits_are_those_of_the_regression(write):
    design = np.column_stack([np.ones(6), LINE_YEARS - 2000, IS_INDEX]) / LINE_SIGMAS[:, None]
    logs = np.log(np.where(IS_INDEX, LINE_COUNTS / 3, LINE_COUNTS))
    covariance = np.linalg.inv(design.T @ design)
    log_scale, sd = (covariance @ design.T @ (logs / LINE_SIGMAS))[2], np.sqrt(covariance[2, 2])

    result = fit(write, "scale_range = [0.2, 0.5]")
    row = result.tables["index_scales"].iloc[0]
    expected = np.exp(log_scale + np.array([0, -Z95, Z95]) * sd)
    assert [row.scale, row.lower, row.upper] == pytest.approx(expected, rel=1e-5)
    assert (row.series, row.rows, row.stated_upper) == ("air", 4, 0.5)
    assert all(finding.code != "scale-out-of-range" for finding in result.findings)


def test_a_scale_outside_its_stated_range_is_warned_of(write):
    result = fit(write, "scale_range.air = [0.5, 2]")
    (finding,) = (each for each in result.findings if each.code == "scale-out-of-range")
    assert finding.subject == ("air",) and "seals may be too large" in finding.text


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("scale_range = [2, 0.5]", "a lower and a higher limit"),
        ("scale_range = 2", "a lower and a higher limit"),
        ("scale_range.sea = [0.5, 2]", "unknown index 'sea'"),
        ("scale_range = [0.5, 2]\nkeep.series = ['a']", "no rows of the kind index"),
    ],
)
def test_a_range_that_could_not_be_checked_is_refused(write, option, words):
    with pytest.raises(krillfit.InputError, match=words):
        fit(write, option)
