"""One block of a parameter file as checked numbers. Each message names the block and the line."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from krillfit.core.errors import shorten
from krillfit.core.model import Flags, Floats
from krillfit.core.wording import counted
from krillfit.models.foosa.blocks import FileBlock

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class BlockSheet:
    def __init__(
        self, block: FileBlock, columns: Sequence[str], rows: int | range, *, or_one: bool = False
    ) -> None:
        """`columns` names each cell of a row. If `or_one`, one value may stand for them all."""
        self.block, self.columns = block, list(columns)
        for line in block.rows:
            if len(line.cells) != len(columns) and not (or_one and len(line.cells) == 1):
                raise block.error(
                    line,
                    f"{counted(len(line.cells), 'value')} where {len(columns)} are needed. Write "
                    "NA in an unused cell, and put no space inside a cell.",
                )
        allowed = range(rows, rows + 1) if isinstance(rows, int) else rows
        if len(block.rows) not in allowed:
            wanted = f"{allowed[0]}" + (f" to {allowed[-1]}" if len(allowed) > 1 else "")
            surplus = block.rows[allowed[-1] :]
            raise block.error(
                surplus[0] if surplus else None,
                f"the block has {counted(len(block.rows), 'row')} under its "
                f"{counted(len(block.headers), 'header line')}, but needs {wanted}.",
            )

    def places(self, name: str) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column == name]

    def texts(self, name: str) -> list[str]:
        return [line.cells[self.places(name)[0]] for line in self.block.rows]

    def numbers(
        self,
        name: str,
        *,
        needed: Flags | bool = True,
        used: Flags | bool = True,
        least: float = 0,
        most: float = math.inf,
    ) -> Floats:
        """Rows × repeats of a column. NA is NaN, and so is any cell that is not `used`."""
        shape = (len(self.block.rows), len(self.places(name)))
        values = np.full(shape, math.nan)
        for row, repeat in np.argwhere(np.broadcast_to(used, shape)):
            line = self.block.rows[row]
            text = line.cells[min(self.places(name)[repeat], len(line.cells) - 1)]
            if text.upper() not in ("NA", "#N/A"):
                if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
                    raise self.block.error(line, f"{name} '{shorten(text, 40)}' is not a number.")
                values[row, repeat] = float(text)
        self.refuse(np.isnan(values) & needed & used, f"{name} is NA, but a value is needed.")
        self.refuse(values < least, f"{name} cannot be less than {least:g}.")
        self.refuse(values > most, f"{name} cannot be more than {most:g}.")
        return values

    def positive(self, name: str, *, used: Flags | bool = True) -> Floats:
        values = self.numbers(name, used=used)
        self.refuse(values == 0, f"{name} must be more than 0.")
        return values

    def whole(self, name: str, least: int, most: int, *, used: Flags | bool = True) -> Floats:
        values = self.numbers(name, used=used, least=least, most=most)
        self.refuse(values % 1 > 0, f"{name} must be a whole number.")
        return values

    def refuse(self, faulty: Flags, problem: str) -> None:
        """`faulty` has a row for each row of the block."""
        for row, *_ in np.argwhere(faulty):
            raise self.block.error(self.block.rows[row], problem)


def species_sheet(block: FileBlock, repeats: Mapping[str, int], rows: int) -> BlockSheet:
    """A block whose first header names its columns, in any order, after two of labels."""
    spellings = {name.casefold(): name for name in repeats}
    header = block.headers[0] if block.headers else None
    names = [spellings.get(cell.casefold(), "") for cell in header.cells] if header else []
    for name, count in repeats.items():
        if names.count(name) != count:
            raise block.error(
                header,
                f"the header must name {name} {counted(count, 'time')}, not {names.count(name)}.",
            )
    while block.rows and not names[-1] and len(names) + 2 > len(block.rows[0].cells):
        names.pop()  # a remark at the end of the header
    return BlockSheet(block, ["index", "name", *names], rows)
