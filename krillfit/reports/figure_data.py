"""The numbers behind a figure. They are read off what was drawn, so the two cannot differ."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from krillfit.reports.canvas import WHISKERS, Picture, name_of

_COLUMNS = ["panel", "series", "x", "y", "lower", "upper"]


def figure_data(picture: Picture) -> pd.DataFrame:
    if picture.numbers is not None:
        return picture.numbers
    frames = [
        pd.DataFrame(numbers).assign(panel=axes.get_label(), series=_name(artist, number))
        for axes in picture.figure.axes
        for number, (artist, numbers) in enumerate(_drawn(axes), start=1)
    ]
    return pd.concat(frames or [pd.DataFrame()], ignore_index=True).reindex(columns=_COLUMNS)


def _name(artist: Artist, number: int) -> str:
    return name_of(artist) or f"{artist.get_gid() or 'part'} {number}"


def _drawn(axes: Axes) -> Iterator[tuple[Artist, Any]]:
    for line in axes.lines:
        if line.get_transform() is axes.transData:  # and so is not a guide across the panel
            x, y = np.asarray(line.get_xydata()).T
            is_whiskers = line.get_gid() == WHISKERS
            yield (
                line,
                {"x": x[::3], "lower": y[::3], "upper": y[1::3]}
                if is_whiskers
                else {"x": x, "y": y},
            )
    for band in axes.collections:
        corners = [np.asarray(path.vertices) for path in band.get_paths()]
        if corners:
            edges = pd.DataFrame(np.vstack(corners), columns=["x", "y"]).groupby("x").y
            yield band, edges.agg(lower="min", upper="max").reset_index()
    for patch in axes.patches:
        if isinstance(patch, StepPatch):
            heights, sides, _ = patch.get_data()
            yield patch, {"x": (sides[1:] + sides[:-1]) / 2, "y": heights}
