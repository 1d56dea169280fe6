"""Mori–Butterworth's search, limits and posterior against independent answers.

python benchmarks/mori_butterworth.py seeds | limits [FOLDER] | posterior FOLDER [SEED]

The reference files are in expected/, under the folder that KRILLFIT_REFERENCE_DATA names. `limits`
and `posterior` use the results in FOLDER; with none, `limits` makes a fit and times it.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import krillfit

FIT = "mori-butterworth"


def reference(name: str) -> pd.DataFrame:
    folder = Path(os.environ["KRILLFIT_REFERENCE_DATA"], "expected")
    return pd.read_csv(folder / f"mori_butterworth_{name}.csv")


def seeds() -> None:
    """Five seeds' −lnL, and each limit on which they differ by over 1% of its interval's width."""
    fits = [krillfit.fit(FIT, seed=seed) for seed in range(5)]
    print([round(fit.nll, 6) for fit in fits])
    limits = pd.concat([fit.estimates for fit in fits]).groupby("name")[["lower", "upper"]]
    widths = limits.max().upper - limits.min().lower
    gaps = (limits.max() - limits.min()).div(widths, axis=0).stack()
    print(f"The limits differ by up to {gaps.max():.1%} of the width.", gaps[gaps > 0.01], sep="\n")


def limits(folder: str = "") -> None:
    result = krillfit.load(folder) if folder else krillfit.fit(FIT)
    estimates = result.estimates.set_index("name")
    released = pd.read_csv(Path(__file__).parent.parent / "tests/expected/release-0.1.0.csv")
    released = released[released.fit == FIT].melt("name", ["lower", "upper"], "side", "reach")
    witnesses = reference("witnesses").rename(columns={"parameter": "name"})
    for label, known in {"witnesses": witnesses, "limits of 0.1.0": released}.items():
        short = {}
        for row in known.itertuples():
            own = estimates.loc[row.name]
            gap = np.log(row.reach / own[row.side]) * (1 if row.side == "upper" else -1)
            if gap > 1e-4:
                short[f"{row.name} {row.side}"] = f"{gap:.1%}"
        print(f"{len(known) - len(short)} of {len(known)} {label} reached. Short: {short}")
    print(result.headline)


def posterior(folder: str, seed: str = "0") -> None:
    result = krillfit.sample(krillfit.load(folder), seed=int(seed))
    summary, known = result.tables["posterior"], reference("posterior").set_index("name")
    draws = result.tables["posterior_draws"].rename(columns=lambda name: name.removeprefix("at "))
    ours = draws[known.index].quantile([0.025, 0.5, 0.975]).T.to_numpy()
    gaps = np.abs(ours - known[["q2.5", "median", "q97.5"]].to_numpy()) / known[["sd"]].to_numpy()
    print(result.record["posterior"])
    print(
        f"R-hat up to {summary.rhat.max():.4f}; ESS at least {summary.ess_bulk.min():.0f} (bulk) "
        f"and {summary.ess_tail.min():.0f} (tail). Over {len(known)} parameters, medians are "
        f"within {gaps[:, 1].max():.2f} sd of the reference, and limits {gaps[:, ::2].max():.2f}."
    )
    print(summary.nsmallest(4, "ess_bulk")[["name", "rhat", "ess_bulk", "ess_tail"]])


if __name__ == "__main__":
    began = time.perf_counter()
    {"seeds": seeds, "limits": limits, "posterior": posterior}[sys.argv[1]](*sys.argv[2:])
    print(f"{time.perf_counter() - began:.0f} s")
