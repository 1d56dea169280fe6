"""The one reader of input tables.

Each kind of table is declared by a `Layout`: its columns, its key and its labels. `Table` reads any
file against that declaration, so these rules hold for all tables alike:

- A column is found by its name or by a synonym, whether it is required or optional.
- Every column is either read or named in a note (`unread`).
- A repeated key is refused, and a total is never added to its parts (`totals`).
- Every message names the file and the row.

A file passes through `grids` (bytes to rows of cells), `body` (the rows of data among them),
`columns` (headings to names) and `selection` (the options in the fit's TOML). `numbers` and
`periods` then read its cells.
"""

from krillfit.inputs.tables.layout import Layout
from krillfit.inputs.tables.table import Table

__all__ = ["Layout", "Table"]
