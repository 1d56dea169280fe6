"""A tape as a function, with its derivatives. Each method compiles a few loops when first used."""

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling import loops
from krillfit.compiling.jit import jit_on_first_call
from krillfit.compiling.loops import take
from krillfit.compiling.tape import narrow, wide
from krillfit.compiling.tape.graph import Graph, Nodes, graph_of
from krillfit.compiling.tape.narrow import RowModel
from krillfit.compiling.tape.tape import Tape
from krillfit.core.model import Floats, Integers


class TapedFunction:
    """The function f is the tape's first output. Derivatives are in the active inputs.

    The first `parameters` of those are set apart, so that the others' Hessian can be had alone.
    """

    def __init__(self, tape: Tape, parameters: int) -> None:
        self._graph, self._parameters = graph_of(tape, parameters), parameters
        self.input_order: Integers = np.asarray(self._graph.rows.input_order, int)

    def at(self, inputs: Floats) -> "TapedPoint":
        """`inputs` are the active ones, and then the passive ones."""
        return TapedPoint(self._graph, self._parameters, inputs)

    def at_many(self, inputs: Floats, moves: Floats) -> Floats:
        """f, with each column of `moves` added in turn to the active inputs."""
        return np.asarray(_first_output(self._graph.nodes, inputs, moves))


class TapedPoint:
    """A tape's outputs at one point, and their derivatives on request."""

    def __init__(self, graph: Graph, parameters: int, inputs: Floats) -> None:
        self._graph, self._parameters = graph, parameters
        outputs, self._values = _run(graph.nodes, inputs)
        self.outputs: Floats = np.asarray(outputs)
        self._known_model: RowModel | None = None

    def _model(self) -> RowModel:
        if self._known_model is None:
            self._known_model = _row_model(self._graph, self._values)
        return self._known_model

    def gradient(self) -> Floats:
        return np.asarray(_gradient(self._graph, self._values))

    def jacobian_times(self, directions: Floats) -> Floats:
        """The slope of each output along each column of `directions`."""
        return np.asarray(_jacobian_times(self._graph, self._values, directions))

    def hessian(self, *, with_parameters: bool = True) -> Floats:
        """Of f, in all the active inputs or in those after the parameters."""
        rows, first = self._graph.rows, 0 if with_parameters else self._parameters
        found = _hessian(rows, self._model(), len(rows.input_order) - first)
        return np.asarray(found)[first:, first:]

    def trace_gradient(self, directions: Floats) -> Floats:
        """The gradient of ½ tr(VᵀHV), where H is the Hessian of f, and V is held constant.

        V is `directions`. With its rows put in `input_order`, it must be upper triangular.
        """
        slopes = _trace_slopes(self._graph.rows, self._model(), directions)
        return np.asarray(_pulled_back(self._graph, self._values, slopes))


_first_output = jit_on_first_call(vectorised=True)(wide.first_output)
_hessian = jit_on_first_call(vectorised=True)(wide.hessian)
_trace_slopes = jit_on_first_call(vectorised=True)(wide.trace_slopes)
_row_model = jit_on_first_call()(narrow.row_model)


@jit_on_first_call(vectorised=True)
def _run(nodes: Nodes, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    values = narrow.values(nodes, inputs)
    return take(values, nodes.outputs), values


@jit_on_first_call()
def _gradient(graph: Graph, values: jax.Array) -> jax.Array:
    adjoints = narrow.adjoints(graph, narrow.edge_weights(graph, values))
    return adjoints[: len(graph.rows.input_order)]


@jit_on_first_call()
def _pulled_back(graph: Graph, values: jax.Array, slopes: RowModel) -> jax.Array:
    """The gradient of anything that has these slopes in the row model."""
    _, pull_back = jax.vjp(lambda values: narrow.row_model(graph, values), values)
    (by_value,) = pull_back(slopes)
    # Those take each node's value as free. This sweep adds its effect on later nodes.
    weights = narrow.edge_weights(graph, values)
    return loops.back_substitution(graph.edges, weights, by_value)[: len(graph.rows.input_order)]


def _times(a: jax.Array, b: jax.Array) -> jax.Array:
    """A product in which zero wins over infinity and NaN.

    An output's slope is then infinite only along directions that truly reach an infinite weight,
    and not by way of the branch that a `where` did not take.
    """
    return jnp.where((a == 0) | (b == 0), 0, a * b)


@jit_on_first_call(vectorised=True)
def _jacobian_times(graph: Graph, values: jax.Array, directions: jax.Array) -> jax.Array:
    rows, outputs = graph.rows, graph.nodes.outputs
    weights = narrow.edge_weights(graph, values)
    within = take(weights, rows.scale_edge_places) if len(weights) else weights
    owners = rows.is_owner.astype(float)
    scales = loops.forward_substitution(rows.scale_edges, within, owners, _times)
    row_weights = narrow.row_weights(graph, weights, scales, _times)
    slopes = wide.slopes(rows, row_weights, directions, take(rows.of_node, outputs), _times)
    return _times(take(scales, outputs)[:, jnp.newaxis], slopes)
