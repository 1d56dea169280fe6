"""Record a JAX function as a tape, by running its jaxpr on arrays of node numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from krillfit.compiling import jaxprs
from krillfit.compiling.tape import arithmetic, moves
from krillfit.compiling.tape.nodes import ACTIVE, CONSTANT, MOST_NODES, NodeArray, NodeList
from krillfit.compiling.tape.operations import IN_NUMPY
from krillfit.compiling.tape.tape import Tape, Untapeable

_MOST_EQUATIONS = 1_000_000  # with loops unrolled. So many take about half a minute to record.


def record(
    function: Callable[..., Any], active_inputs: int, passive_inputs: int, constants: Any = None
) -> Tape:
    """The tape of `function(active, passive, constants)`, which takes two vectors and returns one.

    `constants` may be any nest of arrays. Their values are folded into the tape.
    """
    program = jax.make_jaxpr(function)(np.zeros(active_inputs), np.zeros(passive_inputs), constants)
    size = jaxprs.size_of(program)
    if size.run > _MOST_EQUATIONS:
        raise Untapeable("its loops are too long to unroll")
    if size.matrix_terms > MOST_NODES:
        raise Untapeable("its matrix products are too large")
    nodes = NodeList(active_inputs, passive_inputs)
    folded = [np.asarray(leaf) for leaf in jax.tree.leaves(constants)]
    try:
        with np.errstate(all="ignore"):
            (outputs,) = _run(nodes, program, [nodes.active_inputs, nodes.passive_inputs, *folded])
    except (KeyError, AttributeError, TypeError, NotImplementedError) as error:
        raise Untapeable(f"JAX {jax.__version__} traces it in an unexpected way") from error
    return nodes.finished(nodes.nodes_of(outputs))


def _run(nodes: NodeList, program: ClosedJaxpr | Jaxpr, arguments: Sequence[Any]) -> list[Any]:
    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        results = zip(_results(nodes, equation, operands), equation.outvars, strict=True)
        return [_as_declared(nodes, result, variable.aval) for result, variable in results]

    return jaxprs.interpret(program, arguments, np.asarray, apply)


def _as_declared(nodes: NodeList, result: Any, declared: Any) -> Any:
    """A result that holds only constants becomes a plain array again, so it can be an index."""
    if isinstance(result, NodeArray):
        if (nodes.kinds[result.nodes] != CONSTANT).any():
            if declared.dtype.kind not in "biu" and declared.dtype != float:
                raise Untapeable(f"it computes with {declared.dtype}, and not only with float64")
            return result
        result = nodes.values[result.nodes]
    return np.asarray(result).astype(declared.dtype, copy=False)


def _results(nodes: NodeList, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    varies = [isinstance(operand, NodeArray) for operand in operands]
    if jaxprs.is_call(equation):
        return _run(nodes, jaxprs.body(equation), operands)
    if jaxprs.has_own_derivative(equation):
        return _as_taylor_series(nodes, equation, operands)
    if name == "scan":
        return _unrolled(nodes, equation, operands)
    if name == "cond" and not varies[0]:
        return _run(nodes, equation.params["branches"][int(operands[0])], operands[1:])
    if not any(varies):
        return _of_constants(nodes, equation, operands)
    if name in moves.MOVED_OPERANDS and sum(varies[moves.MOVED_OPERANDS[name]]) == sum(varies):
        return _moved(nodes, equation, operands)
    return [NodeArray(np.asarray(arithmetic.computed(nodes, equation, operands)))]


def _of_constants(nodes: NodeList, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "convert_element_type":
        return operands  # every result is cast to its declared type
    if name in IN_NUMPY:
        return [IN_NUMPY[name](*operands)]
    if name in moves.MOVED_OPERANDS:
        return moves.moved(equation, operands)
    if name in ("integer_pow", "reduce_sum") and operands[0].dtype == float:
        return [NodeArray(np.asarray(arithmetic.computed(nodes, equation, operands)))]
    return jaxprs.bind(equation, *operands)


def _moved(nodes: NodeList, equation: JaxprEqn, operands: list[Any]) -> list[NodeArray]:
    which = moves.MOVED_OPERANDS[equation.primitive.name]
    operands[which] = [nodes.nodes_of(operand) for operand in operands[which]]
    changed = {}
    if equation.primitive.name == "gather":  # what it gives out of range must be a node too
        fill = equation.params["fill_value"]
        changed["fill_value"] = int(nodes.nodes_of(np.nan if fill is None else fill))
    return [NodeArray(result) for result in moves.moved(equation, operands, **changed)]


def _unrolled(nodes: NodeList, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """A scan, one step after another."""
    shared, state, series = jaxprs.scan_operands(equation, operands)
    length, carried = equation.params["length"], len(state)
    stacked = [np.zeros(each.shape, int) for each in jaxprs.result_types(equation)[carried:]]
    for step in reversed(range(length)) if equation.params["reverse"] else range(length):
        rows = [_row(array, step) for array in series]
        results = _run(nodes, equation.params["jaxpr"], [*shared, *state, *rows])
        state = results[:carried]
        for stack, result in zip(stacked, results[carried:], strict=True):
            stack[step] = nodes.nodes_of(result)
    return [*state, *map(NodeArray, stacked)]


def _row(array: Any, i: int) -> Any:
    return NodeArray(array.nodes[i, ...]) if isinstance(array, NodeArray) else array[i, ...]


def _as_taylor_series(nodes: NodeList, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """A function g with a hand-written derivative, such as softplus or the root of an equation.

    Its body may have other derivatives than its rule gives, so the body cannot simply be taped.
    Let c be the operands without their derivatives, and d their displacements, which are zero but
    have a slope of one. Then g(c) + g′(c)·d + g″(c)·d²/2 + g‴(c)·d³/6 has the value of g, and its
    first three derivatives. JAX expands those terms by the rule, and they are taped.
    """
    active = [
        i
        for i, operand in enumerate(operands)
        if isinstance(operand, NodeArray) and (nodes.kinds[operand.nodes] == ACTIVE).any()
    ]
    if not active:
        return _run(nodes, jaxprs.body(equation), operands)
    displacements = [NodeArray(nodes.apply("displacement", operands[i].nodes)) for i in active]
    centre = list(operands)
    for i in active:
        centre[i] = NodeArray(nodes.apply("stop_gradient", operands[i].nodes))

    types = jaxprs.operand_types(equation)
    series = jax.make_jaxpr(_taylor_terms(equation, active))(types, [types[i] for i in active])
    terms = _run(nodes, series, [*centre, *displacements])
    results = []
    for value, correction in zip(terms[::2], terms[1::2], strict=True):
        # The correction is zero, unless an infinite derivative has made it NaN.
        zero = nodes.apply("displacement", nodes.nodes_of(correction))
        results.append(NodeArray(nodes.apply("add", nodes.nodes_of(value), zero)))
    return results


def _taylor_terms(equation: JaxprEqn, active: list[int]) -> Callable[..., list[Any]]:
    """A function of c and d that gives, for each result, g(c) and the sum of the other terms."""

    def terms(centre: list[Any], displacements: list[Any]) -> list[Any]:
        def value(moving: list[Any]) -> list[Any]:
            replaced = dict(zip(active, moving, strict=True))
            return jaxprs.bind(equation, *(replaced.get(i, c) for i, c in enumerate(centre)))

        def derivative_of(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda moving: jax.jvp(function, (moving,), (displacements,))[1]

        first = derivative_of(value)
        second = derivative_of(first)
        third = derivative_of(second)
        at = [centre[i] for i in active]
        return [
            (g, g1 + g2 / 2 + g3 / 6 if g.dtype == float else np.zeros(g.shape))
            for g, g1, g2, g3 in zip(value(at), first(at), second(at), third(at), strict=True)
        ]

    return terms
