"""Run a function at many points at once, as the lanes of the processor's vector instructions.

`jax.vmap` puts the points on the first axis. The innermost loop is then over a model's few stocks,
and nothing is gained. Here the points are on the *last* axis of every array. Each operation of a
year becomes a short loop over adjacent numbers, which the processor does several at a time. Lanes
never mix, so a NaN in one leaves the others alone.

The function is traced for one point, and its jaxpr is run again on arrays with lanes. The common
primitives have rules that keep the lanes last. Any other is left to `jax.vmap`, which is always
right.

Traps
-----
- Differentiate first, and map afterwards. A hand-written derivative does not survive the mapping.
- Compile with `jit(..., vectorised=True)`. It also needs krillfit's XLA_FLAGS, since LLVM leaves a
  short loop as scalar code once it has unrolled it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from krillfit.compiling import jaxprs

WIDTH = 8  # numbers in the widest register
_SHORT_REDUCTION = 32  # terms


class _Value(NamedTuple):
    """An array, which either has a last axis of lanes or is shared by them all."""

    array: Any
    has_lanes: bool

    def in_lanes(self, lanes: int, shape: tuple[int, ...] | None = None) -> jax.Array:
        """With lanes. If a `shape` is given, it is broadcast to that in each lane."""
        own = jnp.shape(self.array)[: jnp.ndim(self.array) - self.has_lanes]
        shape = own if shape is None else shape
        axes = [*range(len(own)), len(shape)] if self.has_lanes else range(len(own))
        return lax.broadcast_in_dim(self.array, (*shape, lanes), axes)


def over_lanes(function: Callable[..., Any], *, has_shared: bool = False) -> Callable[..., Any]:
    """As `jax.vmap(function, in_axes=-1, out_axes=-1)`.

    With `has_shared`, the function returns a pair, whose second part is the same in every lane.
    That part is computed once, and is returned without lanes.
    """

    def paired(*arguments: Any) -> Any:
        return function(*arguments) if has_shared else (function(*arguments), None)

    def mapped(*arguments: Any) -> Any:
        arrays = jax.tree.leaves(arguments)
        lanes = arrays[0].shape[-1]
        one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
        program, shapes = jax.make_jaxpr(paired, return_shape=True)(*one_lane)
        results = _run(jaxprs.without_unused(program), [_Value(a, True) for a in arrays], lanes)
        count = len(jax.tree.leaves(shapes[0]))
        own = [result.in_lanes(lanes) for result in results[:count]]
        shared = [result.array for result in results[count:]]
        pair = jax.tree.unflatten(jax.tree.structure(shapes), [*own, *shared])
        return pair if has_shared else pair[0]

    return mapped


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.vmap(function)`, for a number of rows that is a multiple of `WIDTH`."""

    def into_lanes(array: jax.Array) -> jax.Array:
        return jnp.moveaxis(array.reshape(len(array) // WIDTH, WIDTH, *array.shape[1:]), 1, -1)

    def into_rows(array: jax.Array) -> jax.Array:
        return jnp.moveaxis(array, -1, 1).reshape(len(array) * WIDTH, *array.shape[1:-1])

    def mapped(*arguments: Any) -> Any:
        batches = jax.tree.map(into_lanes, arguments)
        return jax.tree.map(into_rows, lax.map(lambda each: over_lanes(function)(*each), batches))

    return mapped


def jacobian(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, Any, Any]:
    """`function(x)` returns a vector and anything else. This gives both, and that one's Jacobian.

    The lanes are the directions. Returns the vector, its Jacobian and the rest, in that order.
    """

    def along(direction: jax.Array) -> tuple[Any, Any]:
        values, slopes, rest = jax.jvp(function, (x,), (direction,), has_aux=True)
        return slopes, (values, rest)

    directions = np.eye(len(x), WIDTH * math.ceil(len(x) / WIDTH))
    slopes, (values, rest) = over_lanes(along, has_shared=True)(directions)
    return values, slopes[:, : len(x)], rest


def _is_inlined(equation: JaxprEqn) -> bool:
    return jaxprs.is_call(equation) or jaxprs.has_own_derivative(equation)


def _run(program: ClosedJaxpr | Jaxpr, arguments: Sequence[_Value], lanes: int) -> list[_Value]:
    def apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        if not any(operand.has_lanes for operand in operands):
            results = jaxprs.bind(equation, *(operand.array for operand in operands))
            return [_Value(result, False) for result in results]
        if _is_inlined(equation):
            return _run(jaxprs.body(equation), operands, lanes)
        if equation.primitive.name == "scan":
            return _scan(equation, operands, lanes)
        rule = _RULES.get(equation.primitive.name, _by_vmap)
        return [_Value(result, True) for result in rule(equation, operands, lanes)]

    return jaxprs.interpret(program, arguments, lambda array: _Value(array, False), apply)


def _scan(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[_Value]:
    """Only a state that lanes can reach is given them, so a Jacobian's values are run once."""
    shared, first_state, series = jaxprs.scan_operands(equation, operands)
    carried = len(first_state)
    have_lanes = _reached_in_scan(equation, [operand.has_lanes for operand in operands])

    def arrays_of(values: Sequence[_Value]) -> list[Any]:
        pairs = zip(values, have_lanes, strict=False)
        return [value.in_lanes(lanes) if has_lanes else value.array for value, has_lanes in pairs]

    def step(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        own_rows = [_Value(row, whole.has_lanes) for row, whole in zip(rows, series, strict=True)]
        arguments = [*shared, *map(_Value, state, have_lanes), *own_rows]
        results = arrays_of(_run(equation.params["jaxpr"], arguments, lanes))
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, arrays_of(first_state), [s.array for s in series], **options)
    return list(map(_Value, [*last, *stacked], have_lanes))


def _reached(program: ClosedJaxpr | Jaxpr, have_lanes: Sequence[bool]) -> list[bool]:
    """Which of a program's results have lanes, given which of its arguments do."""

    def apply(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        if any(operands) and _is_inlined(equation):
            return _reached(jaxprs.body(equation), operands)
        if any(operands) and equation.primitive.name == "scan":
            return _reached_in_scan(equation, operands)
        return [any(operands)] * len(equation.outvars)

    return jaxprs.interpret(program, have_lanes, lambda _: False, apply)


def _reached_in_scan(equation: JaxprEqn, have_lanes: list[bool]) -> list[bool]:
    """Lanes may take several steps to spread from one part of the state to another."""
    shared, state, series = jaxprs.scan_operands(equation, have_lanes)
    while True:
        results = _reached(equation.params["jaxpr"], [*shared, *state, *series])
        wider = [before or after for before, after in zip(state, results, strict=False)]
        if wider == state:
            return [*state, *results[len(state) :]]
        state = wider


# Each rule takes an equation, its operands and the number of lanes. Its results all have lanes.


def _by_vmap(equation: JaxprEqn, operands: list[_Value], _lanes: int) -> list[Any]:
    """It is quick too for a function of one array, such as exp, as that leaves the axis alone."""
    axes = [-1 if operand.has_lanes else None for operand in operands]
    mapped = jax.vmap(lambda arrays: jaxprs.bind(equation, *arrays), (axes,), -1)
    return mapped([operand.array for operand in operands])


def _elementwise(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    shape = jaxprs.result_types(equation)[0].shape
    return jaxprs.bind(equation, *(operand.in_lanes(lanes, shape) for operand in operands))


def _on_named_axes(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    """A primitive that names the axes that it acts on leaves one more at the end alone."""
    return jaxprs.bind(equation, *(operand.in_lanes(lanes) for operand in operands))


def _division(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    """Division is slow, so a divisor that many numbers share is inverted once."""
    (dividend, divisor), (result,) = operands, jaxprs.result_types(equation)
    is_shared = not divisor.has_lanes or jaxprs.operand_types(equation)[1].size < result.size
    if not is_shared or result.dtype.kind != "f":
        return _elementwise(equation, operands, lanes)
    inverse = _Value(1 / jnp.asarray(divisor.array), divisor.has_lanes)
    return [dividend.in_lanes(lanes, result.shape) * inverse.in_lanes(lanes, result.shape)]


def _reduction(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    """A short sum is written out. Otherwise it, and not the lanes, would be the innermost loop."""
    array, axes = operands[0].array, equation.params["axes"]
    if not 0 < math.prod(array.shape[axis] for axis in axes) <= _SHORT_REDUCTION:
        return _on_named_axes(equation, operands, lanes)
    for axis in sorted(axes, reverse=True):
        terms = [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]
        array = functools.reduce(_REDUCTIONS[equation.primitive.name], terms)
    return [array]


def _broadcast(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(operands[0].array, (*shape, lanes), (*axes, len(shape)))]


def _reshape(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    if equation.params["dimensions"] is not None:  # it transposes too
        return _by_vmap(equation, operands, lanes)
    return [lax.reshape(operands[0].array, (*equation.params["new_sizes"], lanes))]


def _transpose(equation: JaxprEqn, operands: list[_Value], _lanes: int) -> list[Any]:
    order = equation.params["permutation"]
    return [lax.transpose(operands[0].array, (*order, len(order)))]


def _gather(equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[Any]:
    """If every lane picks the same places, each place gives a whole slice of lanes."""
    source, places = operands
    if places.has_lanes:
        return _by_vmap(equation, operands, lanes)
    numbers, lane_axis = equation.params["dimension_numbers"], jaxprs.result_types(equation)[0].ndim
    return jaxprs.bind(
        equation,
        source.array,
        places.array,
        dimension_numbers=numbers._replace(offset_dims=(*numbers.offset_dims, lane_axis)),
        slice_sizes=(*equation.params["slice_sizes"], lanes),
    )


_REDUCTIONS = {"reduce_sum": lax.add, "reduce_min": lax.min, "reduce_max": lax.max}
_ELEMENTWISE = "add add_any sub mul pow max min select_n and or eq ne lt le gt ge"
_RULES: dict[str, Callable[[JaxprEqn, list[_Value], int], list[Any]]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    "broadcast_in_dim": _broadcast,
    "concatenate": _on_named_axes,
    "div": _division,
    "gather": _gather,
    "reshape": _reshape,
    "squeeze": _on_named_axes,
    "transpose": _transpose,
}
