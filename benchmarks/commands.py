"""Time whole commands from a cold start: python benchmarks/commands.py ["fit smom" ...]

Each run is a new process with empty caches, so imports, compiling and the report all count.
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

COMMANDS = [
    "fit smom",
    "fit smom-local --no-profile",
    "fit smom-transport --no-profile",
    "fit smom-transport",
    "reference-set smom",
    *(f"fit mori-butterworth --no-profile --seed {seed}" for seed in range(5)),
]
REPEATS = int(os.environ.get("REPEATS", "3"))


def measure(command: str) -> tuple[float, float, float | None]:
    """Seconds, peak megabytes and −lnL of one run."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [sys.executable, "-m", "krillfit", *shlex.split(command), "--out", folder]
        caches = {"MPLCONFIGDIR": f"{folder}/cache", "XDG_CACHE_HOME": f"{folder}/cache"}
        began = time.perf_counter()
        process = subprocess.Popen(arguments, env=os.environ | caches, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            sys.exit(f"krillfit {command} ended with status {os.waitstatus_to_exitcode(status)}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return seconds, megabytes, json.loads(Path(folder, "fit.json").read_bytes())["nll"]


if __name__ == "__main__":
    for command in sys.argv[1:] or COMMANDS:
        times, memory, nlls = zip(*(measure(command) for _ in range(REPEATS)), strict=True)
        spread = f"{statistics.median(times):.1f} s ({min(times):.1f}–{max(times):.1f})"
        print(f"{command}: {spread}, {max(memory):.0f} MB, −lnL {nlls[0]}", flush=True)
