"""posterior.nc. xarray and h5netcdf come with the extra, so are imported only when needed."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from krillfit.core.model import Floats


def posterior_file(
    draws: Mapping[str, Floats], statistics: Mapping[str, Floats], attributes: Mapping[str, Any]
) -> bytes:
    """The groups that ArviZ 0.23 and 1.x both open; their own ways of writing them differ."""
    import xarray

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "posterior.nc"
        for group, arrays in (("posterior", draws), ("sample_stats", statistics)):
            chains, length = next(iter(arrays.values())).shape
            xarray.Dataset(
                {
                    name.replace("/", "_"): (("chain", "draw"), values)
                    for name, values in arrays.items()
                },
                coords={"chain": np.arange(chains), "draw": np.arange(length)},
                attrs=dict(attributes),
            ).to_netcdf(path, mode="a" if path.exists() else "w", group=group, engine="h5netcdf")
        return path.read_bytes()
