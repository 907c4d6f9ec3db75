"""A table's columns, and where in the file each cell was."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgauge.arrays import Bools, Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.cell_types import CellType, infer_cell_type, normalise_column_name, quoted, quoted_list

Column: TypeAlias = Any
"""A `pyarrow.Array`. Text has no padding, and an empty cell is null."""


@dataclass(frozen=True)
class Sheet:
    """A file's cells.

    Attributes:
        rows: Each row's number, as a spreadsheet would show it.
        separator: Of a delimited file.
        unnamed: The columns to which the file gives no name.
        notes: What the user should be told.
        preamble: The text above the rows.
        unpivoted: The column, if any, whose cells the file has under the headings that are now the first column.
    """

    name: str
    columns: dict[str, Column]
    rows: Ints
    separator: str | None = None
    unnamed: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)
    preamble: str = ""
    unpivoted: str | None = None

    def matches(self, wanted: str) -> list[str]:
        """The columns of that name: exactly, or else in another case or punctuation, or else by number from 1."""
        if wanted in self.columns:
            return [wanted]
        alike = [name for name in self.columns if normalise_column_name(name) == normalise_column_name(wanted)]
        return alike or [name for number, name in enumerate(self.columns, 1) if str(number) == wanted]

    def find(self, wanted: str, flag: str) -> str:
        if len(found := self.matches(wanted)) != 1:
            choices = quoted_list(found or list(self.columns), 20)
            problem = "several columns like" if found else "no column"
            raise InputError(f"{self.name} has {problem} {quoted(wanted)}; give {flag} one of {choices}")
        return found[0]

    def describe_cell(self, column: str, row: int) -> str:
        """The start of a message about a cell."""
        value = self.columns[column].slice(int(row), 1)
        if column == self.unpivoted:
            column = next(iter(self.columns.values()))[int(row)].as_py()
        return f"{self.name}, row {self.rows[row]}: {quoted(as_text(value)[0].as_py())} in column {quoted(column)}"

    def sample(self, column: str, size: int = 100) -> list[str]:
        """Cells that are not empty, as text, from all along a column."""
        values = self.columns[column].drop_null()
        rows = np.linspace(0, len(values) - 1, min(size, len(values))).astype(np.int64)
        cells: list[str] = as_text(values.take(rows)).to_pylist()
        return cells

    def cell_type(self, column: str) -> CellType:
        """The commonest type in a sample of the column, other than empty. A value wins a tie with text."""
        if pa.types.is_timestamp(self.columns[column].type):
            return "date" if self.columns[column].null_count < len(self.rows) else "empty"
        counts: Counter[CellType] = Counter(t for t in map(infer_cell_type, self.sample(column)) if t != "empty")
        return max(counts, key=lambda each: (counts[each], each != "text"), default="empty")

    def take(self, keep: Bools) -> "Sheet":
        if keep.all():
            return self
        return replace(self, columns={n: c.filter(keep) for n, c in self.columns.items()}, rows=self.rows[keep])


def as_text(column: Column) -> Column:
    return column.cast(pa.string())


def to_mask(column: Column) -> Bools:
    """A boolean column in NumPy. Null is False."""
    return np.asarray(pc.fill_null(column, False).to_numpy(zero_copy_only=False))


def dictionary_encode(column: Column) -> tuple[Column, Ints]:
    """The distinct cells as text, and each cell's code, its index among them. An empty cell is ""."""
    encoded = pc.fill_null(as_text(column), "").dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy().astype(np.int64)


def trimmed(column: Column) -> Column:
    """Text without padding, or the `="..."` by which spreadsheets keep it text. Empty cells become null."""
    column = pc.utf8_trim(pc.utf8_trim_whitespace(column), "\ufeff\u200b\0\x1a")
    if to_mask(pc.starts_with(column, '="')).any():
        column = pc.replace_substring_regex(column, '^="(.*)"$', r"\1")
    return pc.if_else(pc.equal(column, ""), None, column)
