"""Reads the sheets of a workbook (xlsx, xlsm, xlsb, xls or ods) with calamine, as if each had been saved as CSV."""

import csv
import io
from collections.abc import Callable
from datetime import date, time, timedelta
from functools import partial
from typing import TYPE_CHECKING

from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.cell_types import infer_cell_type, quoted
from flowgauge.io.tables.sheets.delimited import read_delimited
from flowgauge.io.tables.sheets.dialect import SAMPLE_BYTES, detect_dialect
from flowgauge.io.tables.sheets.numbers import number_text
from flowgauge.io.tables.sheets.sheet import Sheet

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_PARTS = (b"xl/workbook.", b"opendocument.spreadsheet")
_Range = tuple[tuple[int, int], tuple[int, int]]
"""The row and column of a merged range's first cell, and of its last."""


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"\xd0\xcf\x11\xe0") or (data.startswith(b"PK\3\4") and any(p in data for p in _PARTS))


def worksheets(name: str, data: bytes) -> dict[str, Callable[[], Sheet]]:
    """A reader for each visible worksheet, by its name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except CalamineError:
        raise _unreadable(name) from None
    shown = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if not shown:
        raise _unreadable(name)
    return {
        title: partial(_read, book, name if len(shown) == 1 else f"{name}, sheet {quoted(title)}", title)
        for title in shown
    }


def _unreadable(name: str) -> InputError:
    return InputError(f"{name} is a damaged or encrypted workbook; save the sheet as CSV, and give that file")


def _read(book: "CalamineWorkbook", name: str, title: str) -> Sheet:
    from python_calamine import CalamineError

    try:
        sheet = book.get_sheet_by_name(title)
        grid = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    except CalamineError:
        raise _unreadable(name) from None
    merged = [each for each in sheet.merged_cell_ranges or [] if each[0][0] < len(grid) and each[0][1] < len(grid[0])]
    if merged:
        _unmerge(grid, merged)
    return read_delimited(name, _as_csv(grid), separators=",")


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell)
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(cell).splitlines())


def _as_csv(grid: list[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(grid)
    return text.getvalue().encode(errors="replace")


def _unmerge(grid: list[list[str]], merged: list[_Range]) -> None:
    """Repeat a merged label or date down its rows, and put a heading over several columns before their names."""
    for (top, left), (bottom, right) in merged:
        if left == right and (infer_cell_type(grid[top][left]) != "number" or left == 0):
            for cells in grid[top + 1 : bottom + 1]:
                cells[left] = grid[top][left]
    dialect = detect_dialect(_as_csv(grid[:1000])[:SAMPLE_BYTES], ",")
    if not dialect or not any(dialect.named):
        return
    row = dialect.skip_lines - 1
    header, first_column = grid[row], min(next((i for i, c in enumerate(r) if c), len(r)) for r in grid[row : row + 9])
    for above in range(row - 1, -1, -1):
        # A range that begins in the table's first column is a title.
        groups = [(a, b) for a, b in merged if b[0] == above and first_column < a[1] < b[1]]
        if not groups:
            break
        for (top, left), (_, right) in groups:
            # Words over all the columns but the first tell none apart.
            is_caption = right - left >= len(header) - first_column - 2 and not grid[top][left].isdigit()
            for column in range(left, min(right + 1, len(header))):
                if not is_caption and infer_cell_type(header[column]) != "date":
                    header[column] = f"{grid[top][left]} {header[column]}".strip()
            grid[top][left] = ""
        header[:] = [name or upper for name, upper in zip(header, grid[above], strict=True)]
        grid[above] = [""] * len(header)
