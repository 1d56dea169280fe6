"""This tree and another, side by side: python benchmarks/against_release.py FOLDER [WORK...]

FOLDER holds the other, as from `git archive f78f954 | tar -x -C FOLDER`. The two take turns.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from commands import REPEATS, measure, spread
from growth import enlarged, more_areas

ONCE_COMPILED = """
import time, krillfit
krillfit.reference_set("smom", starts=1)
began = time.perf_counter()
krillfit.reference_set("smom", starts={starts})
print(time.perf_counter() - began)
"""


def members(starts: int | None) -> float:
    script = ONCE_COMPILED.format(starts=starts)
    return float(subprocess.check_output([sys.executable, "-c", script]))


def repeated(command: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        measure(command, cache)
        return measure(command, cache).seconds


def main(scratch: str, other: str, *chosen: str) -> None:
    trees = [Path(other).resolve(), Path(__file__).resolve().parent.parent]
    os.chdir(scratch)
    areas = enlarged("smom", more_areas, scratch)
    jobs = {
        "one-start": lambda: members(1),
        "members": lambda: members(None),
        "local": lambda: measure("fit smom-local").seconds,
        "areas": lambda: measure(f"fit {areas}").seconds,
        "cold": lambda: measure("fit").seconds,
        "repeated": lambda: repeated("fit"),
    }
    for name in chosen or jobs:
        before, after = times = ([], [])
        for _ in range(REPEATS):
            for tree, own in zip(trees, times, strict=True):
                os.environ["PYTHONPATH"] = str(tree)
                own.append(jobs[name]())
        ratio = statistics.median(before) / statistics.median(after)
        print(
            f"{name}: {spread(before)}, now {spread(after)}: {ratio:.2f} times as fast", flush=True
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder, *sys.argv[1:])
