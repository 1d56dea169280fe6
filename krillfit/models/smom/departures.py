"""What moves SMOM off its smooth course: random effects, and the seals' losses. All are optional.

Each cause has a parameter of its own, so that none is mistaken for a response to krill.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from krillfit.core.effects import Normal, RandomEffect
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Parameter
from krillfit.core.names import Vocabulary
from krillfit.models.smom.geography import EVERYWHERE, Geography

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

_LEOPARD_SEALS = 0.69  # of Cape Shirreff's pups each year from 2010 (Krause et al. 2022)


class Departures(NamedTuple):
    """Factors on one year's rates."""

    krill_seen: Any = 1.0  # by breeders and by local surveys, in each area
    recruits: Any = 1.0  # from the year's births
    survival: Any = 1.0  # of adults


@dataclass(frozen=True)
class Declared:
    parameters: list[Parameter] = field(default_factory=list)
    effects: list[RandomEffect] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)

    def sd(self, label: str, start: float = 0.3) -> str:
        name = f"sigma[{label}]"
        if all(parameter.name != name for parameter in self.parameters):
            self.parameters.append(
                Parameter(name, start, 0.01, 2, scale="log", unit="log sd", domain=(1e-6, math.inf))
            )
        return name


def declare(inputs: Inputs, geography: Geography, years: range) -> Declared:
    zones = list(dict.fromkeys(geography.zones))
    found = Declared(data={"zone": np.array([zones.index(zone) for zone in geography.zones])})
    first = inputs.setting("krill_noise_from", 0, least=0, most=years[-1])
    found.data["has_krill_noise"] = first > 0
    if first:
        noisy = range(max(first, years[0]), years[-1] + 1)
        density = Normal(0, found.sd("krill", 0.5))
        found.effects.append(RandomEffect("krill_dev", (zones, noisy), density))
    groups = _groups_in(inputs, "recruit_noise", geography)
    if groups:
        _recruit_noise(found, inputs, geography, years, groups)
    groups = _groups_in(inputs, "site_noise", geography)
    if groups:
        sites = [f"{p.group} {p.area}" if p.group in groups else "" for p in geography.populations]
        labels, found.data["site"] = _numbered(sites)
        found.effects.append(RandomEffect("site_dev", labels, Normal(0, found.sd("site"))))
    if inputs.setting("seal_losses", False):
        _seal_losses(found, inputs, geography, years)
    return found


def _groups_in(inputs: Inputs, setting: str, geography: Geography) -> list[str]:
    vocabulary, groups = Vocabulary(geography.groups), []
    for text in filter(None, re.split(r"\s*[,;+]\s*", inputs.setting(setting, "").strip())):
        group = vocabulary.find(text)
        if group is None:
            raise InputError(f"{setting}: " + unknown("group", text, geography.groups))
        groups.append(group)
    return groups


def _numbered(names: list[str]) -> tuple[list[str], np.ndarray]:
    """The distinct names, and each one's place among them. A blank gets −1."""
    labels = list(dict.fromkeys(filter(None, names)))
    return labels, np.array([labels.index(name) if name else -1 for name in names])


def _recruit_noise(
    found: Declared, inputs: Inputs, geography: Geography, years: range, groups: list[str]
) -> None:
    zone_of = dict(zip(geography.areas, geography.zones, strict=True))
    names = [
        f"{p.group} {zone_of.get(p.area, EVERYWHERE)}" if p.group in groups else ""
        for p in geography.populations
    ]
    stocks, found.data["recruit_stock"] = _numbered(names)
    found.data["recruit_sds"] = sds = tuple(found.sd(geography.kind(s.split()[0])) for s in stocks)
    found.data["block_years"] = length = inputs.setting("recruit_block", 5, least=1, most=100)
    density = Normal(0, lambda p: jnp.stack([p[name] for name in sds]))
    found.effects.append(RandomEffect("recruit_dev", (stocks, years[:-1:length]), density))


def _seal_losses(found: Declared, inputs: Inputs, geography: Geography, years: range) -> None:
    homes = [p.region if geography.kind(p.group) == "seals" else "" for p in geography.populations]
    regions, found.data["loss_region"] = _numbered(homes)
    if not regions:
        raise InputError("seal_losses is set, but the model has no seals.")
    first = inputs.setting("loss_start_year", 2002, least=years[0])
    full = inputs.setting("loss_full_year", 2010, least=first + 1)
    found.data["loss_ramp"] = np.clip((np.array(years) - first) / (full - first), 0, 1)
    for region in regions:
        found.parameters.append(Parameter(f"adult_loss[{region}]", 0.15, 0, 0.5, domain=(0, 0.99)))
    for region in regions:
        # That one beach's figure holds for all the south, and for none of the north, is assumed.
        value = _LEOPARD_SEALS * (region == "south")
        found.parameters.append(
            Parameter(
                f"pup_loss[{region}]", value, 0, 0.99, free=False, source="assumed", domain=(0, 1)
            )
        )


def _spread(values: Any, places: np.ndarray) -> Any:
    """To populations, where the place −1 gets zero."""
    return jnp.append(values, 0)[places]


def site_factors(p: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
    return jnp.exp(_spread(p["site_dev"], data["site"])) if "site" in data else 1.0


def past_drivers(p: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    """Each has a row for each year."""
    years, drivers = len(data["after_step"]), {}
    if "krill_dev" in p:
        drivers["krill"] = jnp.pad(p["krill_dev"].T, ((years - p["krill_dev"].shape[1], 0), (0, 0)))
    if "recruit_dev" in p:
        blocks = np.minimum(np.arange(years), years - 2) // data["block_years"]
        drivers["recruits"] = p["recruit_dev"].T[blocks]
    if "loss_ramp" in data:
        drivers["losses"] = data["loss_ramp"]
    return drivers


def departures(p: Mapping[str, Any], data: Mapping[str, Any], now: Mapping[str, Any]) -> Departures:
    """From one year's row of each driver."""
    seen, recruits, survival = Departures()
    if "krill" in now:
        seen = jnp.exp(now["krill"])[data["zone"]]
    if "recruits" in now:
        recruits = jnp.exp(_spread(now["recruits"], data["recruit_stock"]))
    if "losses" in now:
        recruits *= 1 - now["losses"] * _spread(p["pup_loss"], data["loss_region"])
        survival = 1 - now["losses"] * _spread(p["adult_loss"], data["loss_region"])
    return Departures(seen, recruits, survival)
