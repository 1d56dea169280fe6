"""Time and memory against the number of observations: python benchmarks/observations.py

The calendar is repeated with noise, and `smom` is fitted to it.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from commands import measure

from krillfit.inputs import shipped

if __name__ == "__main__":
    calendar = pd.read_csv(shipped.folder("calendar_data") / "calendar.csv")
    generator = np.random.default_rng(0)
    for copies in (1, 10, 100):
        table = pd.concat(
            [calendar.assign(statement=calendar.statement + f"_{i}") for i in range(copies)]
        )
        table["value"] *= generator.lognormal(0, 0.1, len(table))
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "observations.csv", index=False)
            seconds, megabytes, _ = measure(f"fit smom --observations {path}")
        print(f"{len(table)} rows: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)
