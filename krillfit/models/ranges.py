"""How fast krill's predators can believably multiply."""

from krillfit.core.model import Plausible

_FASTEST = {
    "penguins": (1.15, "assumed"),
    "seals": (1.21, "assumed"),
    "whales": (1.118, "Zerbini et al. 2010 for humpbacks; assumed for other whales"),
}


def growth(group: str, kind: str) -> Plausible:
    most, source = _FASTEST[kind]
    return Plausible(group, upper=most, per="previous year", source=source)
