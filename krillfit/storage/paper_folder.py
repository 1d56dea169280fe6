"""A folder of figures and tables, which people go on to edit.

A manifest has the checksum of each file that krillfit wrote, so that an edited one is never lost.
"""

import contextlib
import itertools
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from krillfit.core.errors import ExportWarning, InputError
from krillfit.inputs.shipped import digest
from krillfit.storage.folder import explaining, write_files

_MANIFEST = ".krillfit-paper.json"
_SUBJECT = "/subject"  # the manifest's key for what the files are of. No file has such a name.
# The checksums of a write that is under way. If it is killed, the next one knows its files by them.
_UNFINISHED = ".krillfit-paper-unfinished.json"


def write(folder: Path, files: Mapping[str, bytes], subject: str) -> list[Path]:
    """What an earlier call wrote is replaced or removed, unless it has been edited since.

    If that was of another `subject`, such as a fit before its projection, it is moved aside.
    """
    manifest, unfinished = _read(folder / _MANIFEST), _read(folder / _UNFINISHED)
    with explaining(folder):
        present = {
            path.name: digest(path.read_bytes())
            for path in folder.glob("*")
            if path.is_file() and path.name in {*files, *manifest, *unfinished}
        }
        ours = {
            name: checksum
            for name, checksum in present.items()
            if checksum in (manifest.get(name), unfinished.get(name))
        }
        for name in sorted(files.keys() & present.keys() - ours.keys()):
            raise InputError(
                f"{folder / name} has been edited, or is not krillfit's, and would be overwritten. "
                "Move it, or give another --out."
            )
        if ours and manifest.get(_SUBJECT) != subject:
            _move_aside(folder, list(ours))
            ours = {}

        checksums = {name: digest(content) for name, content in files.items()}
        _write_json(folder / _MANIFEST, {**ours, _SUBJECT: subject})
        _write_json(folder / _UNFINISHED, checksums)
        write_files({folder / name: content for name, content in files.items()}, None)
        for name in ours.keys() - files.keys():
            (folder / name).unlink()
        _write_json(folder / _MANIFEST, {**checksums, _SUBJECT: subject})
        for leftover in (folder / _UNFINISHED, *folder.glob(".*.[0-9]*.draft")):
            leftover.unlink()
    return [folder / name for name in files]


def _read(path: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}


def _write_json(path: Path, content: Mapping[str, str]) -> None:
    write_files({path: json.dumps(content).encode()}, None)


def _move_aside(folder: Path, names: Sequence[str]) -> None:
    homes = (folder / f"earlier-{number}" for number in itertools.count(1))
    home = next(home for home in homes if not home.exists())
    home.mkdir()
    for name in names:
        (folder / name).rename(home / name)
    text = f"{folder} held the files of other results. They have been moved to {home}."
    warnings.warn(text, ExportWarning, stacklevel=4)
