"""Time and memory at ten times the areas, and ten times the years: python benchmarks/growth.py

`smom` is given ten copies of each SSMU, or is run for 380 years with its observations spread over
them. The observations are simulated from the model, with noise.
"""

import tempfile
from pathlib import Path

import pandas as pd
from commands import describe, measure

import krillfit


def more_areas(folder: Path) -> None:
    def copied(table: pd.DataFrame, column: str) -> pd.DataFrame:
        copies = [table.assign(**{column: table[column] + f"_{i}"}) for i in range(10)]
        return pd.concat(copies, ignore_index=True)

    areas = pd.read_csv(folder / "ssmus.csv").drop(columns="number")
    areas["region"] = areas.ssmu.str.startswith("SG").map({True: "north", False: "south"})
    calendar = pd.read_csv(folder / "calendar.csv")
    catches = pd.read_csv(folder / "fish_catch_t.csv", index_col=0)
    tables = {
        "ssmus": copied(areas, "ssmu"),
        "initial_1970": copied(pd.read_csv(folder / "initial_1970.csv"), "ssmu"),
        "calendar": pd.concat(
            [copied(calendar.query("area != 'all'"), "area"), calendar.query("area == 'all'")]
        ),
        "fish_catch_t": pd.concat([catches.add_suffix(f"_{i}") for i in range(10)], axis=1)
        .copy()
        .reset_index(),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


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


if __name__ == "__main__":
    for name, enlarge in {
        "as shipped": id,
        "areas × 10": more_areas,
        "years × 10": more_years,
    }.items():
        with tempfile.TemporaryDirectory() as scratch:
            path = krillfit.init("smom", scratch)
            enlarge(path.parent)
            simulated = krillfit.simulate(path, noise=True).tables["simulated"]
            simulated.to_csv(path.parent / "calendar.csv", index=False)
            for options in ("--no-profile", ""):
                print(
                    f"{name}, fit {options}: {describe([measure(f'fit {path} {options}')])}",
                    flush=True,
                )
