"""What monitoring sees of SMOM: pups, nests, chicks, and the density and biomass of krill."""

from collections.abc import Mapping
from typing import Any

import jax

from krillfit.core.model import Observable
from krillfit.models.smom.geography import Geography

_GRAMS_A_TONNE = 1e6
_UNITS = {
    "pups": "pups",
    "nests": "nests",
    "chicks": "per nest",
    "summer": "g/m²",
    "winter": "g/m²",
    "surveyed": "tonnes",
}


def declare(geography: Geography, krill: str) -> dict[str, Observable]:
    found = {
        f"krill_{half}": Observable(geography.areas, of="krill", weights="area_m2", optional=True)
        for half in ("summer", "winter")
    }
    if krill != "prescribed":
        found["krill_surveyed"] = _count("krill", geography.areas)
    for group in geography.groups:
        areas, nests = [p.area for p in geography.members(group)], f"{group}_nests"
        if geography.kind(group) == "seals":
            found[f"{group}_pups"] = _count(group, areas)
        if geography.kind(group) == "penguins":
            found[nests] = _count(group, areas)
            found[f"{group}_chicks"] = Observable(areas, of=group, weights=nests, optional=True)
    return found


def _count(group: str, areas: list[str]) -> Observable:
    return Observable(areas, of=group, additive=True, optional=True)


def units(observables: Mapping[str, Observable]) -> dict[str, str]:
    return {name: _UNITS[name.rpartition("_")[2]] for name in observables}


def observe(
    p: Mapping[str, Any],
    data: Mapping[str, Any],
    numbers: jax.Array,
    success: jax.Array,
    summer_krill: jax.Array,
    winter_krill: jax.Array,
) -> dict[str, jax.Array]:
    """In one year. Krill is that at the start of each half, and pups are births."""
    offspring = p["P"][data["places"]["P"]] * success
    seen = {
        "krill_summer": summer_krill * _GRAMS_A_TONNE / data["area_m2"],
        "krill_winter": winter_krill * _GRAMS_A_TONNE / data["area_m2"],
    }
    for (group, span), kind in zip(data["groups"], data["kinds"], strict=True):
        own = slice(*span)
        if kind == "seals":
            seen[f"{group}_pups"] = data["female_share"] * numbers[own] * offspring[own]
        if kind == "penguins":
            seen |= {f"{group}_nests": p["q"] * numbers[own], f"{group}_chicks": offspring[own]}
    return seen
