"""Trials of catch rules, for any model. Nothing here touches a file."""
