"""SMOM's parameters, with the values of Plagányi and Butterworth (2008)."""

import math
from typing import Any

from krillfit.core.model import Parameter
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
    groups = geography.groups
    stocks = dict.fromkeys(population.stock for population in geography.populations)
    # Dynamic krill collapses everywhere under the higher of the paper's two fish curves.
    fish_steepness = 0.74 if krill == "prescribed" else 0.47
    survival: dict[str, Any] = {
        "bounds": (0.01, 0.999),
        "domain": _POSITIVE_SHARE,
        "unit": "per year",
    }
    return [
        *(
            _fixed(f"h[{g}]", fish_steepness, (0.01, 0.99), _POSITIVE_SHARE, "assumed")
            if g == "fish"
            else _fixed(f"h[{g}]", 0.5, (0.01, 0.99), _POSITIVE_SHARE, "assumed", free=True)
            for g in groups
        ),
        *(_initial_number(population, geography) for population in geography.populations),
        *(
            _fixed(
                f"depletion[{s}]",
                _WHALE_DEPLETION if s == "whales" else None,
                (0.001, 0.999),
                _SHARE,
            )
            for s in stocks
        ),
        *(
            _fixed(
                f"R[{s}]",
                _GROWTH_1970.get(s, 0.0),
                (-0.2, 0.3),
                (-0.9, 10),
                "reconstructed",
                unit="per year",
            )
            for s in stocks
        ),
        *(_fixed(f"S[{g}]", _ADULT_SURVIVAL[g], **survival) for g in groups),
        *(_fixed(f"S_summer[{g}]", None, **survival) for g in groups),
        *(_fixed(f"S_winter[{g}]", None, **survival) for g in groups),
        *(_fixed(f"Sjuv[{g}]", _JUVENILE_SURVIVAL[g], **survival) for g in groups),
        *(
            _fixed(f"P[{g}]", _OFFSPRING[g], (0.01, 10), _POSITIVE, unit="offspring")
            for g in groups
        ),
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
    elif group == "whales":
        names.append("N1970[whales]")
    is_fish, is_default = group == "fish", group == "whales" and number == WHALES_1970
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
    ]
    if krill == "transport":
        parameters.append(_fixed("phi", 0.1, (0, 1), (0, 100), "assumed"))
    return parameters
