"""posterior.nc. xarray and h5netcdf come with the extra, so are imported only when needed."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from krillfit.core.model import Floats, Integers


def posterior_file(
    draws: Mapping[str, Floats],
    statistics: Mapping[str, Floats],
    log_likelihood: Floats,
    rows: Integers,
    attributes: Mapping[str, Any],
) -> bytes:
    """The groups that ArviZ 0.23 and 1.x both open; their own ways of writing them differ."""
    import xarray

    groups = {"posterior": draws, "sample_stats": statistics}
    if log_likelihood.size:
        groups["log_likelihood"] = {"observations": log_likelihood}
    chains, count, _ = log_likelihood.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(count), "row": rows}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "posterior.nc"
        for group, arrays in groups.items():
            names = list(axes)[: next(iter(arrays.values())).ndim]
            xarray.Dataset(
                {_variable(name): (names, values) for name, values in arrays.items()},
                coords={name: axes[name] for name in names},
                attrs=dict(attributes),
            ).to_netcdf(path, mode="a" if path.exists() else "w", group=group, engine="h5netcdf")
        return path.read_bytes()


def _variable(name: str) -> str:
    """NetCDF allows no slash in a name, and ArviZ keeps two names for its axes."""
    return f"{name}_parameter" if name in ("chain", "draw") else name.replace("/", "_")
