"""SMOM, the Spatial Multi-species Operating Model of Plagányi and Butterworth (2008)."""

from krillfit.models.smom.assembly import build
from krillfit.models.smom.study import TRIALS, study

PROJECTION_TABLES = ("sst",)  # the settings of a projection that are paths

__all__ = ["PROJECTION_TABLES", "TRIALS", "build", "study"]
