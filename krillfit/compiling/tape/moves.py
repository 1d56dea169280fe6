"""Primitives that only move an array's entries, such as slices and transposes.

Applied to an array of node numbers, one of these gives the node numbers of its result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from krillfit.compiling import jaxprs

_FIRST, _ALL = slice(1), slice(None)
# The operands whose entries each primitive moves. Its other operands say where they go.
MOVED_OPERANDS = {
    "broadcast_in_dim": _FIRST,
    "concatenate": _ALL,
    "copy": _FIRST,
    "dynamic_slice": _FIRST,
    "dynamic_update_slice": slice(2),
    "gather": _FIRST,
    "pad": _ALL,
    "reshape": _FIRST,
    "rev": _FIRST,
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
    "slice": _FIRST,
    "split": _FIRST,
    "squeeze": _FIRST,
    "stack": _ALL,
    "tile": _FIRST,
    "transpose": _FIRST,
    "unstack": _FIRST,
}


def moved(equation: JaxprEqn, operands: Sequence[Any], **changed: Any) -> list[Any]:
    """The results of such an equation, as NumPy arrays."""
    result = _in_numpy(equation, *operands)
    if result is not None:
        return [result]
    return [np.asarray(each) for each in jaxprs.bind(equation, *operands, **changed)]


def _in_numpy(equation: JaxprEqn, array: Any, *others: Any) -> Any:
    """The common cases, for which JAX would take far longer. None for any other."""
    parameters = equation.params
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    match equation.primitive.name:
        case "squeeze" | "copy":
            return array.reshape(shape)
        case "reshape" if parameters["dimensions"] is None:
            return array.reshape(shape)
        case "broadcast_in_dim":
            sizes = dict(zip(parameters["broadcast_dimensions"], array.shape, strict=True))
            aligned = array.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return np.broadcast_to(aligned, shape)
        case "slice":
            starts, stops = parameters["start_indices"], parameters["limit_indices"]
            strides = parameters["strides"] or [1] * array.ndim
            return array[tuple(map(slice, starts, stops, strides))]
        case "dynamic_slice":  # XLA moves a slice that would overhang back inside the array
            starts = np.clip(np.array(others, int), 0, np.subtract(array.shape, shape))
            return array[tuple(map(slice, starts, starts + shape))]
        case "transpose":
            return array.transpose(parameters["permutation"])
        case "concatenate":
            return np.concatenate([array, *others], parameters["dimension"])
        case "select_n" if len(others) == 2:
            return np.where(array, others[1], others[0])
        case "gather" if array.ndim == 1 and parameters["slice_sizes"] == (1,):
            (places,) = others
            if places.shape[-1] == 1 and np.all((places >= 0) & (places < len(array))):
                return array[places].reshape(shape)
    return None
