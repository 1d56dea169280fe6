"""Time whole commands: python benchmarks/commands.py ["fit smom" ...]

Each run is a new process. A cold one has empty caches, so imports, compiling and the report all
count. A repeated one has the caches that the cold one left.
"""

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

COMMANDS = [
    "fit smom",
    "fit smom-local --no-profile",
    "fit smom-transport --no-profile",
    "fit smom-transport",
    "fit mori-butterworth --no-profile",
]
REPEATS = int(os.environ.get("REPEATS", "3"))


class Measure(NamedTuple):
    seconds: float
    megabytes: float  # of the largest process, at its peak
    nll: float | None


def run(arguments: list[str], cache: str) -> tuple[float, float]:
    caches = dict.fromkeys(("MPLCONFIGDIR", "KRILLFIT_CACHE"), cache)
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "krillfit", *arguments],
        env=os.environ | caches,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"krillfit {arguments[0]} ended with status {os.waitstatus_to_exitcode(status)}")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(command: str, cache: str | None = None, out: str | None = None) -> Measure:
    with tempfile.TemporaryDirectory() as folder:
        out = out or f"{folder}/out"
        cost = run([*shlex.split(command), "--out", out], cache or f"{folder}/cache")
        return Measure(*cost, json.loads(Path(out, "fit.json").read_bytes())["nll"])


def spread(times: list[float]) -> str:
    digits = 2 if max(times) < 5 else 1
    if len(times) == 1:
        return f"{times[0]:.{digits}f} s"
    return "{:.{n}f} s ({:.{n}f}–{:.{n}f})".format(
        statistics.median(times), min(times), max(times), n=digits
    )


def describe(runs: list[Measure]) -> str:
    return f"{spread([one.seconds for one in runs])}, {max(one.megabytes for one in runs):.0f} MB"


if __name__ == "__main__":
    for command in sys.argv[1:] or COMMANDS:
        cold, repeated = [], []
        for _ in range(REPEATS):
            with tempfile.TemporaryDirectory() as cache:
                cold.append(measure(command, cache))
                repeated.append(measure(command, cache))
        print(
            f"{command}: cold {describe(cold)}; repeated {describe(repeated)}; −lnL {cold[0].nll}"
        )
    print("--help:", spread([run(["--help"], "off")[0] for _ in range(10)]))
