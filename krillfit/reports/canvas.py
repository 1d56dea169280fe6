"""The look that all figures share: small multiples, as wide as the text of an A4 page."""

import base64
import contextlib
import io
import math
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import matplotlib as mpl
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import (
    FixedFormatter,
    FixedLocator,
    Formatter,
    FuncFormatter,
    MaxNLocator,
    NullLocator,
)
from PIL import Image

from krillfit.core.errors import shorten
from krillfit.core.wording import listing
from krillfit.reports import fonts
from krillfit.reports.bare_axes import BareAxes, Ticks

Item = TypeVar("Item")
WHISKERS = "whiskers"

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#8C7B00", "#555555")
MODEL, OBSERVED, INK, FAINT = COLOURS[0], COLOURS[5], "#222222", "#999999"

# So that series can be told apart in grey as well.
_DASHES = (
    "-",
    (0, (4, 1.3)),
    (0, (1, 1)),
    (0, (4, 1, 1, 1)),
    (0, (7, 2)),
    (0, (2, 2)),
    (0, (3, 1, 1, 1, 1, 1)),
)
_MARKERS, _HATCHES = "osD^v<>Pp*h", ("", "////", "....", "\\\\\\\\", "xxxx", "----", "||||")

_WIDTH = 7.2  # inches
_DOTS_AN_INCH, _PRINT_DOTS = 170, 300
_LEGEND_KEY, _LEGEND_ROW = 0.45, 0.14  # inches
_MOST_ENTRIES, _LONGEST_ENTRY = 60, 48
MOST_NAMED_LINES, MOST_NAMED_ROWS = 24, 55  # in one panel
_MOST_PANELS = 24
_GAP = 0.46  # inches between panels
_TITLE_LETTERS, _TITLE_LINES = 16.5, 3  # in an inch; and at most
_TITLE_SIZE = 8  # points
_SUFFIXES = " On the axes, k stands for 10³, M for 10⁶, bn for 10⁹ and tn for 10¹²."
_UNNAMED, _UNLISTED = "_child", "_unlisted "  # how labels start that stay out of the legend
_STYLE_LOCK = threading.RLock()
_STYLE = {
    "font.size": 7.5,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.titley": 1.0,  # a fixed place saves measuring every label
    "axes.linewidth": 0.6,
    "axes.edgecolor": "#555555",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.loc": "upper right",
    "legend.borderaxespad": 0.1,
    "legend.handlelength": 2.2,
    "legend.columnspacing": 1.3,
    "legend.labelspacing": 0.2,
    "text.parse_math": False,  # a dollar sign in a user's label is only a dollar sign
    "text.hinting": "no_hinting",
    "pdf.fonttype": 42,  # journals refuse Type 3
    "hatch.linewidth": 0.4,
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    figure: Figure
    numbers: pd.DataFrame | None = None  # where they cannot be read off its lines
    undrawn: Sequence[str] = ()  # its names with letters that no font has

    def saved(self, format: str) -> bytes:
        """For print. It must be called in the house style."""
        image = io.BytesIO()
        self.figure.savefig(image, format=format, dpi=_PRINT_DOTS)
        return image.getvalue()


def embedded(pictures: Sequence[Picture], advance: Callable[[], None]) -> list[str]:
    """Each as a PNG in base64. One is compressed on another core while the next is drawn."""

    def compressed(pixels: Any) -> str:
        image = Image.fromarray(np.asarray(pixels)).convert("RGB")
        file = io.BytesIO()
        image.save(file, "png", compress_level=3)
        return base64.b64encode(file.getvalue()).decode()

    def drawn(picture: Picture) -> Any:
        surface = FigureCanvasAgg(picture.figure)
        surface.draw()
        advance()
        return surface.buffer_rgba()

    with ThreadPoolExecutor(1) as background:
        return list(background.map(compressed, map(drawn, pictures)))


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Matplotlib's settings are global, so reports on several threads take turns."""
    style = {**_STYLE, "font.family": fonts.families()}
    with _STYLE_LOCK, mpl.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption says so
        yield


def pages(items: Sequence[Item]) -> list[Sequence[Item]]:
    """Split panels among figures that each fit on a page."""
    size = math.ceil(len(items) / math.ceil(len(items) / _MOST_PANELS) / 4) * 4 if items else 1
    return [items[i : i + size] for i in range(0, len(items), size)]


class Panels:
    """A grid of axes with one pair of labels and one legend.

    Margins are fixed, since measuring the labels would take longer than drawing them.
    """

    def __init__(
        self,
        titles: Sequence[str],
        x_label: str,
        y_label: str,
        *,
        left: float = 0.62,
        height: float = 0,
        columns: int = 0,
    ) -> None:
        count = len(titles)
        columns = columns or (count if count <= 4 else 3 if count in (5, 6, 9) else 4)
        rows = math.ceil(count / columns)
        panel_height = height or {1: 2.6, 2: 2.1, 3: 1.6}.get(columns, 1.35 if rows == 1 else 1.05)
        panel_width = (_WIDTH - left - 0.15 - (columns - 1) * _GAP) / columns
        room = int((panel_width + 0.1) * _TITLE_LETTERS)
        wrapped = [_title_lines(title, room) for title in titles]
        more_lines = 0.12 * (max(map(len, wrapped), default=1) - 1)
        gap, top, bottom = _GAP + more_lines, 0.55 + more_lines, 0.45
        total = rows * panel_height + (rows - 1) * gap + top + bottom
        self.figure = Figure(figsize=(_WIDTH, total), dpi=_DOTS_AN_INCH)
        FigureCanvasAgg(self.figure)
        self.axes: list[Axes] = []
        for i, (title, lines) in enumerate(zip(titles, wrapped, strict=True)):
            row, column = divmod(i, columns)
            x, y = (
                left + column * (panel_width + _GAP),
                total - top - panel_height - row * (panel_height + gap),
            )
            place = (x / _WIDTH, y / total, panel_width / _WIDTH, panel_height / total)
            axes = BareAxes(self.figure, place)
            self.figure.add_axes(axes)
            axes.place_spines()
            widest = max(_inches(line, _TITLE_SIZE) for line in lines)
            size = _TITLE_SIZE * min(1, (panel_width + 0.12) / max(widest, 0.1))
            axes.set_title("\n".join(lines), loc="left", fontsize=size)
            axes.set_label(title.replace("\n", ", "))
            for axis, length, least in (
                (axes.xaxis, panel_width, 3),
                (axes.yaxis, panel_height * 1.5, 4),
            ):
                axis.set_major_locator(
                    MaxNLocator(max(least, round(length * 1.8)), steps=[1, 2, 5, 10])
                )
                axis.set_major_formatter(_CompactLabels())
                axis.set_visible(False)
            self.axes.append(axes)
        self.figure.add_artist(Ticks(self.axes))
        centre = left + (min(count, columns) * (panel_width + _GAP) - _GAP) / 2
        self.figure.text(centre / _WIDTH, 0.07 / total, x_label, ha="center", va="bottom")
        middle = (bottom + total - top) / 2 / total
        self.figure.text(0.05 / _WIDTH, middle, y_label, rotation=90, ha="left", va="center")

    def picture(self, title: str, caption: str, numbers: pd.DataFrame | None = None) -> Picture:
        entries: dict[str, Artist] = {}
        for axes in self.axes:
            # Matplotlib's own list would leave out any user's name that starts with "_".
            for artist in axes.get_children():
                label = str(artist.get_label())
                is_drawing = isinstance(artist, Line2D | Collection | Patch)
                if is_drawing and label and not label.startswith((_UNNAMED, _UNLISTED)):
                    entries.setdefault(label, artist)
        shown = list(entries)[:_MOST_ENTRIES]
        if shown:
            labels = [shorten(label, _LONGEST_ENTRY) for label in shown]
            columns = _legend_columns(labels)
            self._heighten(_LEGEND_ROW * max(math.ceil(len(shown) / columns) - 2, 0))
            handles = [entries[label] for label in shown]
            legend = self.figure.legend(handles, ["name"] * len(shown), ncols=columns)
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)

        if any(_has_suffixes(axis) for axes in self.axes for axis in (axes.xaxis, axes.yaxis)):
            caption += _SUFFIXES
        names = [*shown, *(str(axes.get_label()) for axes in self.axes)]
        undrawn = [name for name in dict.fromkeys(names) if not fonts.can_draw(name)]
        if undrawn:
            caption += f" No installed font has all the letters of {listing(undrawn, 24)}."
        return Picture(title, caption, self.figure, numbers, undrawn)

    def _heighten(self, inches: float) -> None:
        """Add room at the top."""
        if not inches:
            return
        old = self.figure.get_figheight()
        share = old / (old + inches)
        self.figure.set_figheight(old + inches)
        for axes in self.axes:
            x, y, width, height = axes.get_position(original=True).bounds
            axes.set_position((x, y * share, width, height * share))
        for text in self.figure.texts:
            text.set_y(text.get_position()[1] * share)


def _title_lines(title: str, room: int) -> list[str]:
    """A title that is a little too long for one line gets smaller letters, and not another line."""
    width = int(1.1 * room)
    lines = [line for part in title.split("\n") for line in textwrap.wrap(part, width)]
    if len(lines) > _TITLE_LINES:
        lines[_TITLE_LINES - 1 :] = [shorten(" ".join(lines[_TITLE_LINES - 1 :]), width)]
    return lines or [""]


def _has_suffixes(axis: Axis) -> bool:
    if not isinstance(axis.get_major_formatter(), _CompactLabels):
        return False
    limits = axis.axes.get_xlim() if axis is axis.axes.xaxis else axis.axes.get_ylim()
    return max(map(abs, limits)) >= 1000


def _inches(text: str, points: float) -> float:
    """The width of a text, in the house style."""
    renderer, font = RendererAgg(1, 1, _DOTS_AN_INCH), FontProperties(size=points)
    return renderer.get_text_width_height_descent(text, font, False)[0] / _DOTS_AN_INCH


def _legend_columns(labels: Sequence[str]) -> int:
    widths = [_inches(label, mpl.rcParams["font.size"]) for label in labels]

    def width(columns: int) -> float:
        return sum(_LEGEND_KEY + part.max() for part in np.array_split(widths, columns))

    return next((n for n in range(len(labels), 1, -1) if width(n) < _WIDTH - 0.1), 1)


def unlisted(name: str) -> str:
    """A label that names a line in the figure's data, but stays out of its legend."""
    return _UNLISTED + name


def name_of(artist: Artist) -> str:
    """Its label, listed or not; or nothing."""
    label = str(artist.get_label())
    return "" if label.startswith(_UNNAMED) else label.removeprefix(_UNLISTED)


def compact(value: float, digits: int = 5) -> str:
    """1.5M for 1,500,000, so that no axis needs an exponent in its corner."""
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e15:
            return f"{value / size:.{digits}g}{suffix}"
    return f"{value:.{digits}g}".replace("-", "−")


class _CompactLabels(Formatter):
    """Each label is the tick's whole value, with as many digits as tell it from the next."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return compact(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        steps = np.abs(np.diff(values))
        if not steps.any() or not np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            return [compact(value) for value in values]
        digits = math.ceil(math.log10(np.abs(values).max() / steps[0])) + 2
        # Rounding may leave a tick a little off zero.
        return [compact(v if abs(v) > 1e-6 * steps[0] else 0, max(digits, 5)) for v in values]


def use_compact_labels(axis: Axis) -> None:
    axis.set_major_formatter(_CompactLabels())
    axis.set_minor_locator(NullLocator())


def use_year_labels(axis: Axis) -> None:
    axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axis.set_major_formatter(FuncFormatter(lambda year, _: f"{year:.0f}"))


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    return {"color": colour(index), "ls": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def area_style(index: int) -> dict[str, Any]:
    hatch = _HATCHES[index % len(_HATCHES)]
    return {"facecolor": colour(index), "edgecolor": "white", "lw": 0.3, "hatch": hatch}


def names_panel(names: Sequence[str], x_label: str) -> Panels:
    """One panel, with a row for each name. The first is at the top, where y is 0."""
    shown = [shorten(name, 48) for name in names]
    left, height = 0.25 + 0.058 * max(map(len, shown)), 0.2 + 0.135 * len(shown)
    panels = Panels([""], x_label, "", left=left, height=height)
    (axes,), rows = panels.axes, range(len(shown))
    axes.hlines(rows, 0, 1, "#e4e4e4", lw=0.5, zorder=0, transform=axes.get_yaxis_transform())
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.yaxis.set_major_locator(FixedLocator(rows))
    axes.yaxis.set_major_formatter(FixedFormatter(shown))
    return panels


def whiskers(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, **style: object) -> None:
    """Upright lines, as one broken line, which is far quicker to draw than a collection."""
    y = np.column_stack([low, high, np.full(len(x), np.nan)]).ravel()
    axes.plot(np.repeat(x, 3), y, solid_capstyle="butt", gid=WHISKERS, **style)  # type: ignore[arg-type]
