"""Axes without Matplotlib's own ticks, which took half of the time of a figure.

Each of those ticks is five artists, and an axis makes some as soon as it exists. Here an axis only
says where the ticks belong and what they read. One artist then draws those of all the panels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Text

_FONT, _LENGTH, _GAP = 6.8, 2.5, 2  # points
_COLOUR = "#222222"


class _WithoutTicks:
    """These are the methods that would make ticks."""

    def set_tick_params(self, *_: Any, **__: Any) -> None:
        pass

    def set_clip_path(self, *_: Any, **__: Any) -> None:
        pass

    def draw(self, *_: Any, **__: Any) -> None:
        pass


class _BareX(_WithoutTicks, XAxis):
    pass


class _BareY(_WithoutTicks, YAxis):
    pass


class BareAxes(Axes):
    def _init_axis(self) -> None:
        self.xaxis, self.yaxis = _BareX(self, clear=False), _BareY(self, clear=False)
        for side in ("top", "bottom"):
            self.spines[side].register_axis(self.xaxis)
        for side in ("left", "right"):
            self.spines[side].register_axis(self.yaxis)

    def place_spines(self) -> None:
        """At the edges. Matplotlib does this when it makes ticks; until then they are at zero."""
        for side in ("left", "bottom"):
            self.spines[side].set_transform(self.spines[side].get_spine_transform())


class Ticks(Artist):
    def __init__(self, panels: Sequence[Axes]) -> None:
        super().__init__()
        self._panels = panels

    def draw(self, renderer: RendererBase) -> None:
        length, gap = np.asarray(renderer.points_to_pixels(np.array([_LENGTH, _GAP])))
        below = Text(fontsize=_FONT, figure=self.figure, ha="center", va="top")
        beside = Text(fontsize=_FONT, figure=self.figure, ha="right", va="center_baseline")
        marks: list[Any] = []
        for axes in self._panels:
            for direction, label, outwards in ((0, below, (0, -1)), (1, beside, (-1, 0))):
                for point, text in _ticks(axes, direction):
                    marks += [point, point + np.multiply(outwards, length), (np.nan, np.nan)]
                    label.set_position(point + np.multiply(outwards, length + gap))
                    label.set_text(text)
                    label.draw(renderer)
        x, y = np.reshape(marks, (-1, 2)).T
        Line2D(x, y, color=_COLOUR, lw=0.6, solid_capstyle="butt", snap=True).draw(renderer)


def _ticks(axes: Axes, direction: int) -> list[tuple[Any, str]]:
    """Where each tick of the x axis (0) or the y axis (1) is, in pixels, and what it reads."""
    axis = axes.yaxis if direction else axes.xaxis
    values = axis.get_majorticklocs()
    points: Any = np.tile(axes.viewLim.min, (len(values), 1))
    points[:, direction] = values
    points = axes.transData.transform(points)
    points[:, 1 - direction] = axes.bbox.min[1 - direction]
    first, last = axes.bbox.min[direction] - 0.01, axes.bbox.max[direction] + 0.01
    texts = axis.get_major_formatter().format_ticks(list(values))
    return [
        (point, text)
        for point, text in zip(points, texts, strict=True)
        if first <= point[direction] <= last
    ]
