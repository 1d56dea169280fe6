"""Foosa, the krill–predator–fishery model of Watters et al. (2013), also known as KPFM2."""

from krillfit.models.foosa.assembly import build

__all__ = ["build"]
