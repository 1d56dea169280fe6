"""Three of TMB's examples as Markov processes: python benchmarks/tmb_markov.py [NAME...]

The models are in tmb_rewritten. Their data and TMB's answers are third-party files, in
peers/tmb-suite under the folder that KRILLFIT_REFERENCE_DATA names.
"""

import json
import os
import runpy
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

import krillfit

suite = Path(os.environ["KRILLFIT_REFERENCE_DATA"], "peers", "tmb-suite")
failures = 0
for name in sys.argv[1:] or ["thetalog", "mvrw", "sam"]:
    folder, model = suite / name, Path(__file__).resolve().parent / "tmb_rewritten" / f"{name}.py"
    tables = tomllib.loads((folder / "fit.toml").read_text()).get("tables", {})
    rows = {"file": str(folder / "obs.csv"), "columns": {"bin": "area"} if name == "sam" else {}}
    config = {"model": str(model), "observations": [rows]}
    config["tables"] = {table: str(folder / file) for table, file in tables.items()}

    with tempfile.TemporaryDirectory() as scratch:
        path, began = Path(scratch, "fit.toml"), time.perf_counter()
        path.write_text(tomli_w.dumps(config))
        result = krillfit.fit(path, profile=False, starts=1)
        seconds = time.perf_counter() - began
        estimates = dict(zip(result.estimates.name, result.estimates.estimate, strict=True))
        simulated = krillfit.simulate(path, set=estimates, noise=True).tables["simulated"]

    check = runpy.run_path(str(folder / "check.py"))
    known = json.loads((folder / "expected.json").read_text())
    matches, gaps = check["compare"](result, known, check["NAMES"], **check["HOW"])
    failures += not (matches and np.isfinite(simulated.value).all())
    print(f"{name}: {'matches' if matches else 'DOES NOT MATCH'}, in {seconds:.0f} s.")
    print("  Largest gaps:", ", ".join(f"{what} {gap:.1e}" for what, gap in gaps.items()))
    print(f"  Simulated {len(simulated)} rows, with a median of {simulated.value.median():.4g}.")
    if name == "sam":
        future = krillfit.project(result, model=model, catch=[3e4, 1e5], years=10, trials=200)
        print(future.tables["summary"][["level", "catch", "krill_depleted"]].to_string(index=False))
sys.exit(failures)
