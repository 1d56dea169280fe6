"""Draw the pictures of the manual: python docs/draw_figures.py"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

import krillfit
from krillfit.models.scotia_sea import ATLAS
from krillfit.reports import canvas, data_figures, page
from krillfit.reports.canvas import Picture
from krillfit.reports.labels import Labels

HERE = Path(__file__).parent
SHADES = {"48.1": "#cfe5f3", "48.2": "#fbe8bf", "48.3": "#c9ebdf"}
SERIES_2025 = [
    *("adelie_nests_APDPE", "chinstrap_nests_APDPE", "gentoo_nests_APBSE", "gentoo_nests_APW"),
    *("synoptic", "elephant_us", "cape_shirreff_pups", "bird_island_study_beach_pups"),
]


def save(picture: Picture, name: str) -> None:
    picture.figure.savefig(HERE / name, dpi=130)


def ssmu_map() -> Picture:
    panels = canvas.Panels([""], "Longitude", "Latitude", height=5.1)
    (axes,), (units, land) = panels.axes, ATLAS.outlines()
    shades = {area: SHADES[name] for name, areas in ATLAS.subareas.items() for area in areas}
    fills = [shades[area] for area in units]
    axes.add_collection(PolyCollection(list(units.values()), fc=fills, ec="#555555", lw=0.5))
    axes.add_collection(PolyCollection(land, fc="#bbbbbb", ec="black", lw=0.3))
    for area, place in ATLAS.labels.items():
        if area not in ATLAS.open_sea:
            centre = (units[area].min(axis=0) + units[area].max(axis=0)) / 2
            axes.plot(*np.array([place, centre]).T, color=canvas.INK, lw=0.5)
        axes.text(*place, area, ha="center", va="center", bbox={"fc": "white", "lw": 0, "pad": 1})
    (west, south), (east, north) = ATLAS.south_west, ATLAS.north_east
    axes.set(xlim=(west, east), ylim=(south, north), xticks=ATLAS.meridians, yticks=ATLAS.parallels)
    axes.xaxis.set_major_formatter(lambda x, _: f"{-x:.0f}°W")
    axes.yaxis.set_major_formatter(lambda y, _: f"{-y:.0f}°S")
    keys = [Patch(fc=shade, ec="#555555", label=f"Subarea {n}") for n, shade in SHADES.items()]
    panels.figure.legend(handles=keys, ncols=len(keys))
    return panels.picture("", "")


def from_report(result: krillfit.Result, title: str) -> Picture:
    blocks = [block for section in page.sections(result) for block in section.blocks]
    return next(b for b in blocks if isinstance(b, Picture) and b.title.startswith(title))


def some_series(result: krillfit.Result, names: list[str]) -> Picture:
    tables, rows = result.tables, result.residuals.set_index("series").loc[names].reset_index()
    (picture,) = data_figures.series_figures(
        pd.concat([tables["trajectories"], tables["totals"]]),
        data_figures.marked(rows, result.record["inputs"]),
        Labels.of_result(result),
        "95% band",
        tables["index_fits"],
    )
    return picture


if __name__ == "__main__":
    smom, today = krillfit.fit("smom"), krillfit.fit("smom-2025", profile=False)
    with canvas.house_style():
        save(ssmu_map(), "ssmus.png")
        save(from_report(smom, "All areas together"), "smom.png")
        save(some_series(today, SERIES_2025), "smom-2025.png")
