"""From a file's headings to the names that krillfit reads its columns by."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from krillfit.core.names import fold
from krillfit.inputs.config import TableSource
from krillfit.inputs.tables.cells import Cell, as_text, is_missing
from krillfit.inputs.tables.dates import HALVES
from krillfit.inputs.tables.layout import Layout


@dataclass(eq=False)
class Column:
    heading: str  # the file's own, or nothing for a constant
    name: str  # krillfit's, or nothing if it cannot be asked for
    option: str = ""  # its key under `columns` or `constants` in the fit's TOML, if it has one
    is_constant: bool = False
    cells: list[Cell] = field(default_factory=list)
    unit: str = ""  # from a row of units under the header
    scale: float | None = None  # from the option `scale`
    holds_numbers: bool = False  # whether it is, or will be, read as numbers
    is_amount: bool = False  # whether those numbers add up, as tonnes do
    is_read: bool = False
    is_explained: bool = False  # whether the user knows why it is not read

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if not is_missing(cell)]


def named_columns(header: Sequence[str], source: TableSource, layout: Layout) -> list[Column]:
    """A column for each heading and each constant, with the required ones under their names."""
    name_of = {fold(heading): fold(name) for name, heading in source.columns.items()}
    mapped_names = set(name_of.values())
    columns = []
    for heading in header:
        if fold(heading) in name_of:
            name = name_of[fold(heading)]
            columns.append(Column(heading, name, option=name))
        elif fold(heading) in mapped_names:
            # The user has put another column in this one's place.
            columns.append(Column(heading, "", is_explained=True))
        else:
            columns.append(Column(heading, fold(heading)))
    for name in map(fold, source.constants):
        columns.append(Column("", name, option=name, is_constant=True))
    adopt_synonyms(columns, layout.required, source, layout)
    return columns


def adopt_synonyms(
    columns: Sequence[Column], names: Iterable[str], source: TableSource, layout: Layout
) -> None:
    """Give each of `names` that no column has to the column with its surest synonym."""
    ignored = set(map(fold, source.ignore))
    for name in map(fold, names):
        if any(column.name == name for column in columns):
            continue
        for synonym in layout.synonyms_of(name):
            matches = [c for c in columns if c.name == synonym and _can_be(c, name)]
            if matches and synonym not in ignored:
                for column in matches:
                    column.name = name
                break


def _can_be(column: Column, name: str) -> bool:
    """The heading `season` may mean 2005/06, or winter. Only its cells tell which."""
    if name == "half" and column.name == "season":
        return any(fold(as_text(cell)) in HALVES for cell in column.cells)
    return True


def lacking_columns(header: Sequence[str], source: TableSource, layout: Layout) -> list[str]:
    """The mapped headings and the required columns that this header does not have."""
    columns = named_columns(header, source, layout)
    mapped = {column.option for column in columns}
    present = {column.name for column in columns}
    if "date" in mapped:
        present.add("year")
    headings = [heading for name, heading in source.columns.items() if fold(name) not in mapped]
    return headings + [name for name in map(fold, layout.required) if name not in present]
