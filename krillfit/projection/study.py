"""What a projection is asked to do, and what a model makes of that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from krillfit.core.errors import InputError, unknown
from krillfit.core.measures import UNFISHED_STRATEGY
from krillfit.core.model import Flags, Floats, Model
from krillfit.core.names import Vocabulary
from krillfit.projection.management import Fishery, Plan
from krillfit.projection.rules import Rule, fixed
from krillfit.projection.tally import Layout, Tally
from krillfit.projection.trial import World

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Strategy:
    """A way of fishing, with its own total if it has one."""

    name: str
    allocation: str
    rule: Rule
    plan: Plan
    total: float | None = None
    status: str = ""  # of its figures
    source: str = ""
    caveat: str = ""


class StrategyList(Protocol):
    @property
    def rules(self) -> Sequence[str | Rule]: ...

    def resolved(self, fishery: Fishery) -> list[Strategy]: ...


@dataclass(frozen=True)
class Request:
    """The user's choices. Whatever is empty or None is left to the model."""

    catches: Sequence[float] = ()  # tonnes
    gammas: Sequence[float] = ()
    allocations: Sequence[str] = ()
    rules: Sequence[str | Rule] = ()
    years: int | None = None
    strategies: StrategyList | None = None
    risk: float | None = None  # that the largest catch must meet

    def refuse(self, model: str, **remedies: str) -> None:
        """Refuse each option named, if it was given."""
        given = {
            "catch": self.catches,
            "gamma": self.gammas,
            "allocation": self.allocations,
            "rule": self.rules,
            "years": self.years,
            "strategies": self.strategies,
            "risk": self.risk,
        }
        for option, remedy in remedies.items():
            if given[option]:
                raise InputError(f"{model} takes no --{option}: {remedy}.")

    def chosen_rules(self, shipped: Mapping[str, Rule]) -> dict[str, Rule]:
        """By name. The default is the first of the model's own."""
        rules: dict[str, Rule] = {}
        for rule in self.rules or [next(iter(shipped))]:
            if not isinstance(rule, str):
                name = getattr(rule, "__name__", "rule")
                rules[name + (f" {len(rules) + 1}" if name in (*rules, *shipped) else "")] = rule
            elif found := Vocabulary(shipped).find(rule):
                rules[found] = shipped[found]
            else:
                raise InputError(
                    unknown("rule", rule, shipped) + " Or give the path of a .py file."
                )
        return rules


@dataclass(frozen=True)
class Conditioned:
    """A model with one set of values."""

    model: Model
    places: Mapping[str, Any]  # of each parameter among `values`, and of all `h[...]` under `h`
    values: Floats
    # Its random effects and the model's output. They are drawn and run only when asked for.
    run: Callable[[], tuple[Mapping[str, Floats], Mapping[str, Any]]]
    number: int = 1  # of its member or draw
    is_foreign: bool = False


@dataclass(frozen=True)
class Source:
    """Conditioned parameter sets: a fit, the members of a set, or draws."""

    name: str
    models: Mapping[int, Conditioned]
    sets: Sequence[int]  # the key that each trial takes, recycled
    is_one_set: bool


@dataclass(frozen=True)
class Scenario:
    """One way of fishing, at one level. The model reads `level` and `controls` from its data."""

    strategy: str
    level: float
    rule: Rule
    controls: Mapping[str, Any] = field(default_factory=dict)
    is_main: bool = False  # whether its trajectories are kept
    most_trials: float = float("inf")


UNFISHED = Scenario(UNFISHED_STRATEGY, 0.0, fixed, is_main=True)


@dataclass(frozen=True)
class Start:
    """One parameter set, at the end of its past."""

    world: World
    layout: Layout
    data: Mapping[str, Any]
    krill_before: Floats  # each krill population's level before fishing
    collapsed: Flags
    number: int = 1  # of its member or draw


@dataclass(frozen=True)
class Case:
    """Trials whose results are pooled. Each takes one of `starts`."""

    name: str
    starts: Mapping[int, Start]
    scenarios: Sequence[Scenario]
    sets: Sequence[int] = (1,)  # the key of each trial's start, recycled
    is_shared: bool = True  # whether there is only one parameter set to take
    stream: int = 0  # cases with the same stream share their random numbers

    @property
    def first(self) -> Start:
        return next(iter(self.starts.values()))

    def numbers(self, trials: int) -> list[int]:
        """Of the member or draw in each trial."""
        return [self.starts[self.sets[i % len(self.sets)]].number for i in range(trials)]


Conclude = Callable[[Mapping[str, Sequence[Tally]]], tuple[dict[str, "pd.DataFrame"], list[str]]]


@dataclass(frozen=True)
class Study:
    title: str
    cases: Sequence[Case]
    fishing_years: int
    recovery_years: int
    level_label: str
    catch_unit: str
    units: Mapping[str, str] = field(default_factory=dict)
    # The status of each input, and its source.
    inputs: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    omissions: Sequence[str] = ()  # what its risks leave out
    runaways: Mapping[str, float] = field(default_factory=dict)  # the most that a group multiplies
    is_averaged: bool = False  # whether the cases are also pooled, with equal weights
    # From each case's tallies, unfished first: the model's own tables and warnings.
    conclude: Conclude | None = None
