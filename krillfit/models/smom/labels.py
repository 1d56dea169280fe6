"""The words that figures show in place of SMOM's names."""

from collections.abc import Iterable

from krillfit.models.smom.geography import Geography

_PARAMETERS = {
    "h": "steepness h",
    "S": "adult survival",
    "Sjuv": "juvenile survival",
    "N1970": "number in 1970",
    "K": "krill capacity K",
    "Kstar": "predator capacity K*",
    "depletion": "depletion in 1970",
    "r": "krill growth r",
    "r_step": "step in krill growth",
    "phi": "transport φ",
    "krill_scale": "multiplier of 1970 krill",
    "adult_loss": "loss of adult survival",
    "sigma": "process error σ",
    "tau": "observation error τ",
    "krill_dev": "krill availability",
    "recruit_dev": "juvenile survival",
    "site_dev": "effect of the site on juvenile survival",
}
_KRILL = {
    "krill_summer": "krill in summer",
    "krill_winter": "krill in winter",
    "krill_surveyed": "surveyed krill",
}


def labels(geography: Geography, observables: Iterable[str]) -> dict[str, str]:
    fish = {f"N1970[{area}]": f"fish in 1970, {area}" for area in geography.areas}
    counts = {name: name.replace("s_", " ").replace("_", " ") for name in observables}  # seal pups
    return counts | _KRILL | _PARAMETERS | fish
