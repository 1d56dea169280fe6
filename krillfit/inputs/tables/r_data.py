"""The data frames in one of R's .Rds or .rda files, as rows of values. No R code is run.

Each column is converted alone, so that an object or a column of an unusual class matters only if
krillfit has to read it.
"""

import bz2
import dataclasses
import gzip
import io
import itertools
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.inputs.tables.cells import Unreadable
from krillfit.inputs.tables.dates import NO_ZONE

RObject = Any  # as the package rdata parses it

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SERIALISED = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0|A\r?\n[23]\r?\n\d)")
_SECONDS_A_DAY = 86_400
_NA_INTEGER64 = np.iinfo(np.int64).min
_UNUSUAL = Unreadable.because(
    "is an R column of a kind that cannot be read. Make it a plain vector, or use write.csv."
)


def unpacked(content: bytes, label: str) -> bytes:
    """R compresses its files. Anything else that was compressed so is read too."""
    for mark, opener in _OPENERS.items():
        if content.startswith(mark):
            try:
                with opener(io.BytesIO(content)) as file:
                    content = file.read(limits.R_BYTES + 1)
            except (OSError, EOFError, lzma.LZMAError, zlib.error):
                raise InputError(f"{label} is a compressed file that is damaged.") from None
            if len(content) > limits.R_BYTES:
                raise InputError(
                    f"{label} unpacks to more than the limit of {limits.R_BYTES // 10**6} MB."
                )
            break
    return content


def is_r_data(content: bytes) -> bool:
    return _SERIALISED.match(content) is not None


def frames(content: bytes, label: str) -> dict[str, Iterator[list[Any]]]:
    import rdata  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about encodings and attributes, which hold no data
            parsed = rdata.parser.parse_data(content)
            reader = _RFileReader(
                rdata.conversion.SimpleConverter({}, default_encoding=parsed.extra.encoding)
            )
            found = {name: reader.rows(frame) for name, frame in reader.frames(parsed.object)}
    except Exception:  # rdata lets the errors of its parser through
        raise InputError(
            f"{label} is an R file that cannot be read. Save its table with write.csv."
        ) from None
    if not found:
        raise InputError(f"{label} is not a table: it holds no data frame.")
    return found


@dataclasses.dataclass(frozen=True)
class _RFileReader:
    converter: Any  # rdata's

    def frames(self, stored: RObject) -> Iterator[tuple[str, RObject]]:
        """The stored data frame; or those in a workspace or in a list, with their names."""
        if self._is_a(stored, "data.frame"):
            yield "", stored
        elif stored.info.type.name in ("LIST", "VEC"):
            for name, member in self._members(stored):
                if self._is_a(member, "data.frame"):
                    yield name, member

    def rows(self, frame: RObject) -> Iterator[list[Any]]:
        """The header, and then each row. Two columns of one name stay two."""
        names, columns = [], []
        for name, column in self._members(frame):
            names.append(name)
            columns.append(self._cells(column))
        length = max((len(cells) for cells in columns if cells is not None), default=0)
        filled = [[_UNUSUAL] * length if cells is None else cells for cells in columns]
        return itertools.chain([names], map(list, zip(*filled, strict=False)))

    def _members(self, collection: RObject | None) -> Iterator[tuple[str, RObject]]:
        """The named members of a list, or of a pairlist such as a workspace or attributes."""
        if collection is not None and collection.info.type.name == "VEC":
            names = self._attribute(collection, "names")
            yield from zip(map(str, names), collection.value, strict=False)
        while collection is not None and collection.info.type.name == "LIST":
            member, rest = collection.value
            yield str(self.converter.convert(collection.tag)), member
            collection = rest

    def _attribute(self, owner: RObject, name: str) -> list[Any]:
        attribute = dict(self._members(owner.attributes)).get(name)
        return [] if attribute is None else self._vector(attribute).tolist()

    def _is_a(self, owner: RObject, r_class: str) -> bool:
        return r_class in self._attribute(owner, "class")

    def _vector(self, vector: RObject) -> Any:
        """Its values alone, with none of its attributes. An integer NA is masked."""
        return self.converter.convert(dataclasses.replace(vector, attributes=None))

    def _cells(self, column: RObject) -> list[Any] | None:
        """None for a column that is not one value a row, such as a list or a wide matrix."""
        if self._is_a(column, "POSIXlt"):
            parts = {name: self._vector(part) for name, part in self._members(column)}
            return _calendar_dates(parts["year"], parts["mon"], parts["mday"])
        is_vector = column.info.type.name in ("LGL", "INT", "REAL", "STR")
        if not is_vector or np.prod(self._attribute(column, "dim")[1:]) != 1:
            return None

        values = self._vector(column)
        if self._is_a(column, "factor"):
            levels = self._attribute(column, "levels")
            cells = [None if code is None else levels[code - 1] for code in values.tolist()]
        elif self._is_a(column, "integer64"):  # whole numbers, kept in the bits of doubles
            whole = np.asarray(values, np.float64).view(np.int64)
            cells = np.ma.masked_equal(whole, _NA_INTEGER64).tolist()
        elif self._is_a(column, "Date"):
            cells = _dates(_as_floats(values) * _SECONDS_A_DAY, "UTC")
        elif self._is_a(column, "POSIXct"):
            zones = self._attribute(column, "tzone")
            cells = _dates(_as_floats(values), zones[0] if zones else "")
        else:
            cells = values.tolist()
        return ["NA" if pd.isna(cell) else cell for cell in cells]


def _as_floats(values: Any) -> Any:
    return np.ma.filled(np.ma.masked_invalid(np.ma.asarray(values, float)), np.nan)


def _dates(seconds: Any, zone: str) -> list[Any]:
    """R shows a time with no zone in that of whichever computer reads it."""
    times = pd.to_datetime(seconds, unit="s", utc=True, errors="coerce")
    is_midnight_in_utc = not np.nan_to_num(seconds % _SECONDS_A_DAY).any()
    if zone or is_midnight_in_utc:
        return list(times.tz_convert(zone or "UTC").strftime("%Y-%m-%d"))
    return list(times.strftime(f"%Y-%m-%d %H:%M{NO_ZONE}"))


def _calendar_dates(years: Any, months: Any, days: Any) -> list[str]:
    """POSIXlt counts years from 1900, and months from 0."""
    return [
        "NA" if year is None else f"{year + 1900:04}-{month + 1:02}-{day:02}"
        for year, month, day in zip(years.tolist(), months.tolist(), days.tolist(), strict=True)
    ]
