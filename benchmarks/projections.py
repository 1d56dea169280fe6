"""The speed and memory of projections: python benchmarks/projections.py [FOOSA_FILE]"""

import sys
import tempfile
import time

from commands import REPEATS, describe, measure, spread

import krillfit


def foosa(file: list[str]) -> None:
    """500 fished trials and their 500 twins: the whole call, with its scoring and its tables."""
    past, times = krillfit.simulate("foosa", set={"file": file[0]} if file else {}), []
    for _ in range(1 + 5):
        began = time.perf_counter()
        krillfit.project(past, gamma=0.093, allocation="historical", trials=500)
        times.append(time.perf_counter() - began)
    print(f"Foosa, 1,000 stochastic 40-year runs once compiled: {spread(times[1:])}", flush=True)


def smom() -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure("fit smom-local --no-profile", out=folder)
        for options, repeats in [
            ("--trials 10000", REPEATS),
            ("--trials 1000 --allocation historical", 1),
            ("--trials 10000 --allocation historical", REPEATS),
            ("--trials 100000 --allocation historical", 1),
        ]:
            runs = [measure(f"project {folder} --catch 620000 {options}") for _ in range(repeats)]
            print(f"SMOM, whole cold command, {options}: {describe(runs)}", flush=True)


if __name__ == "__main__":
    foosa(sys.argv[1:])
    smom()
