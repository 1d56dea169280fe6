"""`example-colonies` and TMB, side by side: python benchmarks/random_effects.py

TMB's version is in peers/tmb-cases, under the folder that KRILLFIT_REFERENCE_DATA names. Its script
simulates the counts, and times a fit with standard errors.
"""

import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from commands import REPEATS, describe, measure, spread
from threadpoolctl import threadpool_limits

from krillfit.fitting import effects
from krillfit.fitting.opening import open_fit
from krillfit.inference.estimate import ProfilePlan, estimate
from krillfit.inference.search.minima import search


def once_compiled(counts: Path) -> float:
    """The search, and the standard errors of the parameters and of the effects."""
    problem = open_fit("example-colonies", observations=counts)
    objective, began = problem.objective, time.perf_counter()
    with threadpool_limits(1, user_api="blas"):
        found = estimate(objective, search(objective, [problem.space.start], 0, 0), ProfilePlan())
        effects.tables(problem, found)
    return time.perf_counter() - began


def main(folder: Path) -> None:
    shutil.copytree(Path(os.environ["KRILLFIT_REFERENCE_DATA"], "peers", "tmb-cases"), folder)
    for arguments in (["simulate.R", "200", "C200.csv"], ["reference.R", ".", "C", "C200"]):
        subprocess.run(["Rscript", *arguments], cwd=folder, check=True, capture_output=True)
    for case in ("C", "C200"):
        tmb, counts = (
            json.loads((folder / "expected.json").read_text())[case],
            folder / f"{case}.csv",
        )
        cold = measure(f"fit example-colonies --observations {counts} --starts 1 --no-profile")
        times = [once_compiled(counts) for _ in range(1 + REPEATS)][1:]
        print(
            f"{case}: TMB {tmb['seconds']}; once compiled {spread(times)}; cold {describe([cold])}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch, "cases"))
