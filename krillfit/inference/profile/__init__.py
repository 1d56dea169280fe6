"""Likelihood profiles: limits, curves and bands."""
