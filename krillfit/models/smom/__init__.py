"""SMOM, the Spatial Multi-species Operating Model of Plagányi and Butterworth (2008)."""

from krillfit.models.smom.assembly import build
from krillfit.models.smom.study import TRIALS, study

__all__ = ["TRIALS", "build", "study"]
