"""Fits of Models 2 and 3, and of a system that exists only in a user's files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, by_name
from pytest import approx

import krillfit


@pytest.mark.parametrize(("fit", "best"), [("smom-local", 19.6017), ("smom-transport", 19.5344)])
def test_default_settings_reach_the_best_known_fit(fit, best, tmp_path):
    result = krillfit.fit(fit, profile=False, out=tmp_path)
    assert result.converged and result.nll <= best
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert '<img alt="Krill by area' in page and '<img alt="Krill consumption' in page
    assert {"smom-local": "Krill in 2007 is 44%", "smom-transport": "almost no transport"}[
        fit
    ] in page


def test_phi_is_recovered_from_simulated_data():
    truth = krillfit.simulate("smom-transport", params=EXPECTED / "smom-transport_params.csv")
    known = {"h[fish]": truth.record["values"]["h[fish]"]}
    result = krillfit.fit(
        "smom-transport", observations=truth.tables["simulated"], set=known, profile=False
    )
    assert result.converged and by_name(result.estimates).estimate["phi"] == approx(0.3, rel=1e-4)


AREAS = ["Ross", "Amery", "Île Nord", "Bank 4"]
TRUTH = {"h[penguins]": 0.3, "h[seals]": 0.6, "h[whales]": 0.4, "r_step": 0.7, "phi": 0.3}
TRUTH |= {f"N1970[{a}]": n for a, n in zip(AREAS, [9e8, 4e8, 2.5e9, 7e8], strict=True)}
TRUTH |= {"depletion[penguins,south]": 0.4, "depletion[seals,north]": 0.1}
TOML = """
model = "smom"
[settings]
krill = "transport"
final_year = 2025
step_year = 1995
sigma = 0.1
"h[fish]" = 0.6
krill_catch_before = "zero"
krill_catch_after = "nearest"
sst_after = "mean"
[parameters]
"depletion[penguins,south]" = { free = true }
"depletion[seals,north]" = { free = true }
r_step = { free = true }
phi = { free = true }
[tables]
ssmus = "areas.csv"
initial = "initial.csv"
fish_catch = "fish.csv"
krill_catch = "krill.csv"
sst = "sst.csv"
transport = "currents.csv"
boundaries = "outside.csv"
"""


@pytest.fixture
def made_up(write):
    generator = np.random.default_rng(0)
    demands = {"qmax_penguins": 6e5, "qmax_seals": 3e6, "qmax_fish": 1e3, "qmax_whales": 1.4e8}
    tables = {
        "areas": {
            "ssmu": AREAS,
            "region": ["south", "south", "north", "north"],
            "area_m2": [5e10, 3e10, 9e10, 4e10],
            "fish": [6e8, 5e8, 1e9, 8e8],
        }
        | demands,
        "initial": {
            "ssmu": AREAS,
            "krill_g_m2": [150, 200, 90, 120],
            "penguins": [4e5, 2e5, 6e5, 0],
            "seals": [0, 0, 9e3, 2e3],
            "whales": [500, 0, 700, 0],
        },
        "fish": {"year": range(1970, 2025)} | {a: generator.uniform(0, 900, 55) for a in AREAS},
        "krill": {
            "year": np.repeat(range(1980, 2020), 4),
            "area": AREAS * 40,
            "value": generator.uniform(0, 4e4, 160),
        },
        "sst": {"year": range(1970, 2016)}
        | {
            f"{r}_{s}": generator.normal(1.5, 1, 46)
            for r in ("south", "north")
            for s in ("summer", "winter")
        },
        "currents": {
            "season": ["summer"] * 4 + ["winter"],
            "from": ["Ocean", *AREAS[:2], AREAS[3], AREAS[2]],
            "to": [*AREAS[:3], "Ocean", AREAS[3]],
            "rate": [0.02, 0.2, 0.15, 0.1, 0.1],
        },
        "outside": {"area": ["Ocean"], "krill_t": [3e7]},
    }
    for name, columns in tables.items():
        write(f"{name}.csv", pd.DataFrame(columns).to_csv(index=False))
    return write("four.toml", TOML)


def test_a_made_up_system_is_recovered_from_files_alone(made_up, command):
    pd.Series(TRUTH, name="value").rename_axis("name").to_csv("truth.csv")
    assert command("simulate", made_up, "--params", "truth.csv", "--out", "truth")[0] == 0
    pd.read_csv("truth/trajectories.csv").query("year % 5 == 0").to_csv("counts.csv", index=False)
    assert command("fit", made_up, "--observations", "counts.csv", "--no-profile")[0] == 0
    result = krillfit.load("results/four")
    assert by_name(result.estimates).estimate.to_dict() == approx(TRUTH, rel=1e-5)
    assert (result.trajectories.year.max(), result.nll) == (2025, approx(0, abs=1e-8))
    assert {entry["status"] for entry in result.record["inputs"]} == {"not stated"}


@pytest.mark.parametrize(
    ("setting", "years"),
    [
        ("krill_catch_after", "2020–2024"),
        ("sst_after", "2016–2024"),
        ("krill_catch_before", "1970–1979"),
    ],
)
def test_a_series_is_never_continued_silently(made_up, setting, years):
    lines = [line for line in TOML.splitlines() if not line.startswith(setting)]
    Path(made_up).write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(krillfit.InputError, match=f"also needs {years}.*set {setting} to"):
        krillfit.simulate(made_up)
