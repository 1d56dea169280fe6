"""Observations, their error families and priors. Only this package knows about residuals."""
