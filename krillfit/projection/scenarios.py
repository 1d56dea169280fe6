"""Which strategies a projection runs, and at which levels."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from krillfit.core import registry, rules
from krillfit.core.errors import InputError, unknown
from krillfit.core.names import Vocabulary
from krillfit.core.rules import Rule
from krillfit.core.study import Request, Scenario, Study
from krillfit.projection.management import Fishery, Plan, whole_plan

USUAL_INTERVAL = 5  # years between reassessments
_LADDER_TRIALS = 1000


@dataclass(frozen=True)
class Strategy:
    """A way of fishing, at any level. One from a file may have a `total` of its own."""

    name: str
    allocation: str
    rule: Rule
    plan: Plan
    total: float | None = None
    status: str = ""  # of its figures: published, reconstructed or assumed
    source: str = ""
    caveat: str = ""
    remark: str = ""


def known_rules(study: Study) -> dict[str, Rule]:
    return registry.catch_rules() | dict(study.rules)


def asks_for_reassessment(named: Sequence[str | Rule]) -> bool:
    reassess = Vocabulary(["reassess"])
    return any(isinstance(rule, str) and reassess.find(rule) for rule in named)


def refuse_unused_options(request: Request, study: Study, name: str) -> None:
    if study.has_own_scenarios:
        options = ("catch", "gamma", "allocation", "rule", "strategies", "risk", "decision_rule")
        unused = [option for option in options if option not in study.takes]
        request.refuse(name, **dict.fromkeys(unused, "its study is fixed"))
    if request.catches:
        request.refuse("A projection with --catch", gamma="each gives the size of the catch")
    if request.decision_rule:
        request.refuse("The decision rule", gamma="it finds gamma for itself")
    if request.strategies:
        remedy = "each strategy in the file has its own"
        request.refuse(
            "A projection with --strategies", gamma=remedy, allocation=remedy, rule=remedy
        )


def from_options(request: Request, study: Study, fishery: Fishery, interval: int) -> list[Strategy]:
    """Each chosen allocation under each chosen rule. `interval` is that of reassessment, or 0."""
    if study.usual and not (request.allocations or request.rules):
        named, pairs = known_rules(study), list(study.usual[: 1 if request.decision_rule else None])
    else:
        allocations = [
            _allocation(text, study, fishery)
            for text in request.allocations or fishery.allocations[:1]
        ]
        named = request.chosen_rules(known_rules(study))
        pairs = [(allocation, rule) for rule in named for allocation in dict.fromkeys(allocations)]

    # The setting `reassess` alone turns the fixed rule into one that reassesses.
    rule_names = {rule for _, rule in pairs}
    if interval and "reassess" not in rule_names:
        if "fixed" not in rule_names:
            raise InputError("reassess is a rule of its own, so add --rule reassess beside yours.")
        named["fixed"] = rules.reassess

    strategies = []
    for allocation, rule in pairs:
        if allocation in study.undivided and named[rule] is rules.reassess:
            raise InputError(
                f"the {allocation} allocation has no shares to reassess. Choose another."
            )
        name = allocation if rule == "fixed" else f"{allocation}, {rule}"
        plan = whole_plan(fishery)._replace(is_divided=allocation not in study.undivided)
        strategies.append(Strategy(name, allocation, named[rule], plan))
    return strategies


def _allocation(text: str, study: Study, fishery: Fishery) -> str:
    name = Vocabulary(fishery.allocations, study.aliases).find(text)
    if name is None:
        raise InputError(unknown("allocation", text, fishery.allocations))
    return name


def at_levels(request: Request, study: Study, strategy: Strategy, interval: int) -> list[Scenario]:
    """A scenario for each level of one strategy, in rising order."""
    rule = strategy.rule
    controls = {"reassess": interval if rule is rules.reassess else 0}
    if study.reassesses_itself and not request.strategies:
        controls["reassess_within"] = controls["reassess"]
        rule = rules.fixed if rule is rules.reassess else rule

    most_trials = _levels(request, study, strategy)
    main_level = next(iter(most_trials))
    return [
        Scenario(
            strategy.name,
            level,
            rule,
            is_rate=not (request.catches or request.strategies),
            allocation=strategy.allocation,
            controls=controls,
            is_main=level == main_level,
            most_trials=most_trials[level],
        )
        for level in sorted(most_trials)
    ]


def _levels(request: Request, study: Study, strategy: Strategy) -> Mapping[float, float]:
    """The most trials at each level. The main level is first."""
    if request.strategies:
        given = request.catches or ([] if strategy.total is None else [strategy.total])
    else:
        given = request.catches or request.gammas or study.gammas
    if not given:
        more = f", or give '{strategy.name}' a total" if request.strategies else ""
        raise InputError(f"give the yearly catch in tonnes, as in --catch 620000{more}.")
    if request.is_search and not given[0]:
        raise InputError("the search starts from the first catch given, which cannot be zero.")

    levels = dict.fromkeys(given, math.inf)
    if len(given) == 1 and not (request.strategies or request.is_search):
        for multiple in study.ladder:
            levels.setdefault(given[0] * multiple, _LADDER_TRIALS)
    return levels


def checked(scenarios: Sequence[Scenario], study: Study, fishery: Fishery) -> list[Scenario]:
    """A study's own scenarios, each with its allocation named, and with some that are main."""
    if not scenarios or not all(isinstance(each, Scenario) for each in scenarios):
        raise InputError("each case of a study needs a list of krillfit.Scenario.")
    has_main = any(scenario.is_main for scenario in scenarios)
    firsts = {scenario.strategy: scenario for scenario in reversed(scenarios)}
    return [
        dataclasses.replace(
            scenario,
            allocation=_allocation(scenario.allocation or fishery.allocations[0], study, fishery),
            is_main=scenario.is_main if has_main else scenario is firsts[scenario.strategy],
        )
        for scenario in scenarios
    ]
