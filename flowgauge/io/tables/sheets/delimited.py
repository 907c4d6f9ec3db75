"""Splits delimited text into columns."""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.cell_types import TOTAL, infer_cell_type, quoted
from flowgauge.io.tables.sheets.dialect import SAMPLE_BYTES, SEPARATORS, Dialect, column_names, detect_dialect
from flowgauge.io.tables.sheets.sheet import Column, Sheet, to_mask, trimmed

_FOOTER = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean)\b.{0,20}|\(\d+ rows?\)", re.IGNORECASE)
_COMPACT_TIME = re.compile(r"20\d\d[01]\d[0-3]\d|1\d{9}(\d{3})?")
_MAX_FOOTER_ROWS = 10


def read_delimited(name: str, data: bytes, separators: str = SEPARATORS, lines_before: int = 0) -> Sheet:
    """`data` is UTF-8, and comes after `lines_before` other lines of its file."""
    dialect = detect_dialect(data[:SAMPLE_BYTES], separators)
    if dialect is None:
        raise InputError(f"{name} is empty; give a table with rows in it")
    dialect = replace(dialect, skip_lines=dialect.skip_lines + lines_before)
    cells = _split_with_arrow(data, dialect) or _split_ragged(name, data, dialect)
    preamble = data[: dialect.start].decode()
    dialect = replace(dialect, names=_with_headings(dialect, preamble))
    columns = dict(zip(dialect.names, map(trimmed, cells), strict=True))
    unnamed = frozenset(column for column, named in zip(dialect.names, dialect.named, strict=True) if not named)
    notes = [f"Skipped {dialect.preamble_lines} line(s) of text above the table"] if dialect.preamble_lines else []
    rows = np.arange(len(cells[0])) + dialect.skip_lines + 1
    sheet = Sheet(name, columns, rows, dialect.separator, unnamed, notes, preamble)
    if data.count(b'"') % 2:
        _check_quotes(sheet)
    return _without_footer(_without_filler(sheet))


def _with_headings(dialect: Dialect, preamble: str) -> tuple[str, ...]:
    """Where names repeat, the headings in the row above tell them apart. One name under many headings is dropped."""
    lines = [line for line in preamble.splitlines()[-3:] if len(line) < csv.field_size_limit()]
    rows = [[cell.strip() for cell in next(csv.reader([line], delimiter=dialect.separator), [])] for line in lines]
    upper, lower = next((pair for pair in pairwise(rows) if column_names(pair[1]) == dialect.names), ([], []))
    repeated = {name for name, count in Counter(lower).items() if name and count > 1}
    if not repeated or len(upper) != len(lower):
        return dialect.names
    headings = [next(filter(None, upper[index::-1]), "") for index in range(len(upper))]
    names = [
        name if name not in repeated else heading if len(repeated) == 1 else f"{heading} {name}"
        for heading, name in zip(headings, lower, strict=True)
    ]
    given = [name for name in names if name]
    return column_names(names) if len(set(given)) == len(given) >= sum(dialect.named) else dialect.names


def _split_with_arrow(data: bytes, dialect: Dialect) -> list[Column] | None:
    """The fast path, for rows that are all of one width. None if it does not apply."""
    if f'{dialect.separator} "'.encode() in data or not dialect.separator.isascii():
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(dialect.start)),
            arrow_csv.ReadOptions(column_names=dialect.names, block_size=4 * SAMPLE_BYTES),
            arrow_csv.ParseOptions(delimiter=dialect.separator, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(dialect.names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _split_ragged(name: str, data: bytes, dialect: Dialect) -> list[Column]:
    text, width = io.StringIO(data[dialect.start :].decode(), newline=""), len(dialect.names)
    rows: list[list[str]] = []
    try:
        for cells in csv.reader(text, delimiter=dialect.separator, skipinitialspace=True):
            if len(cells) != width and cells and cells[0].startswith("#"):
                cells = []
            if len(cells) > width and (mark := _total_mark(cells, width)):
                cells = [mark, *cells[1:width]]
            if len(cells) > width and "".join(cells[width:]).strip():
                row_number = dialect.skip_lines + len(rows) + 1
                raise InputError(
                    f"{name}, row {row_number} has {len(cells)} cells where the table has {width}; "
                    f"put quotes around any cell that holds {dialect.separator!r}"
                )
            rows.append(cells + [""] * (width - len(cells)))
    except csv.Error:
        raise InputError(_open_quote_message(name, dialect.skip_lines + len(rows) + 1)) from None
    return [pa.array([row[column] for row in rows], pa.string()) for column in range(width)]


def _total_mark(cells: list[str], width: int) -> str | None:
    """The words of a row that has no date and one cell too many, as in `,72000,Grand total`."""
    types = [infer_cell_type(cell) for cell in cells]
    if "date" in types or any(map(_COMPACT_TIME.fullmatch, cells)) or any(cells[width + 1 :]):
        return None
    named = next((cell for cell in cells if TOTAL.fullmatch(cell)), None)
    return named or (cells[width] if not cells[0] and types[width] == "text" else None)


def _open_quote_message(name: str, row: int) -> str:
    return f"{name}, row {row} opens a quote that swallows the rows after it; close the quote, or remove it"


def _check_quotes(sheet: Sheet) -> None:
    for column in sheet.columns.values():
        if (multiline := to_mask(pc.match_substring(column, "\n"))).any():
            raise InputError(_open_quote_message(sheet.name, sheet.rows[np.flatnonzero(multiline)[-1]]))


def _without_filler(sheet: Sheet) -> Sheet:
    """Drop empty rows, headers that concatenated files repeat, and columns with neither name nor cells."""
    filled, header = np.zeros(len(sheet.rows), np.bool_), np.full(len(sheet.rows), bool(sheet.columns))
    for name, column in sheet.columns.items():
        filled |= to_mask(column.is_valid())
        if header.any():
            header &= to_mask(column.is_null() if name in sheet.unnamed else pc.equal(column, name))
    used = {n: c for n, c in sheet.columns.items() if n not in sheet.unnamed or c.null_count < len(c)}
    return replace(sheet, columns=used).take(filled & ~header)


def _without_footer(sheet: Sheet) -> Sheet:
    """Drop totals and remarks under the table."""
    end, notes = len(sheet.rows), list(sheet.notes)
    while end > max(1, len(sheet.rows) - _MAX_FOOTER_ROWS):
        cells = [text for column in sheet.columns.values() if (text := column[end - 1].as_py())]
        is_alone = len(cells) == 1 < len(sheet.columns)
        is_remark = is_alone and infer_cell_type(cells[0]) == "text" and not cells[0][0].isdigit()
        is_total = _FOOTER.fullmatch(cells[0]) and sheet.cell_type(next(iter(sheet.columns))) != "text"
        if not (is_remark or is_total):
            break
        end -= 1
        notes.append(f"Skipped row {sheet.rows[end]} under the table, which starts {quoted(cells[0])}")
    return replace(sheet, notes=notes).take(np.arange(len(sheet.rows)) < end)
