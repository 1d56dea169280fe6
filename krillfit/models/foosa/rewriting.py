"""A conditioned parameter file for the original R program."""

import re
from collections.abc import Mapping
from pathlib import Path

from krillfit.core.wording import listing
from krillfit.models.foosa import factors
from krillfit.models.foosa.blocks import read_blocks, write_blocks
from krillfit.models.foosa.parameter_file import (
    TITLES,
    monitoring_sheet,
    predator_sheet,
    read_parameter_file,
)
from krillfit.models.foosa.sheet import BlockSheet

_NUMBER = r"-?[0-9]+(\.[0-9]*)?"
_HARMLESS = re.compile(rf"runif\(n=[0-9]+,min={_NUMBER},max={_NUMBER}\)")
_USUAL = "runif(n=100,min=5,max=45)"


def rewritten(
    content: bytes, label: str, values: Mapping[str, float], path: Path
) -> tuple[bytes, list[str]]:
    """The file with each stock's factors multiplied in, and any warnings about using it in R."""
    file, blocks = read_parameter_file(content, label), read_blocks(content, label)
    ssmus, places = len(file.areas), len(file.arrays["area"])
    sheets = {
        group: predator_sheet(blocks[title], ssmus, places, file.seasons)
        for group, title in TITLES.items()
    }
    for i, stock in enumerate(file.stocks):
        sheet = sheets[stock.group]
        cells, breeds = sheet.block.rows[stock.home].cells, file.arrays["Ralpha"][:, i] > 0
        for column in factors.COLUMNS:
            factor = values[factors.own_name(column, stock.group, file.areas[stock.home])]
            is_used = [file.arrays["Jphi"][i] != 0] if column == "Jphi" else breeds
            for place, used in zip(sheet.places(column), is_used, strict=True):
                if used and factor != 1:
                    cells[place] = repr(float(cells[place]) * factor)

    warnings = [*file.notes, *_disarm(monitoring_sheet(blocks["FISHING.OPTION5.SETUP"], places))]
    if places == ssmus or 18 % places:
        warnings.append(
            "The original R program cannot run this file: it needs a boundary area, and a number "
            f"of areas that divides 18. This has {ssmus} SSMUs and {places - ssmus} boundaries."
        )
    if "csv" in str(path):
        warnings.append("The original R program refuses a path with csv in it, so rename the file.")
    return write_blocks(blocks), warnings


def _disarm(sheet: BlockSheet) -> list[str]:
    """The original program runs each distribution as R code, so only `runif` is written."""
    (place,), replaced = sheet.places("distribution"), []
    for line in sheet.block.rows:
        text = "".join(line.cells[place].split())
        if not _HARMLESS.fullmatch(text):
            text = _USUAL
            replaced.append(str(line.number))
        line.cells[place] = f'"{text}"'
    return (
        [
            f"The original R program runs the distributions of {sheet.block.title} as code, so "
            f"{_USUAL} was written in place of what the input has on line {listing(replaced)}."
        ]
        if replaced
        else []
    )
