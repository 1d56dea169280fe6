"""Reading a jaxpr, in the same way on every supported release of JAX.

A jaxpr is a list of equations, each of which applies one primitive to arrays. Its details change
between releases, and every such difference that krillfit meets is settled here.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

Value = TypeVar("Value")

# Primitives that only call another jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
}
# From JAX 0.11, many functions are wrapped as "hi" primitives. These two kinds are plain calls.
_HIGH_LEVEL = "call_hi_primitive"
_HIGH_LEVEL_CALLS = ("Einsum", "RematTraced")


def interpret(
    program: ClosedJaxpr | Jaxpr,
    arguments: Sequence[Value],
    constant: Callable[[Any], Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a program on values of any kind.

    `constant` makes such a value from an array, and `apply` gives the results of one equation.
    """
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(constant, getattr(program, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Value:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def without_unused(program: ClosedJaxpr) -> ClosedJaxpr:
    """Without the equations that no result needs. It keeps all of its arguments."""
    used, _ = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)
    return ClosedJaxpr(used, program.consts)


def bind(equation: JaxprEqn, *operands: Any, **changed: Any) -> list[Any]:
    """Apply an equation's primitive to other operands, with any of its parameters changed."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed))
    return list(results) if primitive.multiple_results else [results]


def operand_types(equation: JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    return [_type_of(atom) for atom in equation.invars]


def result_types(equation: JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    return [_type_of(atom) for atom in equation.outvars]


def _type_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def is_call(equation: JaxprEqn) -> bool:
    """Whether the equation is no more than its `body`."""
    if equation.primitive.name == _HIGH_LEVEL:
        return type(equation.params["_prim"]).__name__ in _HIGH_LEVEL_CALLS
    return equation.primitive.name in _CALLS


def has_own_derivative(equation: JaxprEqn) -> bool:
    """Whether the equation has the value of its `body`, but a hand-written derivative."""
    return equation.primitive.name in ("custom_jvp_call", _HIGH_LEVEL) and not is_call(equation)


def body(equation: JaxprEqn) -> ClosedJaxpr | Jaxpr:
    if equation.primitive.name != _HIGH_LEVEL:
        return equation.params[_CALLS.get(equation.primitive.name, "call_jaxpr")]
    lowered = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(lowered)(*operand_types(equation))


def scan_operands(
    equation: JaxprEqn, operands: Sequence[Value]
) -> tuple[list[Value], list[Value], list[Value]]:
    """A scan's operands: those that every step shares, its first state, and those read by row."""
    if "num_consts" in equation.params:  # JAX 0.10
        shared, carried = equation.params["num_consts"], equation.params["num_carry"]
    else:
        shared, carried, _ = map(len, equation.params["ft_in"].unpack())
    rows = shared + carried
    return list(operands[:shared]), list(operands[shared:rows]), list(operands[rows:])


class ProgramSize(NamedTuple):
    written: int  # equations, each counted once, as the compiler meets them
    in_loops: int  # those of them that are inside a scan
    run: int  # equations, each counted as often as it runs
    matrix_terms: int  # the multiplications in all the matrix products that are run


def size_of(program: ClosedJaxpr | Jaxpr) -> ProgramSize:
    written = in_loops = run = matrix_terms = 0
    for equation in getattr(program, "jaxpr", program).eqns:
        written += 1
        run += 1
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            length = math.prod(operand_types(equation)[0].shape[axis] for axis in summed)
            matrix_terms += length * result_types(equation)[0].size
        is_loop = equation.primitive.name == "scan"
        repeats = equation.params["length"] if is_loop else 1
        for inner in map(size_of, _inner_programs(equation)):
            written += inner.written
            in_loops += inner.written if is_loop else inner.in_loops
            run += repeats * inner.run
            matrix_terms += repeats * inner.matrix_terms
    return ProgramSize(written, in_loops, run, matrix_terms)


def _inner_programs(equation: JaxprEqn) -> Iterator[ClosedJaxpr | Jaxpr]:
    for value in equation.params.values():
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(each, ClosedJaxpr | Jaxpr):
                yield each
