"""−lnL and every quantity of a model, as one pure JAX function of its free parameters."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.program import Program
from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.core.model import Floats
from krillfit.core.names import places_by_name
from krillfit.inference.evaluation.parameters import ParameterSpace
from krillfit.inference.evaluation.tracing import TracedModel
from krillfit.likelihood.comparison import compare
from krillfit.likelihood.observations import Comparison, Design, Observations
from krillfit.likelihood.priors import Prior, prior_of

PRIORS = "priors"  # the name of their component


class Arguments(NamedTuple):
    """All that may change without compiling again."""

    fixed: Floats
    data: Mapping[str, Any]
    observations: Observations
    term_weights: Floats  # 0 leaves a term out
    effects: Floats  # all the random effects, in one vector


@dataclass(frozen=True)
class Structure:
    """All that is compiled in."""

    program: Program
    read: frozenset[str]
    names: tuple[str, ...]
    places: tuple[int, ...]
    is_log: tuple[bool, ...]
    groups: tuple[tuple[str, tuple[int, ...]], ...]  # the shape of each
    derived: tuple[tuple[str, int], ...]
    margins: int
    design: Design
    priors: tuple[tuple[int, Prior], ...]  # those that count, by their places in x
    effects: tuple[tuple[str, tuple[int, ...]], ...]  # the shape of each

    def unpacked(self, effects: Any) -> dict[str, Any]:
        edges = itertools.pairwise(np.cumsum([0, *(math.prod(shape) for _, shape in self.effects)]))
        return {
            name: effects[first:last].reshape(shape)
            for (name, shape), (first, last) in zip(self.effects, edges, strict=True)
        }

    @property
    def derived_keys(self) -> list[str]:
        """The labelled vectors of the model's output, and then its scalars."""
        output, labelled = self.program.shapes[0], dict(self.derived)
        others = output.keys() - labelled.keys() - dict(self.groups).keys() - {"floored", "margins"}
        return [*labelled, *(key for key in sorted(others) if getattr(output[key], "ndim", 1) == 0)]


class Evaluation(NamedTuple):
    comparison: Comparison
    terms: Any  # the model's own, and then the priors if they count
    quantities: Any  # trajectories, parameters, derived values and margins
    output: dict[str, Any]

    @property
    def parts(self) -> jax.Array:
        return jnp.concatenate([self.comparison.nll, self.terms])


def separated(
    traced: TracedModel, space: ParameterSpace, observations: Observations, *, count_priors: bool
) -> tuple[Structure, Arguments]:
    model, labels = traced.model, Trajectories(traced.model)
    priors = [(i, prior_of(p)) for i, p in enumerate(space.free) if count_priors and p.prior]
    structure = Structure(
        traced.program,
        frozenset(traced.read),
        space.names,
        space.places,
        tuple(space.is_log),
        tuple((group, labels.shape(group)) for group in [*labels.areas, *labels.bins]),
        tuple((key, len(labels)) for key, labels in model.derived.items()),
        len(model.margins),
        Design.of(observations),
        tuple(priors),
        tuple(traced.effects.items()),
    )
    weights = np.ones(len(traced.terms) + bool(priors))
    starts = [np.full(effect.shape, effect.start, float).ravel() for effect in model.random]
    arguments = Arguments(space.fixed, traced.data, observations, weights, np.hstack([[], *starts]))
    return structure, jax.device_put(arguments)


def evaluate(
    structure: Structure, x: jax.Array, arguments: Any, moving: Sequence[int] | None = None
) -> Evaluation:
    """If slopes are wanted for only some places in x, naming those as `moving` saves work."""
    is_log, places = np.array(structure.is_log, bool), np.array(structure.places, int)
    natural = jnp.where(is_log, jnp.exp(jnp.where(is_log, x, 0)), x)

    def take(index: Any) -> jax.Array:
        index = np.array(index, int)
        if np.all(places[index] < 0):  # no derivative is carried for what is wholly fixed
            return arguments.fixed[index]
        free = natural[np.maximum(places[index], 0)]
        if moving is not None and not np.isin(places[index], moving).any():
            free = jax.lax.stop_gradient(free)
        return jnp.where(places[index] < 0, arguments.fixed[index], free)

    values = {
        name: take(index) if name in structure.read else np.zeros(np.shape(index))
        for name, index in places_by_name(structure.names).items()
    }
    output, terms = structure.program(
        values | structure.unpacked(arguments.effects), arguments.data
    )
    if structure.priors:
        terms = [*terms, -sum(prior.log_density(natural[i]) for i, prior in structure.priors)]
    trajectories = jnp.concatenate(
        [_checked(output, group, shape) for group, shape in structure.groups]
    )
    parameters, sizes = take(range(len(structure.names))), dict(structure.derived)
    derived = [_checked(output, key, (sizes.get(key, 1),)) for key in structure.derived_keys]
    if structure.margins:
        derived.append(_checked(output, "margins", (structure.margins,)))
    return Evaluation(
        compare(structure.design, arguments.observations, trajectories, parameters),
        jnp.array(terms, float) * arguments.term_weights,
        jnp.concatenate([trajectories, parameters, *derived]),
        output,
    )


def _checked(output: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> jax.Array:
    if key not in output:
        raise InputError(f"the model declares '{key}', but returns only: {', '.join(output)}.")
    array = jnp.asarray(output[key])
    if array.shape != shape and (1, *array.shape) != shape:
        axes = ("one value for each label", "areas × years", "areas × bins × years")[len(shape) - 1]
        raise InputError(
            f"the model returns '{key}' with shape {array.shape}, not {shape}: {axes}."
        )
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype != jnp.float64:
        raise InputError(f"the model returns '{key}' as {array.dtype}; it must be float64.")
    return array.ravel().astype(float)
