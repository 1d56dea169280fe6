"""The circumpolar model of Mori and Butterworth (2006): krill, whales and seals from 1780."""

from krillfit.models.mori_butterworth.assembly import build

# What a stored fit was made with, if it is from before the setting was.
EARLIER_SETTINGS = {"no_crash": False}

__all__ = ["EARLIER_SETTINGS", "build"]
