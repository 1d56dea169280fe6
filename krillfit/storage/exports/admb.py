"""The files of AD Model Builder 13: .par, .pin, .std, .cor and .psv."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.inputs.text import decode, read_bytes
from krillfit.storage.exports.document import OUTPUTS, Entry, ParameterSet

_HEADER = re.compile(r"#\s*Number of parameters\s*=\s*(\S+)\s+Objective function value\s*=\s*(\S+)")


def estimated(one: ParameterSet) -> list[Entry]:
    return [entry for entry in one.values if entry.role == "estimated"]


def to_pin(one: ParameterSet) -> bytes:
    """Every parameter that has a value, fixed ones too, in the model's order."""
    entries = [
        entry for entry in one.values if entry.role not in OUTPUTS and not math.isnan(entry.value)
    ]
    return "".join(
        f"# {' '.join(entry.name.split())}:\n{entry.value!r}\n" for entry in entries
    ).encode()


def to_par(one: ParameterSet, max_gradient: float) -> bytes:
    header = (
        f"# Number of parameters = {len(estimated(one))} Objective function value = {one.nll!r}  "
        f"Maximum gradient component = {max_gradient!r}\n"
    )
    return header.encode() + to_pin(one)


def _std_lines(one: ParameterSet, errors: Floats) -> list[str]:
    rows = enumerate(zip(estimated(one), errors.tolist(), strict=True), start=1)
    lines = [
        f"{i:6}   {'_'.join(entry.name.split())}  {entry.value!r} {error!r}"
        for i, (entry, error) in rows
    ]
    return [" index   name   value   std.dev", *lines]


def to_std(one: ParameterSet, errors: Floats) -> bytes:
    return ("\n".join(_std_lines(one, errors)) + "\n").encode()


def to_cor(one: ParameterSet, errors: Floats, correlations: Floats) -> bytes:
    """The determinant is that of the parameters that have a standard error, in their own units."""
    known = errors > 0
    log_determinant = (
        -np.linalg.slogdet(correlations[np.ix_(known, known)])[1] - 2 * np.log(errors[known]).sum()
    )
    header, *lines = _std_lines(one, errors)
    lines = [
        f"{line} {' '.join(map(repr, correlations[i, : i + 1].tolist()))}"
        for i, line in enumerate(lines)
    ]
    title = f" The logarithm of the determinant of the hessian = {float(log_determinant)!r}"
    return (
        "\n".join([title, header + "".join(f" {i + 1:7}" for i in range(len(lines))), *lines])
        + "\n"
    ).encode()


def to_psv(sets: Sequence[ParameterSet]) -> bytes:
    draws = np.array([[entry.value for entry in estimated(one)] for one in sets], float)
    return np.intc(draws.shape[1]).tobytes() + draws.tobytes()


def read(path: Path) -> pd.DataFrame:
    """A table from any of these files, by its suffix."""
    content, suffix = read_bytes(path), path.suffix.lower()
    if suffix == ".psv":
        return _read_psv(content, path)
    if suffix not in (".par", ".pin", ".std", ".cor"):
        raise InputError(f"{path} is not an ADMB .par, .pin, .std, .cor or .psv file.")
    lines = list(enumerate(decode(content, str(path)).splitlines(), start=1))
    return (
        _read_par(lines, path)
        if suffix in (".par", ".pin")
        else _read_std(lines, path, has_matrix=suffix == ".cor")
    )


def _numbers(tokens: Sequence[str], path: Path, line: int) -> list[float]:
    try:
        return [float(token) for token in tokens]
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}.") from None


def _subscripted(names: Sequence[str]) -> list[str]:
    """ADMB repeats the name of an array. Number its entries from 1, as in `log_q[3]`."""
    series = pd.Series(names, dtype=str)
    groups = series.groupby(series)
    return [
        name if size == 1 else f"{name}[{place + 1}]"
        for name, size, place in zip(
            series, groups.transform("size"), groups.cumcount(), strict=True
        )
    ]


def _label(comment: str) -> tuple[int, str]:
    """How surely a comment names the values by it, from 0 for not at all; and that name."""
    text = comment.strip("#*=- \t")
    if text.endswith(":"):
        return 3, text.removesuffix(":").strip()
    word = re.match(r"([A-Za-z_][\w.]*(?:\[[^]]*\])?)\s*($|:|\(|#|//|--?\s)", text)
    if word:
        return 2, word[1]
    return (1, text) if re.match(r"[A-Za-z_]", text) else (0, "")


def _read_par(lines: Sequence[tuple[int, str]], path: Path) -> pd.DataFrame:
    """ADMB writes `# name:`, but people who write a .pin leave the colon out, or add remarks."""
    name, rows, facts = "", [], {}
    waiting, is_named_with_colon = (0, ""), False
    for number, line in lines:
        data, _, comment = line.partition("#")
        header = _HEADER.match(line.strip())
        if header:
            facts["nll"] = _numbers([header[2]], path, number)[0]
            continue
        label = _label(comment)
        # The nearest of the surest comments wins, and one above a line wins over one beside it.
        if label[0] > waiting[0] or (label[0] == waiting[0] and not data.strip()):
            waiting = label
        if data.strip():
            if waiting[0] > is_named_with_colon:  # a sentence inside a named array is a remark
                name, is_named_with_colon = waiting[1], waiting[0] == 3
            rows += [(name, value, number) for value in _numbers(data.split(), path, number)]
            waiting = (0, "")
    if not rows:
        raise InputError(f"{path} holds no values.")
    table = pd.DataFrame(rows, columns=["name", "value", "line"])
    table["name"] = _subscripted(table.name)
    table.attrs = facts
    return table


def _read_std(lines: Sequence[tuple[int, str]], path: Path, *, has_matrix: bool) -> pd.DataFrame:
    rows = [(number, line.split()) for number, line in lines if line.strip()[:1].isdigit()]
    if not rows:
        raise InputError(f"{path} holds no table. ADMB writes none if a variance is not positive.")
    numbers = np.full((len(rows), 2 + len(rows) * has_matrix), np.nan)
    for i, (number, tokens) in enumerate(rows):
        count = 4 + (i + 1) * has_matrix
        if len(tokens) != count:
            raise InputError(
                f"{path}, line {number}: expected {count} fields, but found {len(tokens)}."
            )
        numbers[i, : count - 2] = _numbers(tokens[2:], path, number)
    names = _subscripted([tokens[1] for _, tokens in rows])
    table = pd.DataFrame({"name": names, "value": numbers[:, 0], "sd": numbers[:, 1]})
    if not has_matrix:
        return table
    lower = numbers[:, 2:]
    return pd.concat(
        [
            table,
            pd.DataFrame(np.where(np.tri(len(rows), dtype=bool), lower, lower.T), columns=names),
        ],
        axis=1,
    )


def _read_psv(content: bytes, path: Path) -> pd.DataFrame:
    size = int.from_bytes(content[:4], "little", signed=True)
    if size <= 0 or len(content) < 4 or (len(content) - 4) % (8 * size):
        raise InputError(
            f"{path} is not a whole .psv file: its length does not fit its count of parameters."
        )
    names = [f"p{i + 1}" for i in range(size)]
    std = path.with_suffix(".std")
    listed = list(read(std).name) if std.exists() else []
    if len(listed) >= size:
        names = listed[:size]
    return pd.DataFrame(
        np.frombuffer(content, "<f8", offset=4).reshape(-1, size).copy(), columns=names
    )
