"""Fitting and profiling, for any model. Nothing here touches a file."""
