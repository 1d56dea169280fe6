"""What a run of Foosa shows, worked out from the run itself."""

from collections.abc import Iterator

import numpy as np

from krillfit.core.charts import Chart, Curve
from krillfit.core.model import Commentary, Floats, Run
from krillfit.core.wording import counted, listing
from krillfit.modelling.collapse import collapse_warnings, collapses
from krillfit.models.foosa.fishery import PULSE
from krillfit.models.foosa.parameter_file import ParameterFile
from krillfit.models.foosa.season import Data

_TONNES_A_GRAM = 1e-6
_EXAMPLE = "foosa_example.txt"


def comment(file: ParameterFile, years: range, data: Data, run: Run) -> Commentary:
    populations = {"krill": file.areas} | {
        group: [file.areas[stock.home] for stock in file.stocks[slice(*span)]]
        for group, span in data["groups"]
    }
    fallen = collapses(populations, years, run.output)
    return Commentary(
        warnings=[
            *file.notes,
            *_warnings(file, years, data, run),
            *collapse_warnings(fallen, years),
        ],
        findings=list(_findings(file, years, run)),
        charts=list(_charts(file, years, data, run)),
        collapsed=list(fallen),
    )


def _where(file: ParameterFile, flags: np.ndarray) -> str:
    steps = flags.sum(axis=1).tolist()
    places = (
        f"{area} ({counted(n, 'step')})" for area, n in zip(file.areas, steps, strict=True) if n
    )
    return listing(places, most=20)


def _warnings(file: ParameterFile, years: range, data: Data, run: Run) -> Iterator[str]:
    if file.label == _EXAMPLE:
        yield "This is the invented example file, not for advice. Give yours with --set file=PATH."
    if 1 < file.series_years < len(years):
        yield (
            f"The time series covers {file.series_years} years, so it starts again from its first "
            f"row in {years[file.series_years]}, as in the original program."
        )
    if data["allocation"] is None and data["is_fishery_set"]:
        yield "The run is unfished, as no allocation is set. Add --set allocation=1, 2, 3, 4 or 6."
    if data["allocation"] is not None:
        yield from pattern_warnings(data, is_pulse=data["allocation"] == PULSE)
    capped = run.output["events"]["is_capped"]
    if capped.any():
        yield (
            f"Krill mortality reached its cap of 100 in {_where(file, capped)}. Predators and the "
            "fishery are credited there with more krill than was removed."
        )
    if (run.output["events"]["numbers"] < 0).any():
        yield "A predator stock fell below zero, as survival is not clipped. Check Mprop."


def pattern_warnings(data: Data, *, is_pulse: bool) -> Iterator[str]:
    """CATCH.SETUP's fractions multiply the catch, and nothing makes them sum to one."""
    yearly = data["catch_pattern"].mean(axis=0) * len(data["M"])
    if is_pulse and abs(yearly.sum() - 1) > 0.01:
        yield (
            "Under the pulse allocation, CATCH.SETUP alone places the catch. Its fractions sum to "
            f"{yearly.sum():.3g} a year, so that many times the stated catch is allowed."
        )
    if not is_pulse and np.abs(yearly - 1).max() > 0.01:
        yield (
            f"An SSMU's fractions in CATCH.SETUP sum to between {yearly.min():.3g} and "
            f"{yearly.max():.3g} a year, so its catch is that many times its share."
        )


def _findings(file: ParameterFile, years: range, run: Run) -> Iterator[str]:
    events, total = run.output["events"], run.output["krill"].sum(axis=0)
    if total[0] > 0:
        yield f"Krill in {years[-1]} is {total[-1] / total[0]:.0%} of its {years[0]} number."
    if events["is_short"].any():
        yield f"More krill was wanted than was available in {_where(file, events['is_short'])}."
    allocated = events["allocation"].sum()
    if allocated > 0:
        yield f"The fishery took {events['catch'].sum() / allocated:.1%} of its allocation."
    if events["is_closed"].any():
        yield f"The threshold density closed the fishery in {_where(file, events['is_closed'])}."


def _charts(file: ParameterFile, years: range, data: Data, run: Run) -> Iterator[Chart]:
    def million_tonnes(grams: Floats) -> Floats:
        return grams.sum(axis=0).reshape(len(years), -1).sum(axis=1) * _TONNES_A_GRAM / 1e6

    events = run.output["events"]
    removals = {group: events["eaten"][slice(*span)] for group, span in data["groups"]}
    if events["catch"].any():
        removals["fishery"] = events["catch"] * file.arrays["wbar"][: len(file.areas), np.newaxis]
    if removals:
        yield Chart(
            "Krill consumption and catch",
            "Krill eaten and caught in each year, over all seasons and areas, boundaries included.",
            "Year",
            "Krill (million tonnes)",
            [Curve(who, np.array(years, float), million_tonnes(g)) for who, g in removals.items()],
            stacked=True,
        )
