"""Primitives that compute, written as scalar operations on arrays of node numbers."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from krillfit.compiling import jaxprs
from krillfit.compiling.tape.nodes import ONE, ZERO, NodeArray, NodeList
from krillfit.compiling.tape.operations import BINARY, UNARY
from krillfit.compiling.tape.tape import Untapeable
from krillfit.core.model import Integers

# With 1 for true and 0 for false, "and" is a product and "or" is a maximum.
_SYNONYMS = {"add_any": "add", "and": "mul", "or": "max", "xor": "ne"}
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "mul",
    "reduce_or": "max",
}
_CUMULATIONS = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
# What to tell the user of the commonest primitives that cannot be taped.
_REASONS = {
    "cond": "the branch that a `cond` takes depends on the parameters or effects",
    "while": "it has a `while_loop`",
    "sort": "it sorts values that depend on the parameters or effects",
    **dict.fromkeys(
        ("argmax", "argmin", "gather", "dynamic_slice", "dynamic_update_slice", "scatter"),
        "an index depends on the parameters or effects",
    ),
    **dict.fromkeys(
        ("cholesky", "lu", "qr", "eigh", "svd", "triangular_solve", "custom_linear_solve"),
        "it factorises or solves with a matrix",
    ),
}


def computed(nodes: NodeList, equation: JaxprEqn, operands: list[Any]) -> Integers:
    """The nodes of an equation's one result."""
    name, parameters = equation.primitive.name, equation.params
    if name in _REASONS:
        raise Untapeable(f"{_REASONS[name]} (JAX's operation `{name}`)")
    if name == "scatter-add" and not isinstance(operands[1], NodeArray):
        return _scatter_added(nodes, equation, *operands)

    arrays = [nodes.nodes_of(operand) for operand in operands]
    result: Any = equation.outvars[0].aval
    if name == "convert_element_type":
        return _converted(nodes, equation, arrays[0])
    if name == "select_n" and len(arrays) == 3:
        condition, if_false, if_true = arrays
        unless = nodes.apply("unless", condition, if_false)
        return nodes.apply("add", unless, nodes.apply("if", condition, if_true))
    # Whole numbers are exact as floats, but their division and their bits are not those of floats.
    if result.dtype.kind not in "fb" and name not in ("add", "sub", "mul", "neg", "reduce_sum"):
        raise Untapeable(f"it applies JAX's operation `{name}` to whole numbers that may change")

    if name == "integer_pow" and parameters["y"] == 1:
        return arrays[0]
    if name in UNARY or name in BINARY or name in _SYNONYMS:
        stated = {key: value for key, value in parameters.items() if value is not None}
        return nodes.apply(_SYNONYMS.get(name, name), *arrays, **stated)
    if name in _REDUCTIONS:
        axes = parameters["axes"]
        terms = np.moveaxis(arrays[0], axes, range(len(axes)))
        count = math.prod(terms.shape[: len(axes)])
        return _reduced(nodes, _REDUCTIONS[name], terms.reshape(count, *result.shape))
    if name in _CUMULATIONS:
        axis, reverse = parameters["axis"], parameters["reverse"]
        return _cumulated(nodes, _CUMULATIONS[name], arrays[0], axis, reverse=reverse)
    if name == "dot_general":
        return _contracted(nodes, arrays, *parameters["dimension_numbers"]).reshape(result.shape)
    return np.broadcast_to(_compound(nodes, name, arrays), result.shape)


def _compound(nodes: NodeList, name: str, arrays: list[Integers]) -> Integers:
    """A primitive that stands for a short formula. Most are only in later releases of JAX."""
    match name, arrays:
        case "not", [a]:
            return nodes.apply("eq", a, ZERO)
        case "clamp", [lower, a, upper]:
            return nodes.apply("min", nodes.apply("max", lower, a), upper)
        case "fma" | "fmuladd", [a, b, c]:
            return nodes.apply("add", nodes.apply("mul", a, b), c)
        case "one_minus_square", [a]:
            return nodes.apply("sub", ONE, nodes.apply("mul", a, a))
        case "polynomial", [a, *coefficients]:
            total = coefficients.pop()
            for coefficient in reversed(coefficients):  # Horner's rule
                total = nodes.apply("add", nodes.apply("mul", total, a), coefficient)
            return total
    raise Untapeable(f"it uses JAX's operation `{name}`")


def _converted(nodes: NodeList, equation: JaxprEqn, array: Integers) -> Integers:
    before = jaxprs.operand_types(equation)[0].dtype.kind
    after = equation.params["new_dtype"].kind
    if after == "b":
        return array if before == "b" else nodes.apply("ne", array, ZERO)
    if before == "f" and after != "f":
        raise Untapeable("it turns a value that may change into a whole number")
    return array


def _reduced(nodes: NodeList, name: str, terms: Integers) -> Integers:
    """Along the first axis, by halves, so that few calls do the work."""
    if len(terms) == 0:
        return np.full(terms.shape[1:], ONE if name == "mul" else ZERO)
    while len(terms) > 1:
        half = len(terms) // 2
        pairs = nodes.apply(name, terms[:half], terms[half : 2 * half])
        terms = np.concatenate([pairs, terms[2 * half :]])
    return terms[0]


def _cumulated(
    nodes: NodeList, name: str, array: Integers, axis: int, *, reverse: bool
) -> Integers:
    direction = -1 if reverse else 1
    rows = np.moveaxis(array, axis, 0)[::direction].copy()
    for i in range(1, len(rows)):
        rows[i] = nodes.apply(name, rows[i - 1], rows[i])
    return np.moveaxis(rows[::direction], 0, axis)


def _contracted(nodes: NodeList, arrays: list[Integers], summed: Any, batched: Any) -> Integers:
    """A matrix product. `summed` and `batched` name axes of each of the two arrays."""
    stacks = []  # each is summed × batched × all other axes
    for array, *groups in zip(arrays, summed, batched, strict=True):
        leading = [axis for axes in groups for axis in axes]
        others = [axis for axis in range(array.ndim) if axis not in leading]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (*groups, others)]
        stacks.append(array.transpose(*leading, *others).reshape(sizes))
    left, right = stacks
    terms = nodes.apply("mul", left[..., np.newaxis], right[..., np.newaxis, :])
    return _reduced(nodes, "add", terms)


def _scatter_added(
    nodes: NodeList, equation: JaxprEqn, base: Any, places: Any, updates: Any
) -> Integers:
    """`base.at[places].add(updates)`, as in a segment sum."""
    totals, updates = nodes.nodes_of(base).copy(), nodes.nodes_of(updates)
    if jaxprs.result_types(equation)[0].dtype != float:
        raise Untapeable("it adds up whole numbers that may change")
    # The transpose of this sum is a gather. Given the number of each total, from 1, it returns the
    # number of each update's total, or 0 for an update that is out of range and so is dropped.
    scatter = functools.partial(jaxprs.bind, equation, np.zeros(totals.shape), places)
    numbers = np.arange(1.0, totals.size + 1).reshape(totals.shape)
    (gathered,) = jax.linear_transpose(scatter, np.zeros(updates.shape))([numbers])
    targets = np.asarray(gathered, int).ravel() - 1

    flat_totals, flat_updates = totals.reshape(-1), updates.ravel()
    waiting = np.flatnonzero((targets >= 0) & (flat_updates != ZERO))
    while len(waiting):  # each pass gives each total one more of its updates
        own, firsts = np.unique(targets[waiting], return_index=True)
        flat_totals[own] = nodes.apply("add", flat_totals[own], flat_updates[waiting[firsts]])
        waiting = np.delete(waiting, firsts)
    return totals
