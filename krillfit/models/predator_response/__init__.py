"""The krill–predator models of Butterworth and Thomson (1995)."""

from krillfit.models.predator_response.assembly import study
from krillfit.models.predator_response.response import exhibits

__all__ = ["exhibits", "study"]
