"""Time and memory at ten times the areas, and ten times the years: python benchmarks/growth.py

A fit is given ten copies of each SSMU, or is run for 380 years with its observations spread over
them. The observations are simulated from the model, with noise.
"""

import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import tomli_w
from commands import describe, measure

import krillfit

COPIES = [f"_{i}" for i in range(10)]


def more_areas(folder: Path) -> None:
    ssmus = set(pd.read_csv(folder / "ssmus.csv").ssmu)
    for path in folder.glob("*.csv"):
        table = pd.read_csv(path).drop(columns="number", errors="ignore")
        if path.stem == "ssmus":
            table["region"] = table.ssmu.str.startswith("SG").map({True: "north", False: "south"})
        if wide := [name for name in table if name in ssmus]:
            parts = [table[wide].add_suffix(copy) for copy in COPIES]
            table = pd.concat([table.drop(columns=wide), *parts], axis=1)
        else:
            parts = [table.replace({name: name + copy for name in ssmus}) for copy in COPIES]
            table = pd.concat(parts).drop_duplicates()
        table.to_csv(path, index=False)


def more_years(folder: Path) -> None:
    calendar = pd.read_csv(folder / "calendar.csv")
    calendar.assign(year=1970 + 10 * (calendar.year - 1970)).to_csv(
        folder / "calendar.csv", index=False
    )
    settings = '[settings]\nfinal_year = 2349\nstep_year = 2130\nfish_catch_after = "zero"'
    path = folder / "fit.toml"
    path.write_text(
        path.read_text(encoding="utf-8").replace("[settings]", settings), encoding="utf-8"
    )


def enlarged(fit: str, enlarge: Callable[[Path], object], folder: str) -> Path:
    path = krillfit.init(fit, folder)
    enlarge(path.parent)
    simulated = krillfit.simulate(path, noise=True).tables["simulated"]
    simulated.to_csv(path.parent / "calendar.csv", index=False)
    settings = tomllib.loads(path.read_text("utf-8")) | {"observations": ["calendar.csv"]}
    path.write_text(tomli_w.dumps(settings), "utf-8")
    return path


if __name__ == "__main__":
    for fit, enlarge, choices in [
        ("smom", id, ("--no-profile", "")),
        ("smom", more_areas, ("--no-profile", "")),
        ("smom", more_years, ("--no-profile", "")),
        ("smom-transport", id, ("--no-profile --starts 1",)),
        ("smom-transport", more_areas, ("--no-profile --starts 1",)),
    ]:
        with tempfile.TemporaryDirectory() as scratch:
            path = enlarged(fit, enlarge, scratch)
            for options in choices:
                cost = describe([measure(f"fit {path} {options}")])
                print(f"{fit}, {enlarge.__name__}, {options}: {cost}", flush=True)
