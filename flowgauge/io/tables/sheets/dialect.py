"""Detects a delimited file's dialect (its encoding, separator and header) from its first bytes."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from flowgauge.io.tables.sheets.cell_types import TOTAL, CellType, infer_cell_type

SAMPLE_BYTES = 1 << 20
"""Enough bytes to find a dialect by."""

SEPARATORS = "\t;|,"
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 10_000
_MAX_PREAMBLE_ROWS = 50
_VALUE_TYPES = ("date", "number", "clock")
# From escaped bytes to Windows-1252, with Latin-1 for the five bytes that it leaves out.
_TO_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


@dataclass(frozen=True)
class Dialect:
    """How to read the rows of a delimited file.

    Attributes:
        encoding: "utf-8" or "cp1252", as far as the head shows.
        names: One for each column, all different. A column without one is "column 3".
        named: For each column, whether the file names it.
        start: The byte at which the rows begin, after any byte-order mark, preamble and header.
        skip_lines: The number of lines before that.
        preamble_lines: How many of them hold text that is not the header.
    """

    encoding: str
    separator: str
    names: tuple[str, ...]
    named: tuple[bool, ...]
    start: int
    skip_lines: int
    preamble_lines: int


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    cell_types: list[CellType]
    first_line: int
    end_line: int

    def cell_type(self, column: int) -> CellType:
        return self.cell_types[column] if column < len(self.cell_types) else "empty"

    @property
    def has_value(self) -> bool:
        return any(cell_type in _VALUE_TYPES for cell_type in self.cell_types)


def decode(data: bytes) -> tuple[str, str]:
    """The text, and the name of its encoding. What is valid UTF-8 stays so, whatever other bytes lie around it."""
    try:
        return data.decode(), "utf-8"
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_TO_CP1252), "cp1252"


def detect_dialect(head: bytes, separators: str = SEPARATORS) -> Dialect | None:
    """`head` starts the output of `files.decoding.Decoder`, and may end anywhere. None if it holds no cells."""
    bom = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    raw = head[bom:].splitlines(keepends=True)
    if len(raw) > 2 and not raw[-1].endswith((b"\n", b"\r")):
        raw.pop()
    del raw[20 * _SAMPLE_ROWS :]
    encoding, lines = decode(b"".join(raw))[1], [decode(line)[0] for line in raw]
    if lines and (declared := re.fullmatch(r'"?sep=([^\r\n])"?[,;\t ]*\s*', lines[0], re.IGNORECASE)):
        separators, lines[0] = declared[1], "\n"
    candidates = {separator: _sample_rows(lines, separator) for separator in separators}
    separator = max(reversed(separators), key=lambda each: (_separator_score(candidates[each]), each != ","))
    if not (rows := candidates[separator]):
        return None
    if _separator_score(rows) == 0 and len(separators) > 1:
        separator, rows = ",", candidates[","] or rows
    index, is_header = _find_header(rows)
    if is_header:
        cells = rows[index].cells
        index += _has_units(rows[index + 1 :])
        skip_lines = rows[index].end_line
        cells = [cells[0].removeprefix("# "), *cells[1:]]
    else:
        cells, skip_lines = [""] * max(len(row.cells) for row in rows[index:]), rows[index].first_line
    start = bom + sum(map(len, raw[:skip_lines]))
    return Dialect(encoding, separator, column_names(cells), tuple(map(bool, cells)), start, skip_lines, index)


def column_names(cells: list[str]) -> tuple[str, ...]:
    names: dict[str, None] = {}
    for number, cell in enumerate(cells, 1):
        name = " ".join(cell.split()) or f"column {number}"
        while name in names:
            name = f"{name} ({number})"
        names[name] = None
    return tuple(names)


def _sample_rows(lines: list[str], separator: str) -> list[_Row]:
    """The first rows that are not blank."""
    reader, rows, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(_Row(cells, [infer_cell_type(cell) for cell in cells], line, reader.line_num))
            line = reader.line_num
            is_wide = len(rows) > _MAX_PREAMBLE_ROWS and len(rows) * len(cells) > _SAMPLE_CELLS
            if len(rows) == _SAMPLE_ROWS or is_wide:
                break
    except csv.Error:  # Under the wrong separator, a quote may never close.
        pass
    return rows


def _separator_score(rows: list[_Row]) -> float:
    """How well a separator splits the rows. It is 0 unless it splits most of their second half, the body.

    The score adds the shares of the rows that it splits, of those that it splits to the commonest width, and of the
    body's rows that get a date, time or number; and half the share of the body's rows left with no tab, `;` or `|`.
    """
    body = rows[len(rows) // 2 :]
    if 2 * sum(len(row.cells) > 1 for row in body) <= len(body):
        return 0
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    unmixed = sum(not any(other in cell for cell in row.cells for other in "\t;|") for row in body) / len(body)
    with_values = sum(row.has_value for row in body) / len(body)
    return (max(widths.values()) + widths.total()) / len(rows) + with_values + unmixed / 2


def _has_units(rows: list[_Row]) -> bool:
    """Whether the first row under the header has words, and no value, above a row that has values."""
    if len(rows) < 2 or rows[0].has_value:
        return False
    return rows[1].has_value and not any(cell[:1].isdigit() for cell in rows[0].cells)


def _column_types(rows: list[_Row]) -> dict[int, CellType]:
    """The commonest type in each column that is not empty. A value wins a tie with text."""
    types: dict[int, CellType] = {}
    for column in range(max(len(row.cells) for row in rows)):
        counts = Counter(row.cell_type(column) for row in reversed(rows) if row.cell_type(column) != "empty")
        if counts:
            types[column] = max(counts, key=lambda each: (counts[each], each in _VALUE_TYPES))
    return types


def _header_score(row: _Row, index: int, columns: Collection[int]) -> tuple[int, bool, bool, int]:
    """A header names the most columns; then it is not units or totals, is all text, and is nearest to the values."""
    named = [column for column in columns if column < len(row.cells) and row.cells[column]]
    # A data frame's index has no name.
    has_index = len(named) == len(columns) - 1 > 0 and min(columns) not in named and index == 0
    is_units = all(row.cells[column][0] in "([" for column in named)
    is_totals = row.has_value and bool(TOTAL.fullmatch(row.cells[0]))
    return (
        len(named) + has_index,
        not (is_units or is_totals),
        all(row.cell_type(column) == "text" for column in named),
        index,
    )


def _find_header(rows: list[_Row]) -> tuple[int, bool]:
    """The index of the header, or else of the first row of values; and whether it is a header.

    The values begin where an anchor column first has its type twice running. A header must name over half the columns.
    """
    types = _column_types(rows[len(rows) // 2 :])
    anchor = next((column for wanted in _VALUE_TYPES for column in types if types[column] == wanted), None)
    if anchor is None:
        widths = [sum(map(bool, row.cells)) for row in rows[:_MAX_PREAMBLE_ROWS]]
        return widths.index(max(widths)), True
    fits = [row.cell_type(anchor) == types[anchor] for row in rows]
    first = next((index for index in range(len(rows)) if all(fits[index : index + 2])), fits.index(True))
    if scores := [_header_score(rows[index], index, types) for index in range(first) if not fits[index]]:
        named, _, _, header = max(scores)
        if 2 * named > len(types):
            return header, True
    return fits.index(True), False
