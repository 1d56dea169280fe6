"""Read the file given as --params: values for a simulation, or starts for a fit."""

import math
from pathlib import Path

from krillfit.errors import InputError
from krillfit.inference.parameters import check_parameter
from krillfit.io.config import ParameterEntry, TableSource
from krillfit.io.overrides import ParameterEditor
from krillfit.io.tables import Table
from krillfit.io.text import read_bytes
from krillfit.wording import listing


def read_set(path: Path, row: int | None) -> Table:
    """The rows of one parameter set. `row` picks among several, counting from 1."""
    if path.is_dir():
        members = path / "member_parameters.csv"
        path = members if members.exists() else path / "parameters.csv"
    table = Table(read_bytes(path), str(path), TableSource(file=str(path)), ["name", "value"])
    if len(table) == 0:
        raise InputError(f"{path} holds no values.")
    labels = table.texts("member") if "member" in table else ["1"] * len(table)
    sets = list(dict.fromkeys(labels))
    if row is None and len(sets) > 1:
        raise InputError(f"{path} holds {len(sets)} parameter sets. Pick one with --row.")
    if row is not None and str(row) not in sets:
        raise InputError(f"{path} has no set {row}. Its sets are {listing(sets)}.")
    table.select([row is None or label == str(row) for label in labels])
    return table


def apply_set(table: Table, editor: ParameterEditor, *, fix: bool) -> list[str]:
    """Start the free parameters at the table's values or, if `fix`, set every one that it lists."""
    names, unused = [], []
    values = table.numbers("value", optional=True)
    by_name = dict(zip(table.texts("name"), values, strict=True))
    for i, (text, value) in enumerate(zip(table.texts("name"), values, strict=True)):
        try:
            name = editor.find_one(text)
            names.append(name)
            parameter = editor[name]
            is_follower = parameter.tie is not None and by_name.get(parameter.tie) == value
            if math.isnan(value) or name in editor.protected or is_follower:
                continue
            if fix or (parameter.free and parameter.tie is None):
                editor.edit(
                    name, ParameterEntry(value=value) if fix else ParameterEntry(start=value)
                )
                check_parameter(editor[name])
            elif parameter.tie is None and value != parameter.start:
                unused.append(name)
        except InputError as error:
            raise table.error(i, str(error)) from None
    table.require_unique(names, "parameter")

    given = {name for name, value in zip(names, values, strict=True) if not math.isnan(value)}
    absent = [p.name for p in editor.parameters if p.free and p.tie is None and p.name not in given]
    if absent and fix:
        table.note(f"has no value for {listing(absent)}, so the fit's own starts were used")
    if unused:
        table.note(
            f"a fit takes only starts from it, so not its {listing(unused)}; fix those with --set"
        )
    return table.notes
