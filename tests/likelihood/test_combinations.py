"""Family × kind × a second series × random effects × even and uneven years, against plain SciPy.

A table with a series of every family and kind holds every pair of those. The cases of two series
reach the shorter paths of the code. benchmarks/combinations.py runs the whole product.
"""

import numpy as np
import plain_likelihood as plain
import pytest
from combinations import ALLOWED, REFUSED, TOLERANCES, YEARS, errors, problem_of

import krillfit

CASES = {
    "all, even": (ALLOWED, "even", False),
    "all, uneven, walk": (ALLOWED, "uneven", True),
    "closed-form scale": ([("lognormal", "index"), ("poisson", "abundance")], "even", True),
    "one family": ([("ar1", "index"), ("ar1", "abundance")], "uneven", False),
}


@pytest.mark.parametrize("case", CASES)
def test_against_plain_scipy(case):
    found = errors(*CASES[case])
    assert {name: error for name, error in found.items() if not error < TOLERANCES[name]} == {}


@pytest.mark.parametrize(("family", "kind"), REFUSED)
def test_what_cannot_be_right_is_refused_by_name(family, kind):
    years = np.array(YEARS["even"])
    series = plain.Series(family, kind, years, np.full(3 if kind == "trend" else 6, 1.0))
    with pytest.raises(krillfit.InputError, match=f"family {family} cannot be of the kind {kind}"):
        problem_of(plain.Likelihood([series], years, has_walk=False))
