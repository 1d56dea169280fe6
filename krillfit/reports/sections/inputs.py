"""The last sections of every report: its methods and its inputs."""

from collections.abc import Iterator

import pandas as pd

from krillfit.core.result import Result
from krillfit.reports import (
    sheets,
)
from krillfit.reports.blocks import Block, Section, ShownTable, folded
from krillfit.reports.methods import methods
from krillfit.reports.sheets import sheet

_STATUSES = ("published", "reconstructed", "assumed", "not stated")


def sections(result: Result) -> Iterator[Section]:
    yield Section("Methods", methods(result))
    record = result.record
    blocks: list[Block] = []
    if record["inputs"]:
        inputs = pd.DataFrame(record["inputs"]).sort_values(
            "status", key=lambda s: s.map(_STATUSES.index), kind="stable"
        )
        columns = {"status": "Status", "file": "File", "source": "Source", "caveat": "Caveat"}
        blocks.append(ShownTable("The inputs, and where they come from", sheet(inputs, columns)))
    if "parameters" in result.tables:
        table = result.tables["parameters"]
        unused = table.name.str.startswith("extra_sigma[") & (table.value == 0)
        table = table[~unused]
        blocks.append(
            folded("All parameters, with their bounds and sources", sheets.parameters_sheet(table))
        )
    settings = ", ".join(f"{name} = {value}" for name, value in record["settings"].items())
    if record["kind"] == "projection" and record["sources"]:
        sources = record["sources"]
        blocks.append(
            "The fits that were projected: "
            + ", ".join(f"{name} ({id})" for name, id in sources.items())
            + "."
        )
    yield Section("Inputs", [*blocks, f"Settings: {settings}."] if settings else blocks)
