"""Fit a model's observables to what a fit observes: joined areas, means, and optional ones."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.labels import ALL_AREAS, Trajectories
from krillfit.core.model import Model
from krillfit.core.names import Vocabulary, fold


def as_observed(model: Model, pairs: Collection[tuple[str, str]], named: Sequence[str]) -> Model:
    """`pairs` are each observation's group and area as typed, and `named` any other groups."""
    places = list(dict.fromkeys(place for _, place in pairs))
    model = _with_joined_areas(_with_area_named(model, places), places)
    labels = Trajectories(model)
    groups = Vocabulary(labels.observables)
    mentioned = {groups.find(text) for text in (*named, *(group for group, _ in pairs))}
    kept = {
        name: each
        for name, each in model.observables.items()
        if name in mentioned or each.share_of in mentioned - {None} or not each.optional
    }
    means: dict[str, dict[str, list[bool]]] = {}
    for group, text in pairs:
        name, place = groups.find(group) or "", labels.find_place(text)
        if name in kept and kept[name].weights and place and place not in kept[name].areas:
            own = kept[name].areas
            region = own if place == ALL_AREAS else model.regions.get(place, ())
            inside = [area in region for area in own]
            if sum(inside) > 1:
                means.setdefault(name, {})[place] = inside
    if len(kept) == len(model.observables) and not means:
        return model
    dropped = model.observables.keys() - kept.keys() - model.populations.keys()

    def dynamics(p: Any, data: Mapping[str, Any]) -> Any:
        output = model.dynamics(p, data)
        added = {
            name: _with_means(output[name], output[kept[name].weights or ""], list(rows.values()))
            for name, rows in means.items()
        }
        return {key: value for key, value in output.items() if key not in dropped} | added

    observables = {
        name: dataclasses.replace(each, areas=[*each.areas, *means.get(name, ())])
        for name, each in kept.items()
    }
    units = {name: unit for name, unit in model.units.items() if name not in dropped}
    return dataclasses.replace(model, dynamics=dynamics, observables=observables, units=units)


def _with_area_named(model: Model, texts: Sequence[str]) -> Model:
    """A model's only area, if it has no name, takes the one that the observations give it."""
    labels = Trajectories(model)
    names = {fold(text): text.strip() for text in reversed(texts) if not labels.find_place(text)}
    if labels.all_areas != [ALL_AREAS] or len(names) != 1 or "" in names:
        return model
    areas = list(names.values())
    return dataclasses.replace(
        model,
        populations=dict.fromkeys(model.populations, areas),
        observables={k: dataclasses.replace(v, areas=areas) for k, v in model.observables.items()},
    )


def _with_means(values: Any, weights: Any, members: list[list[bool]]) -> Any:
    weights = jnp.broadcast_to(jnp.reshape(weights, (len(values), -1)), values.shape)
    inside = np.array(members, float)
    return jnp.vstack([values, (inside @ (weights * values)) / (inside @ weights)])


def _with_joined_areas(model: Model, texts: Sequence[str]) -> Model:
    """`A+B` becomes a region. One with an unknown part is left for its row to be refused."""
    labels, regions, aliases = Trajectories(model), dict(model.regions), dict(model.area_aliases)
    for text in texts:
        parts = [labels.find_place(part) or "" for part in text.split("+")]
        if labels.find_place(text) or not all(parts) or ALL_AREAS in parts:
            continue
        areas = [area for part in parts for area in model.regions.get(part, [part])]
        if len(set(areas)) < len(areas):
            raise InputError(f"the observed area {text} names one place twice.")
        known = (name for name, own in regions.items() if "+" in name and {*own} == {*areas})
        aliases[text] = name = next(known, "+".join(parts))
        regions[name] = areas
    return dataclasses.replace(model, regions=regions, area_aliases=aliases)
