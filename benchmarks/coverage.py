"""How often the 95% profile intervals of `example-growth` hold the truth, in 300 replicates."""

from pathlib import Path

import pandas as pd

import krillfit

CASES = pd.read_csv(Path(__file__).parent.parent / "tests" / "expected" / "tmb" / "D.csv")

for family in ("negbin", "binomial"):
    fit = krillfit.fit("example-growth", observations=CASES[CASES.family == family], profile=False)
    table = krillfit.diagnose(fit, "self-test", replicates=300).tables["self_test"]
    print(family, table[["name", "coverage", "replicates"]].to_string(index=False), sep="\n")
