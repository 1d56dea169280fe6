"""The design of a projection: what the user asks for, and what a model makes of that."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from krillfit.core.charts import Chart
from krillfit.core.errors import InputError, unknown
from krillfit.core.names import Vocabulary
from krillfit.core.rules import Rule, fixed

if TYPE_CHECKING:
    import jax
    import pandas as pd

    from krillfit.core.model import Floats, Model


@dataclass(frozen=True)
class Request:
    """The user's options. Whatever is empty or None is left to the study."""

    catches: Sequence[float] = ()  # tonnes
    gammas: Sequence[float] = ()
    allocations: Sequence[str] = ()
    rules: Sequence[str | Rule] = ()
    years: int | None = None
    strategies: Sequence[str] = ()  # the names of those in the user's file
    risk: float | None = None  # that the largest catch must meet
    sources: Sequence[str] = ()  # the names of the results that are projected
    risk_groups: Sequence[str] = ()  # whose risk limits the largest catch; all, if empty
    decision_rule: bool = False

    @property
    def is_search(self) -> bool:
        """Whether further levels are run, to find the one that meets a criterion."""
        return self.risk is not None or self.decision_rule

    def refuse(self, model: str, **remedies: str) -> None:
        """Refuse each option that is named, if it was given, with its remedy."""
        given = {
            "catch": self.catches,
            "gamma": self.gammas,
            "allocation": self.allocations,
            "rule": self.rules,
            "years": self.years,
            "strategies": self.strategies,
            "risk": self.risk,
            "decision_rule": self.decision_rule,
        }
        for option, remedy in remedies.items():
            if given[option]:
                raise InputError(f"{model} takes no --{option.replace('_', '-')}: {remedy}.")

    def chosen_rules(self, known: Mapping[str, Rule]) -> dict[str, Rule]:
        """The rules that were asked for, by name. The default is the first that is `known`."""
        chosen: dict[str, Rule] = {}
        for rule in self.rules or [next(iter(known))]:
            if isinstance(rule, str):
                name = Vocabulary(known).find(rule)
                if name is None:
                    problem = unknown("rule", rule, known)
                    raise InputError(f"{problem} Or give the path of a .py file.")
                chosen[name] = known[name]
            else:
                name = getattr(rule, "__name__", "rule")
                while name in chosen or name in known:
                    name = f"{name} {len(chosen) + 1}"
                chosen[name] = rule
        return chosen


@dataclass(frozen=True)
class Scenario:
    """One way of fishing, at one level.

    Attributes:
        strategy: Its name. Scenarios of one name are drawn as one curve against their levels.
        level: The total catch in the first year; or if `is_rate`, its share of the fished stock.
        rule: The catch rule that sets the limits of later years.
        allocation: The name of one of the future's `shares`. The default is the first.
        controls: Further numbers for the rule and the step to read.
        is_main: Whether its trajectories are kept. If no scenario is, each strategy's first is.
        most_trials: A limit to its number of trials.
    """

    strategy: str
    level: float
    rule: Rule = fixed
    _: KW_ONLY
    is_rate: bool = False
    allocation: str = ""
    controls: Mapping[str, float] = field(default_factory=dict)
    is_main: bool = False
    most_trials: float = math.inf


@dataclass(frozen=True)
class Case:
    """A model that is projected from its declared values, with no fit."""

    name: str
    model: Model
    scenarios: Sequence[Scenario] = ()  # in place of the study's


class Trial(NamedTuple):
    """One trial, as a study's `statistics` see it. Each array is years × areas."""

    populations: Mapping[str, jax.Array]  # at the start, and then at the end of each year
    catch: jax.Array
    indices: Mapping[str, jax.Array]
    data: Mapping[str, Any]


class Statistics(NamedTuple):
    """A study's `statistics` under one scenario. Each of `values` has a row for each trial."""

    case: str
    scenario: Scenario
    values: Mapping[str, Floats]


@dataclass(frozen=True)
class Exhibit:
    """A table for the report, under the headings that it has. A folded one opens on a click."""

    title: str
    table: pd.DataFrame
    caption: str = ""
    is_folded: bool = False


@dataclass(frozen=True)
class Conclusion:
    """What a study adds to the results.

    `tables` are stored as CSV files, by name. The report shows `exhibits` and draws `charts`.
    """

    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    exhibits: Sequence[Exhibit] = ()
    warnings: Sequence[str] = ()
    charts: Sequence[Chart] = ()


@dataclass(frozen=True)
class Study:
    """What a projection does, unless the user asks for something else.

    Attributes:
        title: The title of the report.
        trials: The usual number of trials.
        years: The usual number of years of fishing.
        recovery: The usual number of unfished years after those.
        catch_unit: The unit of the catch, if that is not the fished stock's own.
        level_label: The label of the axis of levels.
        tables: The projection's settings that are paths, for the future to read as tables.
        regions: The regions whose totals are scored, if not all of the model's.

        usual: The strategies to run if none is asked for, each as an allocation and a rule.
        rules: Catch rules that the user may name, beside those that every model has.
        aliases: Other names for the allocations.
        undivided: Allocations in which each area gets the whole total.
        gammas: The harvest rates to run if no level is asked for. The first is the main one.
        ladder: Multiples of a single `--catch` that are run too, to draw risk against catch.
        historical_needs: What the allocation `historical` lacks, if its weights are NaN.
        has_first_errors: Whether the first allocation rests on a survey with error.
        reassesses_itself: Whether the step does the work of the rule `reassess`. It then finds
            the interval in `controls["reassess_within"]`.

        scenarios: The study's own scenarios, in place of all those that options would make.
        cases: The models to project, for a study that needs no fit.
        takes: The options that those scenarios obey, such as "gamma". Others are refused.

        is_collapse_lasting: Whether a stock that collapsed and recovered is still not scored.
        statistics: A pure JAX function from one trial to a dict of the study's own measures.
        conclude: A function of those measures under all scenarios. In each case the unfished
            scenario is first.
        trials_at_once: The width of a block of trials. A small model is quicker with a wide one.

        inputs: The status of each of the study's inputs, with its source.
        warnings: Texts to show beside the results.
        omissions: What the risks leave out.
    """

    title: str = "Projection"
    _: KW_ONLY
    trials: int = 1000
    years: int = 30
    recovery: int = 0
    catch_unit: str = ""
    level_label: str = ""
    tables: Sequence[str] = ()
    regions: Mapping[str, Sequence[str]] | None = None

    usual: Sequence[tuple[str, str]] = ()
    rules: Mapping[str, Rule] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    undivided: Sequence[str] = ()
    gammas: Sequence[float] = ()
    ladder: Sequence[float] = ()
    historical_needs: str = "a catch for every area"
    has_first_errors: bool = False
    reassesses_itself: bool = False

    scenarios: Sequence[Scenario] = ()
    cases: Sequence[Case] = ()
    takes: Sequence[str] = ()

    is_collapse_lasting: bool = False
    statistics: Callable[[Trial], Mapping[str, jax.Array]] | None = None
    conclude: Callable[[Sequence[Statistics]], Conclusion] | None = None
    trials_at_once: int = 100

    inputs: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()
    omissions: Sequence[str] = ()

    @property
    def has_own_scenarios(self) -> bool:
        return bool(self.scenarios) or any(case.scenarios for case in self.cases)
