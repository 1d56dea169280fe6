"""SMOM, the Spatial Multi-species Operating Model of Plagányi and Butterworth (2008)."""

from krillfit.models.smom.assembly import build

__all__ = ["build"]
