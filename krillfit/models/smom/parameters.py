"""SMOM's parameters, with the values of Plagányi and Butterworth (2008)."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from krillfit.core.model import Parameter, Plausible
from krillfit.models import ranges
from krillfit.models.smom.geography import WHALES_1970, Geography, Population

FIRST_BREEDING = {"penguins": 3, "seals": 4, "fish": 3, "whales": 5}
_OFFSPRING = {"penguins": 0.91, "seals": 0.88, "fish": 3.0, "whales": 0.5}
_ADULT_SURVIVAL = {"penguins": 0.88, "seals": 0.92, "fish": 0.72, "whales": 0.98}
_JUVENILE_SURVIVAL = {"penguins": 0.8, "seals": 0.8, "fish": 0.6, "whales": 0.8}
_GROWTH_1970 = {
    "penguins,south": 0.075,
    "seals,south": 0.145,
    "seals,north": 0.117,
    "whales": 0.056,
}
_WHALE_DEPLETION = 0.2

_TINY = 1e-6
_SHARE = (0.0, 1.0)
_POSITIVE_SHARE = (_TINY, 1.0)
_POSITIVE = (_TINY, math.inf)


def _fixed(
    name: str,
    value: float | None,
    bounds: tuple[float, float],
    domain: tuple[float, float],
    source: str = "published",
    **more: Any,
) -> Parameter:
    """A parameter that is fixed by default. Its bounds apply if the user frees it."""
    more.setdefault("free", False)
    return Parameter(name, value, *bounds, domain=domain, source=source, **more)


def declare(geography: Geography, krill: str) -> list[Parameter]:
    # Dynamic krill collapses everywhere under the higher of the paper's two fish curves.
    fish_steepness = 0.74 if krill == "prescribed" else 0.47
    survival: dict[str, Any] = {
        "bounds": (0.01, 0.999),
        "domain": _POSITIVE_SHARE,
        "unit": "per year",
    }

    def each(
        rate: str,
        usual: Callable[[Population], float | None],
        source: str = "published",
        **more: Any,
    ) -> Iterator[Parameter]:
        """One parameter for each label. Survival by season has the labels of S."""
        column = rate.partition("_")[0]
        for label, p in dict(
            zip(geography.labels(column), geography.populations, strict=True)
        ).items():
            given = geography.given(rate, p, None)
            origin = (
                "table"
                if given is not None
                else "assumed"
                if p.group in geography.likes
                else source
            )
            is_free = rate == "h" and geography.kind(p.group) != "fish"
            value = usual(p) if given is None else given
            yield _fixed(f"{rate}[{label}]", value, source=origin, free=is_free, **more)

    def by_kind(
        values: Mapping[str, float], otherwise: float | None = None
    ) -> Callable[[Population], float | None]:
        return lambda p: values.get(geography.kind(p.group), otherwise)

    return [
        *each(
            "h",
            by_kind({"fish": fish_steepness}, 0.5),
            "assumed",
            bounds=(0.01, 0.99),
            domain=_POSITIVE_SHARE,
        ),
        *(_initial_number(population, geography) for population in geography.populations),
        *each(
            "depletion", by_kind({"whales": _WHALE_DEPLETION}), bounds=(0.001, 0.999), domain=_SHARE
        ),
        *each(
            "R",
            lambda p: _GROWTH_1970.get(p.stock, 0.0),
            "reconstructed",
            bounds=(-0.2, 0.3),
            domain=(-0.9, 10),
            unit="per year",
        ),
        *each("S", by_kind(_ADULT_SURVIVAL), **survival),
        *each("S_summer", by_kind({}), **survival),
        *each("S_winter", by_kind({}), **survival),
        *each("Sjuv", by_kind(_JUVENILE_SURVIVAL), **survival),
        *each("P", by_kind(_OFFSPRING), bounds=(0.01, 10), domain=_POSITIVE, unit="offspring"),
        _fixed("q", 0.5, (0.01, 1), _POSITIVE_SHARE),
        _fixed("c", 0.5, (0.1, 1), (0.01, 10)),
        _fixed("fish_mass", 0.11, (0.01, 1), _POSITIVE, unit="kg"),
        *_krill_parameters(krill),
    ]


def _initial_number(population: Population, geography: Geography) -> Parameter:
    group, area, number = population.group, population.area, population.number
    labels = [area, *(alias for alias, code in geography.aliases.items() if code == area)]
    names = [f"N1970[{group},{label}]" for label in labels]
    if group == "fish":
        names = [f"N1970[{label}]" for label in labels] + names
    elif not population.region:
        names.append(f"N1970[{group}]")
    is_fish = group == "fish" and not population.is_listed
    is_default = group == "whales" and number == WHALES_1970
    return _fixed(
        names[0],
        2 * number if is_fish else number,
        (number * math.exp(-3), number * math.exp(4)),
        _POSITIVE,
        "assumed" if is_fish else "published" if is_default else "table",
        free=is_fish,
        scale="log",
        unit=group,
        aliases=tuple(names[1:]),
    )


def _krill_parameters(krill: str) -> list[Parameter]:
    if krill == "prescribed":
        return [_fixed("krill_step", 0.5, (0.01, 1), (_TINY, 100), "assumed")]
    parameters = [
        _fixed("r", 0.4, (0.05, 2), (_TINY, 10), unit="per year"),
        _fixed("r_step", 0.5, (0.05, 1), (0, 10), "assumed"),
        _fixed("krill_mass", 0.46, (0.1, 2), _POSITIVE, unit="g"),
        _fixed("Em", 0.0, (0, 1), (0, 2), "assumed", unit="per year"),
        _fixed("krill_scale", 1.0, (0.2, 5), _POSITIVE, "assumed", scale="log"),
        _fixed("catchability", 1.0, (0.2, 5), _POSITIVE, "assumed", scale="log"),
    ]
    if krill == "transport":
        parameters.append(_fixed("phi", 0.1, (0, 1), (0, 100), "assumed"))
    return parameters


def plausible(geography: Geography) -> list[Plausible]:
    kinds = {group: geography.kind(group) for group in geography.groups}
    return [
        Plausible("krill", upper=3, per="start"),
        *(Plausible(group, upper=100, per="start") for group in kinds),
        *(ranges.growth(group, kind) for group, kind in kinds.items() if kind != "fish"),
    ]
