"""The fit's TOML, as a results folder keeps it."""

from krillfit.core.records import as_conditioned
from krillfit.core.result import Result
from krillfit.inputs.config import FitConfig, parse_config
from krillfit.inputs.text import decode

CONFIG_FILE = "fit.toml"


def stored_config(result: Result) -> FitConfig:
    as_conditioned(result.record)
    return parse_config(decode(result.inputs[CONFIG_FILE], CONFIG_FILE), CONFIG_FILE)
