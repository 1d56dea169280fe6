"""How JAX functions are compiled here, and what is compiled into them."""

import contextlib
import functools
import hashlib
import itertools
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from krillfit.core import compile_cache

# The arrays inside a loop over years are small. Threads cost more than they save on those, and
# so does hard work by the compiler.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
_TRACING, _TRACES = jax.make_user_context(0), itertools.count(1)


def jit(function: Callable[..., Any], **arguments: Any) -> Any:
    return jax.jit(function, compiler_options=_usable_options(), **arguments)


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
            if is_foreign and "custom_jvp" in parts[0]:
                parts += _derivative_parts(self._run, jax.tree.leaves(examples))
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


def content_digest(tree: Any) -> str:
    """Of every text and number in nested lists and dicts, to the last bit."""
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha256(repr(structure).encode())
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf.encode() if isinstance(leaf, str) else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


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


def compiled_for_constants(function: Callable[..., Any]) -> Callable[..., Any]:
    """For krillfit's own pure functions, whose first argument is compiled in."""
    compiled = functools.cache(lambda: jit(function, static_argnums=0))
    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


@functools.cache
def _usable_options() -> dict[str, Any]:
    """XLA's options come and go between releases, so one that it refuses is left out."""
    compile_cache.switch_on()
    options, trial = dict(_OPTIONS), jax.jit(lambda x: x).lower(0.0)
    while options:
        try:
            trial.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), min(options)))
    return options


class Constants(Mapping[str, Any]):
    """Values that steer the code. Equal ones share a compiled function."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    @functools.cached_property
    def _digest(self) -> str:
        return content_digest(self._values)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._digest == other._digest


def is_real(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return bool(np.issubdtype(value.dtype, np.floating))
    return isinstance(value, float)


def split_data(data: Mapping[str, Any]) -> tuple[dict[str, Any], Constants]:
    """Real numbers are arguments. Integers, flags and text may steer the code, so are constant."""
    reals = {name: np.asarray(value, float) for name, value in data.items() if is_real(value)}
    return reals, Constants({name: value for name, value in data.items() if name not in reals})
