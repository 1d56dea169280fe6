"""The public functions. Each command is a thin call of one of them.

`fit` is the name of a shipped fit, the path of a TOML file or of a model's .py file, or a `Model`.
With `out`, a function also writes a results folder there, report included.
Bad input raises `InputError`.
"""

from krillfit.api.conditioning import diagnose, fit, profile, reference_set, sample, simulate
from krillfit.api.results import (
    compare,
    export,
    init,
    list_fits,
    list_parameters,
    load,
    project,
    read_admb,
    report,
    save,
)

__all__ = [
    "compare",
    "diagnose",
    "export",
    "fit",
    "init",
    "list_fits",
    "list_parameters",
    "load",
    "profile",
    "project",
    "read_admb",
    "reference_set",
    "report",
    "sample",
    "save",
    "simulate",
]
