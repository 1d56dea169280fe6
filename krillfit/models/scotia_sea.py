"""The small-scale management units (SSMUs) of the Scotia Sea, and how they are grouped."""

import functools
import json
from collections.abc import Sequence

import numpy as np

from krillfit.core.atlas import Atlas
from krillfit.inputs import shipped

SUBAREAS = {
    "48.1": ("APPA", "APW", "APDPW", "APDPE", "APBSW", "APBSE", "APEI", "APE"),
    "48.2": ("SOPA", "SOW", "SONE", "SOSE"),
    "48.3": ("SGPA", "SGW", "SGE"),
}
# The SAM calendar tells one story for the south, and another for the north.
REGION_OF = {
    area: "north" if subarea == "48.3" else "south"
    for subarea, areas in SUBAREAS.items()
    for area in areas
}
FIRST_YEAR = 1970
_LABELS = {
    "APPA": (-66.7, -60.7), "APW": (-66.8, -62.7), "APDPW": (-63.8, -59.3), "APDPE": (-58.7, -59.3),
    "APBSW": (-60.5, -66.3), "APBSE": (-53.8, -65.7), "APEI": (-54, -59.3), "APE": (-51.3, -62.2),
    "SOPA": (-38, -62.8), "SOW": (-48.6, -58.6), "SONE": (-42.5, -58.6), "SOSE": (-44, -63.2),
    "SGPA": (-46, -55.5), "SGW": (-42, -52.8), "SGE": (-35, -56.5),
}  # fmt: skip


@functools.cache
def _outlines() -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """Of each SSMU, the pelagic ones first; and of the land."""
    features = json.loads((shipped.folder("calendar_data") / "map.geojson").read_bytes())[
        "features"
    ]
    units = {
        each["properties"]["ssmu"]: np.array(each["geometry"]["coordinates"][0])
        for each in features
        if each["properties"]["kind"] == "ssmu"
    }
    land = [np.array(rings[0]) for rings in features[-1]["geometry"]["coordinates"]]
    return dict(sorted(units.items(), key=lambda item: not item[0].endswith("PA"))), land


ATLAS = Atlas(
    subareas=SUBAREAS,
    outlines=_outlines,
    south_west=(-69, -67),
    north_east=(-32, -52),
    meridians=(-60, -50, -40),
    parallels=(-65, -60, -55),
    labels=_LABELS,
    open_sea=("APPA", "SOPA", "SGPA"),
    colour_bar=((-47.5, -65.5), (-33.5, -64.6)),  # the empty corner, in the Weddell Sea
    note="The three pelagic SSMUs run off the map.",
)


def proper_name(text: str) -> str:
    """An SSMU's code in capitals, and any other name as it is."""
    return text.upper() if text.upper() in REGION_OF else text


def scored_regions(areas: Sequence[str]) -> dict[str, list[str]] | None:
    """A projection of SSMUs totals its krill by subarea. With other areas, it takes all regions."""
    return ATLAS.subareas_of(areas) if set(areas) <= REGION_OF.keys() else None


def number_aliases(areas: dict[str, str]) -> dict[str, str]:
    """The ways to write each area by its number, which is its key."""
    return {
        prefix + number: area
        for number, area in areas.items()
        for prefix in ("", "0", "SSMU", "SSMU ")
        if number
    }
