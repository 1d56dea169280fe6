"""An export as classic NetCDF, which SciPy writes and every NetCDF library reads."""

import io
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from krillfit.core.errors import InputError
from krillfit.storage.exports.document import Export, validated

_NUMBERS = ("value", "lower_bound", "upper_bound")
_PER_SET = {"set": "i", "weight": "d", "nll": "d", "converged": "b"}
_ATTRIBUTES = ("format", "krillfit_version", "fit", "fit_id", "origin")


def to_netcdf(export: Export) -> bytes:
    units = {entry.name: entry.unit for one in export.sets for entry in one.values}
    by_name = ({entry.name: entry for entry in one.values} for one in export.sets)
    entries = [[found.get(name) for name in units] for found in by_name]
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w", version=2) as file:

        def add_text(name: str, dimensions: tuple[str, ...], texts: Sequence[object]) -> None:
            array = np.char.encode(np.array(texts, str), "utf-8")
            file.createDimension(f"{name}_length", array.itemsize)
            variable = file.createVariable(name, "c", (*dimensions, f"{name}_length"))
            variable[:] = array[..., np.newaxis].view("S1")
            variable._Encoding = "utf-8"

        file.createDimension("set", len(export.sets))
        file.createDimension("name", len(units))
        for key in _ATTRIBUTES:
            setattr(file, key, getattr(export, key).encode())
        file.format_version = export.format_version
        file.warnings = json.dumps(export.warnings)
        file.input_hashes = json.dumps(export.input_hashes)
        for key, kind in _PER_SET.items():
            file.createVariable(key, kind, ("set",))[:] = [getattr(one, key) for one in export.sets]
        for key in _NUMBERS:
            numbers = [[getattr(entry, key, math.nan) for entry in row] for row in entries]
            file.createVariable(key, "d", ("set", "name"))[:] = numbers
        add_text("name", ("name",), list(units))
        add_text("unit", ("name",), list(units.values()))
        for key in ("role", "prior"):
            texts = [[getattr(entry, key, "") for entry in row] for row in entries]
            add_text(key, ("set", "name"), texts)
        add_text("settings", ("set",), [json.dumps(one.settings) for one in export.sets])
        file.flush()
        return buffer.getvalue()


def _texts(letters: np.ndarray) -> list[Any]:
    """NetCDF keeps text as an array whose last axis has its bytes."""
    words = np.ascontiguousarray(letters).view(f"S{letters.shape[-1]}")[..., 0]
    return np.char.decode(words, "utf-8").tolist()


def from_netcdf(content: bytes, label: str) -> Export:
    try:
        with netcdf_file(io.BytesIO(content), mmap=False) as file:
            arrays = {name: variable[:] for name, variable in file.variables.items()}
            head = {key: getattr(file, key).decode() for key in _ATTRIBUTES}
            head |= {
                "format_version": int(file.format_version),
                "input_hashes": json.loads(file.input_hashes),
            }
        names, units, roles, settings = (
            _texts(arrays[key]) for key in ("name", "unit", "role", "settings")
        )
        sets = [
            {key: arrays[key][i].item() for key in _PER_SET}
            | {
                "settings": json.loads(settings[i]),
                "values": [
                    {"name": name, "unit": units[j], "role": roles[i][j]}
                    | {key: float(arrays[key][i, j]) for key in _NUMBERS}
                    for j, name in enumerate(names)
                    if roles[i][j]
                ],
            }
            for i in range(len(settings))
        ]
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError(f"{label} is not a NetCDF file from `krillfit export`.") from None
    return validated(head | {"sets": sets}, label)
