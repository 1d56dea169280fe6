"""Random effects, and the densities that come ready for them.

A density acts along the last axis of its effect. Each of its arguments is a number, the name of a
parameter or of another effect, or a function of `p`.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from krillfit.core.errors import InputError

Argument = float | str | Callable[[Mapping[str, Any]], Any]


def _read(argument: Argument, p: Mapping[str, Any]) -> Any:
    import jax.numpy as jnp  # which the command line's help should not wait for

    value = p[argument] if isinstance(argument, str) else argument
    return jnp.asarray(value(p) if callable(value) else value)


def _normal(values: Any, mean: Any, sd: Any) -> Any:
    import jax.numpy as jnp

    each = ((values - mean) / sd) ** 2 / 2 + jnp.log(sd) + math.log(2 * math.pi) / 2
    if each.shape != values.shape:
        raise InputError(
            f"a density of random effects has a mean or sd of the shape {each.shape} for values of "
            f"the shape {values.shape}, so it would count some of them several times."
        )
    return jnp.sum(each)


def _by_row(argument: Argument, p: Mapping[str, Any], values: Any) -> Any:
    """A vector with an entry for each row of the effect becomes a column."""
    given = _read(argument, p)
    return given[..., None] if given.ndim == values.ndim - 1 else given


def _first_and_later(argument: Argument, p: Mapping[str, Any], values: Any) -> tuple[Any, Any]:
    """An argument for a series' first value, and for its steps.

    It may have an entry for each value, or for each step. The first value takes the first entry.
    """
    given = _by_row(argument, p, values)
    if given.ndim == 0 or given.shape[-1] == 1:
        return given, given
    is_for_each_value = given.shape[-1] == values.shape[-1]
    return given[..., :1], given[..., 1:] if is_for_each_value else given


def _along_steps(gaps: Sequence[int], values: Any) -> Any:
    import numpy as np

    return np.reshape(gaps, (1,) * (values.ndim - 1) + (-1,))


@dataclass(frozen=True)
class Normal:
    """Independent effects; or one step of a `Markov` process."""

    mean: Argument
    sd: Argument

    def nll(self, p: Mapping[str, Any], values: Any) -> Any:
        return _normal(values, _by_row(self.mean, p, values), _by_row(self.sd, p, values))

    def step_nll(self, p: Mapping[str, Any], state: Any) -> Any:
        return _normal(state, _read(self.mean, p), _read(self.sd, p))

    def drawn(self, p: Mapping[str, Any], noise: Any) -> Any:
        return _read(self.mean, p) + _read(self.sd, p) * noise


@dataclass(frozen=True)
class MultivariateNormal:
    """Effects with this covariance along their last axis; or one step of a `Markov` process."""

    mean: Argument
    covariance: Argument

    def _root(self, p: Mapping[str, Any], values: Any) -> Any:
        import jax.numpy as jnp

        covariance = _read(self.covariance, p)
        if values.ndim == 0 or covariance.shape != (values.shape[-1],) * 2:
            raise InputError(
                f"a MultivariateNormal has a covariance of the shape {covariance.shape} for values "
                f"of the shape {values.shape}."
            )
        return jnp.linalg.cholesky(covariance)

    def nll(self, p: Mapping[str, Any], values: Any) -> Any:
        import jax.numpy as jnp
        from jax.scipy.linalg import solve_triangular

        root = self._root(p, values)
        departures = values - jnp.broadcast_to(_read(self.mean, p), values.shape)
        vectors = departures.reshape(-1, len(root))
        whitened = solve_triangular(root, vectors.T, lower=True)
        return _normal(whitened, 0, 1.0) + len(vectors) * jnp.sum(jnp.log(jnp.diag(root)))

    step_nll = nll

    def drawn(self, p: Mapping[str, Any], noise: Any) -> Any:
        return _read(self.mean, p) + noise @ self._root(p, noise).T


@dataclass(frozen=True)
class Markov:
    """A process that is written once. It gives the states' density, simulation and projection.

    Attributes:
        step: `step(p, data, x)` returns the `Normal` or `MultivariateNormal` of next year's state,
            given this year's `x`. An array in `data` with a row for each year, or for each but the
            last, holds only this year's row, and `data["year"]` is the year. In `p`, other effects
            over the same years and any parameter that varies have this year's value.
        first: The density of the first state. With none, a simulation starts from its estimate.
        catch: If the process is ln of fishing mortality, the name of the output that is the yearly
            catch. A projection scales the mortality to take each catch. Otherwise a projection
            gives `step` the catch as `data["catch"]`.
    """

    step: Callable[[Any, Mapping[str, Any], Any], Normal | MultivariateNormal]
    first: Normal | MultivariateNormal | None = None
    catch: str | None = None


@dataclass(frozen=True)
class RandomWalk:
    """Steps of `drift` and this `sd`. The first value is one step from zero, or follows `first`.

    Over years, `drift` and `sd` are for one year, so a gap of n years has n times the drift and the
    variance. With `per_step`, they are for each step, however long it is.
    """

    sd: Argument
    drift: Argument = 0
    first: Normal | None = None
    per_step: bool = False

    def nll(self, p: Mapping[str, Any], values: Any, gaps: Sequence[int] | None = None) -> Any:
        first_drift, drift = _first_and_later(self.drift, p, values)
        first_sd, sd = _first_and_later(self.sd, p, values)
        if gaps is not None and not self.per_step:
            years = _along_steps(gaps, values)
            drift, sd = drift * years, sd * years**0.5
        start = values[..., :1]
        first = self.first.nll(p, start) if self.first else _normal(start, first_drift, first_sd)
        return first + _normal(values[..., 1:] - values[..., :-1], drift, sd)


@dataclass(frozen=True)
class AR1:
    """A stationary series, in which `sd` is that of the effects and not of their innovations.

    Over years, values that are n years apart have the correlation rho to the power of n. With
    `per_step`, any two neighbours have the correlation rho.
    """

    mean: Argument
    sd: Argument
    rho: Argument
    per_step: bool = False

    def nll(self, p: Mapping[str, Any], values: Any, gaps: Sequence[int] | None = None) -> Any:
        first_sd, sd = _first_and_later(self.sd, p, values)
        _, rho = _first_and_later(self.rho, p, values)
        if gaps is not None and not self.per_step:
            # Whole powers are smooth where rho is zero or negative.
            years = _along_steps(gaps, values)
            rho = sum((years == gap) * rho**gap for gap in sorted(set(gaps)))
        departures = values - _by_row(self.mean, p, values)
        later = _normal(departures[..., 1:], rho * departures[..., :-1], sd * (1 - rho**2) ** 0.5)
        return _normal(departures[..., :1], 0, first_sd) + later


@dataclass(frozen=True)
class RandomEffect:
    """An array that a model reads as `p[name]`, and that a fit integrates out.

    `over` is its labels, or a tuple with the labels of each axis. `density` is a ready one, or the
    name of the model's term that is −ln of its density. If it is None, all terms are taken as that.
    """

    name: str
    over: Sequence[Any]
    density: Normal | MultivariateNormal | RandomWalk | AR1 | Markov | str | None = None
    start: float = 0

    @property
    def axes(self) -> list[list[str]]:
        is_flat = all(isinstance(each, str) or not hasattr(each, "__len__") for each in self.over)
        return [[str(label) for label in axis] for axis in ([self.over] if is_flat else self.over)]

    @property
    def has_ready_density(self) -> bool:
        return isinstance(self.density, Markov) or hasattr(self.density, "nll")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def gaps(self, years: Sequence[int]) -> list[int] | None:
        """The years between its values, if it is over the model's `years` and skips some."""
        try:
            labels = [float(label) for label in self.axes[-1]]
        except ValueError:
            return None
        gaps = [later - earlier for earlier, later in itertools.pairwise(labels)]
        are_years = all(label.is_integer() for label in labels) and any(
            years[0] <= label <= years[-1] for label in labels
        )
        if not are_years or min(gaps, default=1) < 1 or max(gaps, default=1) == 1:
            return None
        return [int(gap) for gap in gaps]
