import numpy as np
import pytest
from scipy.optimize import lsq_linear

from krillfit.inference.solve.bounded_step import box_step


@pytest.mark.parametrize("seed", range(30))
def test_box_step_agrees_with_scipy(seed):
    generator = np.random.default_rng(seed)
    size = generator.integers(1, 12)
    design, target = generator.normal(size=(size + 2, size)), 3 * generator.normal(size=size + 2)
    lower, upper = -generator.uniform(size=size), generator.uniform(size=size)
    lower[generator.uniform(size=size) < 0.3] = 0
    expected = lsq_linear(design, target, (lower, upper), method="bvls", tol=1e-14).x
    assert box_step(design, -target, lower, upper) == pytest.approx(expected, abs=1e-9)
