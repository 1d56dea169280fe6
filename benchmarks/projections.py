"""The speed and memory of projections: python benchmarks/projections.py [FOOSA_FILE]"""

import sys
import tempfile
import time

from commands import REPEATS, describe, measure, spread

import krillfit
from krillfit.core.study import Request
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage
from krillfit.models.foosa import future
from krillfit.projection.batches import Experiment, run_batch
from krillfit.projection.parameter_sets import Choice, source_of


def foosa(file: list[str]) -> None:
    """500 fished trials and their 500 twins, with the drawing of random numbers and the scoring."""
    past = krillfit.simulate("foosa", set={"file": file[0]} if file else {})
    source, _ = source_of("foosa", past, Choice(500, 0, None, False))
    request = Request(gammas=[0.093], allocations=["historical"])
    study = future.study(request, Inputs({}, {}, Files(), Usage()), [source])
    experiment, times = Experiment(study.cases, 500, 0, 20, 20, 0.75), []
    for _ in range(1 + 5):
        began = time.perf_counter()
        run_batch(experiment, *experiment.batches(500))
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
