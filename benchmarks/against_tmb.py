"""krillfit and TMB, side by side: python benchmarks/against_tmb.py

The workload is the 12-member reference set of `smom`, with 95% limits for all 18 parameters. TMB
makes one start, so krillfit is timed with one as well as with its usual eight. The tools take
turns, and ratios are of medians. This needs Debian's r-cran-tmb and r-cran-jsonlite.
"""

import json
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from commands import REPEATS, measure, spread

import krillfit


def tmb(folder: str, *arguments: str):
    subprocess.run(
        ["Rscript", "workload.R", *arguments], cwd=folder, check=True, capture_output=True
    )
    return json.loads(Path(folder, "out.json").read_bytes())


def once_compiled(starts: int) -> float:
    began = time.perf_counter()
    krillfit.reference_set("smom", starts=starts)
    return time.perf_counter() - began


def main(folder: str) -> None:
    shutil.copytree(Path(__file__).parent / "tmb", folder, dirs_exist_ok=True)
    print(f"TMB, compiling: {tmb(folder, 'compile')[0]:.0f} s")
    ours = krillfit.reference_set("smom", starts=1).tables["members"].nll
    jobs = {
        "once compiled, 1 start": lambda: once_compiled(1),
        "once compiled, 8 starts": lambda: once_compiled(8),
        "whole cold command, 1 start": lambda: measure("reference-set smom --starts 1").seconds,
        "whole cold command, 8 starts": lambda: measure("reference-set smom").seconds,
    }
    times: dict[str, list[float]] = {}
    for _ in range(REPEATS):
        ways = tmb(folder)
        for name, seconds in [(name, way["seconds"]) for name, way in ways.items()] + [
            (name, job()) for name, job in jobs.items()
        ]:
            times.setdefault(name, []).append(seconds)

    for name, way in ways.items():
        np.testing.assert_allclose(ours, way["nll"], rtol=0, atol=1e-5)
        gap = np.abs(ours - way["nll"]).max()
        print(
            f"TMB, {name}: {spread(times[name])}; {way['limits']} of 432 limits inside the "
            f"bounds; −lnL within {gap:.0e}"
        )
    fastest = min(statistics.median(times[name]) for name in ways)
    for name in jobs:
        ratio = fastest / statistics.median(times[name])
        print(f"krillfit, {name}: {spread(times[name])}; {ratio:.2f} times the faster TMB's speed")


if __name__ == "__main__":
    os.environ["KRILLFIT_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
