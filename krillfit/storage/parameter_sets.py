"""Read the file given as --params: values for a simulation, or starts for a fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from krillfit.core.errors import InputError
from krillfit.core.wording import listing
from krillfit.inference.evaluation.parameters import check_parameter
from krillfit.inputs.config import ParameterEntry, TableSource, Value
from krillfit.inputs.overrides import ParameterEditor
from krillfit.inputs.tables import Layout, Table
from krillfit.inputs.text import decode, read_bytes
from krillfit.storage import folder
from krillfit.storage.exports import admb, document, netcdf, stored

# An export of thousands of draws outgrows the limits on input tables.
_MOST_BYTES, _MOST_ROWS = 500_000_000, 5_000_000


class StoredValue(NamedTuple):
    name: str
    value: float
    where: str  # its row or line, if it has one


@dataclass(frozen=True)
class Chosen:
    """One parameter set. Only an export has the fields after `values`."""

    label: str
    values: Sequence[StoredValue]
    notes: Sequence[str] = ()
    fit: str = ""
    settings: Mapping[str, Value] = field(default_factory=dict)
    input_hashes: Mapping[str, str] = field(default_factory=dict)
    converged: bool = True


def read_set(path: Path, row: int | None) -> Chosen:
    """`row` picks among several sets, by their numbers from 1."""
    label = str(path)
    if path.is_dir():
        return _from_export(stored.gather(folder.read(path)), row, label)
    if path.suffix.lower() in (".par", ".pin"):
        return _from_admb(path, row)
    if path.suffix.lower() in (".r", ".psv", ".std", ".cor"):
        raise InputError(
            f"{path} cannot be read back. Use a csv, json or netcdf export, or ADMB's .par."
        )
    content = read_bytes(path, _MOST_BYTES)
    if content.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        return _from_export(netcdf.from_netcdf(content, label), row, label)
    if path.suffix.lower() == ".json" or content.lstrip().startswith(b"{"):
        return _from_export(document.from_json(decode(content, label), label), row, label)
    layout = Layout(["name", "value"], most_rows=_MOST_ROWS)
    return _from_table(Table(content, label, TableSource(file=label), layout), row)


def _pick(numbers: Sequence[str], row: int | None, label: str) -> str:
    sets = list(dict.fromkeys(numbers))
    if not sets:
        raise InputError(f"{label} holds no values.")
    if row is None and len(sets) > 1:
        raise InputError(f"{label} holds {len(sets)} parameter sets. Pick one with --row.")
    if row is not None and str(row) not in sets:
        raise InputError(f"{label} has no set {row}. Its sets are {listing(sets)}.")
    return sets[0] if row is None else str(row)


def _from_export(export: document.Export, row: int | None, label: str) -> Chosen:
    sets = {str(one.set): one for one in export.sets}
    one = sets[_pick(list(sets), row, label)]
    values = [
        StoredValue(entry.name, entry.value, "")
        for entry in one.values
        if entry.role not in document.OUTPUTS
    ]
    return Chosen(label, values, (), export.fit, one.settings, export.input_hashes, one.converged)


def _from_admb(path: Path, row: int | None) -> Chosen:
    """A .par has no room for settings, so krillfit writes those to a JSON file beside it."""
    _pick(["1"], row, str(path))
    values = [
        StoredValue(r.name, r.value, f", line {r.line}") for r in admb.read(path).itertuples()
    ]
    beside = path.with_suffix(".krillfit.json")
    about = read_set(beside, None) if beside.exists() else Chosen("", ())
    return replace(about, label=str(path), values=values)


def _from_table(table: Table, row: int | None) -> Chosen:
    column = next((name for name in ("set", "member") if name in table), None)
    numbers = table.texts(column) if column else ["1"] * len(table)
    chosen = _pick(numbers, row, table.label)
    table.select([number == chosen for number in numbers])
    roles, names = table.optional_texts("role"), table.texts("name")
    texts = table.texts("text") if "text" in table else [""] * len(table)

    def of_role(wanted: str) -> dict[str, str]:
        return {
            name: text
            for name, role, text in zip(names, roles, texts, strict=True)
            if role == wanted
        }

    about = Chosen(
        table.label,
        (),
        table.notes,
        table.optional_texts("fit")[0],
        of_role("setting"),
        of_role("input"),
        table.optional_texts("converged")[0].casefold() != "false",
    )
    table.select([role not in (*document.OUTPUTS, "setting", "input") for role in roles])
    given = zip(
        table.texts("name"), table.numbers("value", optional=True).tolist(), table.rows, strict=True
    )
    return replace(
        about, values=[StoredValue(name, value, f", row {number}") for name, value, number in given]
    )


def apply_set(chosen: Chosen, editor: ParameterEditor, *, fix: bool) -> list[str]:
    """Start the free parameters at the set's values or, if `fix`, set every one that it lists."""
    by_name: dict[str, StoredValue] = {}
    foreign = []
    for given in chosen.values:
        try:
            name = editor.find_one(given.name)
        except InputError as error:
            if not chosen.fit:
                raise InputError(f"{chosen.label}{given.where}: {error}") from None
            foreign.append(given.name)  # an export of another fit may have more parameters
            continue
        if name in by_name:
            raise InputError(
                f"{chosen.label}{given.where}: {name} is given already{by_name[name].where}."
            )
        by_name[name] = given
    if not by_name:
        raise InputError(f"{chosen.label} has none of this fit's parameters.")

    values = {name: given.value for name, given in by_name.items() if not math.isnan(given.value)}
    unused = []
    for name, value in values.items():
        parameter = editor[name]
        if name in editor.protected or (parameter.tie and values.get(parameter.tie) == value):
            continue
        if fix or (parameter.free and parameter.tie is None):
            try:
                if math.isinf(value):
                    raise InputError(f"{name} is infinite.")
                editor.edit(
                    name, ParameterEntry(value=value) if fix else ParameterEntry(start=value)
                )
                check_parameter(editor[name])
            except InputError as error:
                raise InputError(f"{chosen.label}{by_name[name].where}: {error}") from None
        elif parameter.tie is None and value != parameter.start:
            unused.append(name)

    absent = [p.name for p in editor.parameters if p.free and not p.tie and p.name not in values]
    notes = [
        (foreign, f"this fit has no {listing(foreign)}, so those values were left out"),
        (
            fix and absent,
            f"it has no value for {listing(absent)}, so the fit's own starts were used",
        ),
        (
            unused,
            f"a fit takes only starts from it, so not its {listing(unused)}; fix those with --set",
        ),
        (not chosen.converged, "it comes from a fit that did not converge"),
    ]
    return [*chosen.notes, *(f"{chosen.label}: {text}." for applies, text in notes if applies)]


def differences(chosen: Chosen, settings: Mapping[str, Value], hashes: set[str]) -> Iterator[str]:
    """How what made an export differs from the fit that now reads it."""
    changed = [
        f"{name} = {value}"
        for name, value in chosen.settings.items()
        if name in settings and str(settings[name]) != str(value)
    ]
    if changed:
        yield f"{chosen.label} was made with other settings: {listing(changed)}."
    own = {name: digest for name, digest in chosen.input_hashes.items() if name != "fit.toml"}
    if own and set(own.values()) != hashes:
        names = [name for name, digest in own.items() if digest not in hashes]
        how = f"its {listing(names)} is not among these" if names else "it had fewer files"
        yield f"{chosen.label} was made from other inputs: {how}."
