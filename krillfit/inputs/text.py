"""Bytes from disk, and text from bytes, with a plain message where either fails."""

import codecs
from pathlib import Path

from krillfit.core import limits
from krillfit.core.errors import InputError

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(most + 1) if path.stat().st_size <= most else None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if content is None or len(content) > most:
        raise InputError(f"{path} is larger than the limit of {most // 10**6} MB.")
    return content


def decode(content: bytes, label: str) -> str:
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    head = content[:400]
    if not encodings and head.count(0) > len(head) // 3:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\0\x1a")
        if "\0" not in text:
            return text
    raise InputError(f"{label} is not a text file. Save it as CSV or xlsx.")
