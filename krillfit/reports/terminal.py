"""Results and progress in the terminal."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from krillfit.core.names import split
from krillfit.core.records import as_fit, as_run
from krillfit.core.result import Result
from krillfit.core.wording import printable
from krillfit.reports import blocks, check_sheets, risk_sheets, sheets, verdict

_MOST_MEMBERS = 50
_STYLES = {"unusable": "bold red", "caution": "bold yellow", "note": "bold green"}


def _console() -> Console:
    # Markup is off, or M[adults] would be read as a style.
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console


def _print_sheet(console: Console, sheet: sheets.Sheet, most: int | None = None) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading, numeric in zip(sheet.headings, sheet.numeric, strict=True):
        table.add_column(
            printable(heading), justify="right" if numeric else "left", overflow="fold"
        )
    for row in sheet.rows[:most]:
        table.add_row(*map(printable, row))
    if len(sheet.rows[:most]) < len(sheet.rows):
        table.caption = f"The first {most} of {len(sheet.rows):,} rows."
    if sheet.rows:
        console.print(table)


def _print_tables(console: Console, tables: Iterable[blocks.ShownTable]) -> None:
    for table in tables:
        if table.sheet.rows:
            _print_sheet(console, table.sheet)
            console.print(printable(f"{table.title}. {table.caption}".strip()))


def show_result(result: Result, folder: Path, table: str = "") -> None:
    console, record = _console(), result.record
    console.print(printable(record["title"]), style="bold")
    profiled: list[str] = []
    if table == "profile_limits":
        limits, profiled = result.tables[table], as_fit(record)["last_profiled"]
        _print_sheet(console, sheets.limits_sheet(limits[limits.name.isin(profiled)], None))
    elif table == "pairs":
        pairs = result.tables[table]
        profiled = [*pairs.name.unique(), *pairs.other.unique()]
        _print_sheet(console, sheets.pairs_sheet(pairs))
    elif record["kind"] == "reference-set":
        _print_sheet(console, sheets.members_sheet(result), most=_MOST_MEMBERS)
    elif record["kind"] == "projection":
        _print_tables(console, risk_sheets.leading_tables(risk_sheets.with_remarks(result)))
    elif record["kind"] == "comparison":
        _print_sheet(console, sheets.models_sheet(result.tables["models"]))
    elif record["kind"] == "fit":
        _print_sheet(console, sheets.limits_sheet(result.estimates, record["level"]))
    reading = verdict.reading(result, profiled)
    console.print(printable(result.headline), style=_STYLES[reading.severity])
    is_run = record["kind"] in ("fit", "simulation") and not profiled
    by_group = as_run(record)["nll_by_group"] if is_run else {}
    if by_group:
        parts = ", ".join(f"{group} {nll:.4f}" for group, nll in by_group.items())
        console.print(printable(f"−lnL by group and term: {parts}"), soft_wrap=True)
    warnings = [text for concern in reading.concerns for text in _without_repeats(concern.texts)]
    _print_ending(console, warnings, folder, reading.notes)


def _without_repeats(texts: Sequence[str]) -> list[str]:
    """Warnings of one kind end with the same advice, which is printed once."""
    advice = verdict.sentences(texts[-1])[1:]
    shortened = [[s for s in verdict.sentences(text) if s not in advice] for text in texts[:-1]]
    return [*map(" ".join, shortened), texts[-1]]


def _print_ending(
    console: Console, warnings: Sequence[str], folder: Path, notes: Sequence[str] = ()
) -> None:
    lines = [Text.assemble(("Warning: ", "yellow"), printable(text)) for text in warnings]
    lines += [Text(f"Warning on the inputs: {printable(text)}", "dim") for text in notes]
    for line in lines:
        console.print(line, soft_wrap=not console.is_terminal)
    console.print(f"Report: {folder / 'report.html'}", soft_wrap=True)


def show_posterior(result: Result, folder: Path) -> None:
    console, is_sound = _console(), as_fit(result.record)["posterior"]["converged"]
    _print_sheet(console, check_sheets.posterior_sheet(result))
    if is_sound:
        _print_sheet(console, check_sheets.intervals_sheet(result))
    headline, *faults = check_sheets.posterior_verdict(result)
    console.print(headline, style="bold green" if is_sound else "bold red")
    for remark in faults if is_sound else ():
        console.print(printable(remark), soft_wrap=not console.is_terminal)
    _print_ending(console, () if is_sound else faults, folder)


def show_diagnostics(result: Result, folder: Path, checks: Sequence[str]) -> None:
    console = _console()
    for check in checks or as_fit(result.record)["diagnostics"]:
        console.print(check_sheets.TITLES[check], style="bold")
        for remark in as_fit(result.record)["diagnostics"][check]:
            console.print(printable(remark))
        _print_tables(console, check_sheets.diagnostic_tables(result, check))
    _print_ending(console, [], folder)


def show_parameters(table: pd.DataFrame) -> None:
    _print_sheet(_console(), sheets.parameters_sheet(table))


def show_fits(fits: pd.DataFrame, parameters: Sequence[pd.DataFrame]) -> None:
    def summary(table: pd.DataFrame) -> str:
        families: dict[str, list[str]] = {}
        for name in table.name[table.role == "estimated"]:
            families.setdefault(split(name)[0], []).append(name)
        return ", ".join(
            ", ".join(names) if len(names) <= 3 else f"{family} × {len(names)}"
            for family, names in families.items()
        )

    console = _console()
    listed = fits.assign(estimates=[summary(table) for table in parameters])
    _print_sheet(
        console, sheets.sheet(listed, {"name": "Fit", "title": "Title", "estimates": "Estimates"})
    )
    console.print("`krillfit list FIT` shows all of a fit's parameters and settings.")
