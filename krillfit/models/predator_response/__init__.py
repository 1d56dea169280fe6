"""The krill–predator models of Butterworth and Thomson (1995)."""

from krillfit.models.predator_response.assembly import TRIALS, study

__all__ = ["TRIALS", "study"]
