"""Family × kind × a second series of another family × random effects × even and uneven years.

Each case is set against plain SciPy. Prints the largest error of each kind, and any case that is
over its tolerance.

python benchmarks/combinations.py [WORKERS]
"""

import itertools
import sys
from pathlib import Path

import loky
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from combinations import ALLOWED, TOLERANCES, YEARS, errors
from plain_likelihood import FAMILIES


def run(pairs: list[tuple[str, str]]) -> list[dict[str, object]]:
    """The cases of one pair of series, which share much of their compiled code."""
    name = " + ".join(f"{family} {kind}" for family, kind in pairs)
    return [
        {"series": name, "years": years, "walk": has_walk, **errors(pairs, years, has_walk)}
        for has_walk, years in itertools.product((False, True), YEARS)
    ]


if __name__ == "__main__":
    # Two series of abundances are the same case in either order.
    cases = [
        [(family, kind), (second, "abundance")]
        for (family, kind), second in itertools.product(ALLOWED, FAMILIES)
        if second != family and (kind != "abundance" or family < second)
    ]
    rows = []
    for first in range(0, len(cases), 20):  # new workers forget the code that others compiled
        with loky.ProcessPoolExecutor(int(sys.argv[1]) if sys.argv[1:] else 2) as pool:
            rows += itertools.chain(*pool.map(run, cases[first : first + 20]))
        print(f"{len(rows)} of {4 * len(cases)} cases", file=sys.stderr)
    table = pd.DataFrame(rows).set_index(["series", "years", "walk"])
    is_over = (table >= pd.Series(TOLERANCES)) | table.drop(columns="one_step").isna()
    print(f"{len(table)} cases. The largest errors:\n{table.max().to_string()}")
    print(f"Over their tolerance:\n{table[is_over.any(axis=1)].to_string()}")
