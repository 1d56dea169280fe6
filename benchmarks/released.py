"""Each shipped fit against the −lnL, estimates and limits of release 0.1.0.

python benchmarks/released.py [FIT...]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import krillfit

RELEASED = pd.read_csv(Path(__file__).parent.parent / "tests" / "expected" / "release-0.1.0.csv")

for fit in sys.argv[1:] or RELEASED.fit.unique():
    began, old = time.perf_counter(), RELEASED[RELEASED.fit == fit].set_index("name")
    result = krillfit.fit(fit)
    new, width = result.estimates.set_index("name").loc[old.index], old.upper - old.lower
    moved = ((new.estimate - old.estimate) / width).abs()
    gains = pd.concat({"lower": old.lower - new.lower, "upper": new.upper - old.upper})
    gains /= np.tile(width, 2)
    print(
        f"{fit}: {time.perf_counter() - began:.0f} s. −lnL {result.nll:.6f}, was "
        f"{old.nll.iloc[0]:.6f}. As shares of the old interval, estimates moved by up to "
        f"{moved.max():.1e}, and limits by {gains.min():+.1e} to {gains.max():+.1e} outwards."
    )
    print(gains[gains.abs() > 1e-3].round(4).to_dict())
