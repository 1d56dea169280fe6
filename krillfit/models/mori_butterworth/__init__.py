"""The circumpolar model of Mori and Butterworth (2006): krill, whales and seals from 1780."""

from krillfit.models.mori_butterworth.assembly import build

__all__ = ["build"]
