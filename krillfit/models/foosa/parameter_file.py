"""What a Foosa parameter file means: its blocks as arrays, with all that is undefined refused."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from krillfit.core import limits
from krillfit.core.model import Flags, Floats
from krillfit.core.names import fold
from krillfit.models.foosa.blocks import FileBlock, read_blocks
from krillfit.models.foosa.sheet import BlockSheet, species_sheet
from krillfit.models.scotia_sea import SUBAREAS, proper_name

TITLES = {"penguins": "PENGS", "seals": "SEALS", "whales": "WHALES", "fish": "FISH"}
COMPETITORS = ("seals", "penguins", "whales", "fish", "fishery")  # the order of their columns
_SEASONAL = ("M", "Mswitch", "Mprop", "Ralpha", "RSpeak", "RRpeak", "Rphi", "Qq", "QQmax", "Qk5")
_MOST_SEASONS, _MOST_AGE = 52, 50


@dataclass(frozen=True)
class Stock:
    group: str
    home: int  # its SSMU, which is also its row in its block
    age: int
    line: int


@dataclass(frozen=True)
class ParameterFile:
    """Seasons come first in an array that has them. An unused cell holds a harmless number."""

    label: str
    areas: list[str]  # the SSMUs, without the boundaries
    seasons: int
    first_season: int  # counted from 0
    series_years: int
    krill_age: int
    stocks: list[Stock]
    arrays: Mapping[str, Floats]
    notes: list[str]


def predator_sheet(block: FileBlock, ssmus: int, places: int, seasons: int) -> BlockSheet:
    once = dict.fromkeys(("Rage", "init.type", "init.value", "Jphi"), 1)
    seasonal = dict.fromkeys([*_SEASONAL, *(f"p{j + 1}" for j in range(places))], seasons)
    return species_sheet(block, once | seasonal, ssmus)


def monitoring_sheet(block: FileBlock, places: int) -> BlockSheet:
    columns = ["index", "species", "season", "N.Points", "distribution", "multiplier", "SD"]
    return BlockSheet(block, columns, places)


@functools.lru_cache(maxsize=8)
def read_parameter_file(content: bytes, label: str) -> ParameterFile:
    blocks = read_blocks(content, label)
    names = ["N.SSMU", "N.Bathtub", "N.season", "Timeseries.Yrs", "Krill.Rage", "Init.Season"]
    setup = BlockSheet(blocks["SETUP"], [*names, "Base.Fishing.Option"], 1)
    ssmus = int(setup.whole("N.SSMU", 1, limits.AREAS).item())
    places = ssmus + int(setup.whole("N.Bathtub", 0, limits.AREAS).item())
    seasons = int(setup.whole("N.season", 1, _MOST_SEASONS).item())
    years = int(setup.whole("Timeseries.Yrs", 1, limits.YEARS).item())
    krill_age = int(setup.whole("Krill.Rage", 1, _MOST_AGE).item())
    first_season = int(setup.whole("Init.Season", 1, seasons).item()) - 1
    is_ssmu = (np.arange(places) < ssmus)[:, np.newaxis]

    info = BlockSheet(blocks["SSMU.INFO"], ["index", "name", "area", "historical catch"], places)
    areas = _area_names(info, ssmus)
    arrays = {
        "area": info.positive("area")[:, 0],
        "historical_catch": info.numbers("historical catch", needed=False, used=is_ssmu)[:ssmus, 0],
    }
    groups = {
        group: _predators(predator_sheet(blocks[title], ssmus, places, seasons), group, places)
        for group, title in TITLES.items()
    }
    for name in groups["fish"][1]:
        axis = 1 if name in (*_SEASONAL, "foraging") else 0
        arrays[name] = np.concatenate([own[name] for _, own in groups.values()], axis)
    stocks = [stock for own, _ in groups.values() for stock in own]
    arrays |= _krill(blocks["KRILL"], is_ssmu, seasons)
    arrays |= _fishing(blocks, ssmus, places, seasons)
    arrays["movement"] = _movement(blocks["VMATRIX"], places, seasons)
    arrays |= _series(blocks["TIMESERIES"], places - ssmus, years * seasons if years > 1 else 1)
    notes = [f"{label}: {note}" for note in _notes(arrays)]
    return ParameterFile(
        label, areas, seasons, first_season, years, krill_age, stocks, arrays, notes
    )


def _area_names(info: BlockSheet, ssmus: int) -> list[str]:
    areas = [proper_name(name) for name in info.texts("name")[:ssmus]]
    taken = {"all", "south", "north", *SUBAREAS}
    for line, area in zip(info.block.rows, areas, strict=False):
        if fold(area) in taken or set(area) & set("[],*"):
            raise info.block.error(
                line,
                f"'{area}' cannot name an SSMU. Each needs a name of its own, without [ ] , * "
                "and other than all, south and north.",
            )
        taken.add(fold(area))
    return areas


def _predators(sheet: BlockSheet, group: str, places: int) -> tuple[list[Stock], dict[str, Floats]]:
    initial = sheet.numbers("init.value")
    present = initial > 0
    ages = sheet.whole("Rage", 1, _MOST_AGE, used=present)
    kinds = np.array([[text.upper()] for text in sheet.texts("init.type")])
    sheet.refuse(present & ~np.isin(kinds, ["N", "Q"]), "init.type must be N or Q.")

    cells = {name: sheet.numbers(name, used=present) for name in ("M", "QQmax", "Ralpha")}
    breeds, feeds = cells["Ralpha"] > 0, cells["QQmax"] > 0
    cells |= {name: sheet.positive(name, used=breeds) for name in ("RSpeak", "RRpeak")}
    cells["Rphi"] = sheet.numbers("Rphi", used=breeds, least=-math.inf)
    cells["Qq"] = sheet.numbers("Qq", used=feeds, least=-1)
    cells["Qk5"] = sheet.numbers("Qk5", used=feeds)
    cells |= _anomaly(sheet, present)
    juvenile = sheet.numbers("Jphi", needed=False, used=present, least=-math.inf)
    needs_next = breeds & ~np.isnan(juvenile)
    sheet.refuse(needs_next[:, -1], "a stock with a Jphi cannot breed in the last season.")
    sheet.refuse(
        (breeds | (cells["Mprop"] > 0) | np.roll(needs_next, 1, axis=1)) & ~feeds,
        "QQmax is 0 in a season in which breeding, Jphi or Mprop divides by it.",
    )
    sheet.refuse(
        np.isclose(cells["RSpeak"], math.e), "RSpeak cannot be e, as ln RSpeak − 1 divides."
    )
    foraging = np.stack([sheet.numbers(f"p{j + 1}", used=feeds) for j in range(places)], axis=-1)

    homes = np.flatnonzero(present)
    unused = {"RSpeak": 1.0, "RRpeak": 1.0, "Qk5": 1.0}
    arrays = {name: np.nan_to_num(cells[name][homes].T, nan=unused.get(name, 0)) for name in cells}
    stocks = [Stock(group, i, int(ages[i, 0]), sheet.block.rows[i].number) for i in homes.tolist()]
    return stocks, arrays | {
        "foraging": np.nan_to_num(foraging[homes]).swapaxes(0, 1),
        "Jphi": np.nan_to_num(juvenile[homes, 0]),  # a power of 0 gives J = 1, as NA does
        "initial": initial[homes, 0],
        "is_demand": (kinds[homes, 0] == "Q").astype(float),
    }


def _anomaly(sheet: BlockSheet, present: Flags) -> dict[str, Floats]:
    """Survival follows consumption only where both of these are positive."""
    switch, share = (
        sheet.numbers(name, needed=False, used=present, least=-math.inf)
        for name in ("Mswitch", "Mprop")
    )
    sheet.refuse(np.isnan(switch) & (share > 0), "Mswitch is NA, but Mprop needs it.")
    sheet.refuse(np.isnan(share) & (switch > 0), "Mprop is NA, but Mswitch needs it.")
    acts = (switch > 0) & (share > 0)
    sheet.refuse(acts & (switch == 1), "Mswitch cannot be 1 where Mprop is positive.")
    return {"Mswitch": np.where(acts, switch, 0.5), "Mprop": np.where(acts, share, 0)}


def _krill(block: FileBlock, is_ssmu: Flags, seasons: int) -> dict[str, Floats]:
    seasonal = dict.fromkeys(("M0", "Ralpha", "Rbeta", "Rphi"), seasons)
    sheet = species_sheet(block, {"wbar": 1, "init.density": 1} | seasonal, len(is_ssmu))
    most = sheet.numbers("Ralpha", used=is_ssmu)
    cells = {
        "M0": sheet.numbers("M0", used=is_ssmu),
        "krill_Ralpha": most,
        "krill_Rbeta": sheet.numbers("Rbeta", used=most > 0),
        "krill_Rphi": sheet.numbers("Rphi", used=most > 0, least=-math.inf),
    }
    ssmus = is_ssmu[:, 0]
    return {name: np.nan_to_num(values[ssmus].T) for name, values in cells.items()} | {
        "wbar": sheet.positive("wbar")[:, 0],
        "density": sheet.numbers("init.density", used=is_ssmu)[ssmus, 0],
    }


def _fishing(
    blocks: Mapping[str, FileBlock], ssmus: int, places: int, seasons: int
) -> dict[str, Floats]:
    pattern = _timed(blocks["CATCH.SETUP"], ["fraction"] * ssmus, range(1, ssmus * seasons + 1))
    monitoring_sheet(blocks["FISHING.OPTION5.SETUP"], places)
    threshold = BlockSheet(blocks["THESHOLD.DENSITY"], ["threshold"] * ssmus, 1, or_one=True)
    available = BlockSheet(blocks["AVAILABLE.FRACTION"], ["fraction"] * places, 1, or_one=True)
    competition = BlockSheet(blocks["COMPETITION.MATRIX"], ["label", *["coefficient"] * 5], places)
    return {
        "catch_pattern": pattern.numbers("fraction"),
        "threshold": threshold.numbers("threshold")[0],
        "available": available.numbers("fraction", most=1)[0],
        "competition": np.nan_to_num(competition.numbers("coefficient", needed=False)),
    }


def _timed(block: FileBlock, columns: list[str], rows: int | range) -> BlockSheet:
    """A block whose rows begin with a year and a season, which are numbers but go unused."""
    sheet = BlockSheet(block, ["year", "season", *columns], rows)
    sheet.numbers("year", least=-math.inf)
    sheet.numbers("season", least=-math.inf)
    return sheet


def _movement(block: FileBlock, places: int, seasons: int) -> Floats:
    sheet = BlockSheet(block, ["label", *["rate"] * (seasons * places)], places)
    rates = sheet.numbers("rate").reshape(places, seasons, places)
    sheet.refuse(
        rates[range(places), :, range(places)] > 0, "krill cannot move from an area to itself."
    )
    return rates.swapaxes(0, 1)


def _series(block: FileBlock, boundaries: int, rows: int) -> dict[str, Floats]:
    sheet = _timed(block, [*["boundary count"] * boundaries, "environmental index"], rows)
    return {
        "boundaries": sheet.numbers("boundary count"),
        "environment": sheet.numbers("environmental index", least=-math.inf)[:, 0],
    }


def _notes(arrays: Mapping[str, Floats]) -> list[str]:
    notes = {
        "M0 differs between SSMUs. krillfit uses each SSMU's own, but the original R program "
        "uses the last SSMU's everywhere, so their results will differ.": np.ptp(arrays["M0"], 1),
        "it has a threshold density. krillfit tests each SSMU's own density, but the original R "
        "program tests that of the first, so their results may differ.": arrays["threshold"],
        "a row of COMPETITION.MATRIX has no positive coefficient for a predator, so predators "
        "get nothing there in a shortage.": ~arrays["competition"][:, :-1].any(axis=1),
    }
    return [note for note, applies in notes.items() if applies.any()]
