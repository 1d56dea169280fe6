"""The remainder of Stirling's formula, with which densities keep their digits at any dispersion.

    ln Γ(x) = (x − ½) ln x − x + ½ ln 2π + remainder(x)

A difference of two ln Γ near 10¹² has no digits left. With the formula, the large terms cancel on
paper instead. The series is 6.1.41 of Abramowitz and Stegun (1964).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from krillfit.likelihood.families.family import HALF_LOG_2PI

_LARGE = 15.0  # from here, the series is exact to 3e-14


def remainder(x: Any) -> jax.Array:
    is_large = x > _LARGE
    small, large = jnp.where(is_large, _LARGE, x), jnp.where(is_large, x, _LARGE)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_2PI
    inverse = 1 / large
    series = inverse / 12 - inverse**3 / 360 + inverse**5 / 1260 - inverse**7 / 1680
    return jnp.where(is_large, series, direct)
