"""A function that is traced once, and is known afterwards by what it computes."""

import contextlib
import functools
import itertools
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from krillfit.compiling import jaxprs
from krillfit.compiling.constants import content_digest
from krillfit.compiling.jit import jit

_TRACING, _TRACES = jax.make_user_context(0), itertools.count(1)
_OWN_DERIVATIVE = re.compile("custom_?jvp", re.IGNORECASE)  # JAX has two spellings in its text


class Program:
    """A function traced once, for arguments of these shapes.

    Programs are equal when they compute the same, whatever functions they came from. So compiled
    code that is keyed on one cannot outlive a change to a global, a closure or a helper module.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, is_foreign: bool) -> None:
        """JAX remembers loop bodies by their identity, which for a user's code is not enough."""
        with _TRACING(next(_TRACES)) if is_foreign else contextlib.nullcontext():
            jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
            self._run, self._tree = jaxpr_as_fun(jaxpr), jax.tree.structure(self.shapes)
            parts = [str(jaxpr), repr(self._tree), repr(jax.tree.structure(examples))]
            if is_foreign and _OWN_DERIVATIVE.search(parts[0]):
                parts += _derivative_parts(self._run, jax.tree.leaves(examples))
        self.size = jaxprs.size_of(jaxpr)
        self.digest = content_digest([*parts, *_constants_in(jaxpr)])

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self._tree, self._run(*jax.tree.leaves(arguments)))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest


def _derivative_parts(run: Callable[..., Any], leaves: list[Any]) -> list[Any]:
    """A hand-written derivative shows in a program only once that is differentiated."""
    with contextlib.suppress(TypeError, ValueError):  # it may have none in this mode
        jaxpr = jax.make_jaxpr(lambda *each: jax.jvp(run, each, each))(*leaves)
        return [str(jaxpr), *_constants_in(jaxpr)]
    return []


def _constants_in(part: Any) -> Iterator[Any]:
    """The numbers that a program's text leaves out."""
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        atoms = [*part.outvars, *(atom for equation in part.eqns for atom in equation.invars)]
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
        for equation in part.eqns:
            if equation.primitive.name.endswith("callback"):  # Python that cannot be seen into
                yield uuid.uuid4().hex
            yield from _constants_in(tuple(equation.params.values()))
    elif isinstance(part, tuple | list):
        for each in part:
            yield from _constants_in(each)


@functools.lru_cache(maxsize=32)
def _compiled_program(program: Program) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        return program(*arguments)

    return jit(run)


def compiled_by_content(function: Callable[..., Any], *, is_foreign: bool) -> Callable[..., Any]:
    """As `jit`, but sharing its compiled code with any other function that computes the same."""
    known: dict[Any, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        signature = (structure, *map(jax.typeof, leaves))
        if signature not in known:
            program = Program(function, *arguments, is_foreign=is_foreign)
            known[signature] = _compiled_program(program)
        return known[signature](*arguments)

    return call
