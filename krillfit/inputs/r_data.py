"""The data frames in one of R's .Rds or .rda files, as rows of values. No R code is run."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from krillfit.core import limits
from krillfit.core.errors import InputError

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SERIALISED = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0|A\r?\n[23]\r?\n\d)")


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

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _dates(pd.to_datetime(days, unit="D")),
        "POSIXct": _times,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes, such as a tibble's, that add nothing
            stored = rdata.conversion.convert(rdata.parser.parse_data(content), classes)
    except Exception:  # rdata lets the errors of its parser through
        raise InputError(
            f"{label} is an R file that cannot be read. Save its table with write.csv."
        ) from None
    objects = stored if isinstance(stored, Mapping) else {"": stored}
    found = {str(k): _rows(v) for k, v in objects.items() if isinstance(v, pd.DataFrame)}
    if not found:
        raise InputError(f"{label} is not a table: it holds no data frame.")
    return found


def _dates(times: Any) -> Any:
    return times.strftime("%Y-%m-%d").to_numpy(object)


def _times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return _dates(pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone))


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    yield list(map(str, frame.columns))
    yield from frame.astype(object).where(frame.notna(), "NA").to_numpy().tolist()
