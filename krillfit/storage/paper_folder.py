"""A folder of figures and tables, which people go on to edit."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path

from krillfit.core.errors import InputError
from krillfit.inputs.shipped import digest
from krillfit.storage.folder import explaining, write_files

_MANIFEST = ".krillfit-paper.json"


def write(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """What an earlier call wrote is replaced or removed, unless it has been edited since."""
    earlier: dict[str, str] = {}
    with contextlib.suppress(OSError, ValueError, TypeError):
        earlier = dict(json.loads((folder / _MANIFEST).read_bytes()))
    with explaining(folder):
        present = {path.name: path for path in folder.glob("*") if path.is_file()}
        ours = [
            n for n, p in present.items() if n in earlier and earlier[n] == digest(p.read_bytes())
        ]
        for name in sorted(files.keys() & present.keys() - set(ours)):
            raise InputError(
                f"{folder / name} has been edited, or is not krillfit's, and would be overwritten. "
                "Move it, or give another --out."
            )
        manifest = json.dumps({name: digest(content) for name, content in files.items()}).encode()
        write_files({folder / k: v for k, v in {**files, _MANIFEST: manifest}.items()}, None)
        for name in set(ours) - files.keys():
            present[name].unlink()
    return [folder / name for name in files]
