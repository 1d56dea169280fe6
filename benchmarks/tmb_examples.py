"""TMB's own examples, each fitted from a cold start: python benchmarks/tmb_examples.py [NAME...]

They are third-party files, in peers/tmb-suite under the folder that KRILLFIT_REFERENCE_DATA names.
Each has a script that fits it and compares the results with TMB's.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

suite = Path(os.environ["KRILLFIT_REFERENCE_DATA"], "peers", "tmb-suite")
cold = os.environ | {"KRILLFIT_CACHE": "off", "PYTHONDONTWRITEBYTECODE": "1"}
failures = 0
for name in sys.argv[1:] or sorted(path.parent.name for path in suite.glob("*/check.py")):
    began = time.perf_counter()
    run = subprocess.run([sys.executable, suite / name / "check.py"], env=cold, capture_output=True)
    verdict = "DOES NOT MATCH" if run.returncode else "matches"
    print(f"{name}: {verdict}, in {time.perf_counter() - began:.0f} s", flush=True)
    failures += bool(run.returncode)
sys.exit(failures)
