"""Tracks the lines that name the columns of later ones: a table's header, and each `#Fields:` of a W3C log."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from flowgauge.errors import InputError
from flowgauge.io.logs.aliases import FieldMapping
from flowgauge.io.logs.event_times import time_texts
from flowgauge.io.logs.kernels.column_reader import ColumnReader, is_header
from flowgauge.io.logs.lines import line_bounds
from flowgauge.schemas.codec import stored_as
from flowgauge.settings import Settings

MAX_PREAMBLE_LINES = 50
"""A table's header must be among this many first lines."""
_MAX_HEADER_BYTES = 1 << 15
_FIELDS_DIRECTIVE = re.compile(rb"#(?i:fields):([^\n]*)")
_DAY_AND_MONTH = re.compile(r"(\w+,? )?[0-9][0-9]?[-/ ][0-9][0-9]?[-/ ]")
SEPARATORS = "\t;|,"


@stored_as("header")
@dataclass(frozen=True)
class Header:
    """A line of column names. `time_format` is the order of day and month in the rows below it."""

    line: str
    separator: str
    time_format: str | None = None

    @property
    def names(self) -> list[str]:
        if self.separator == " ":
            return self.line.split()
        try:
            return next(csv.reader([self.line], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error:
            return []


PREAMBLE = Header("", "")
"""The header of the lines above a table's first row, which count as comments."""
HeaderSegments = list[tuple[int, Header | None]]
"""A block's header segments: the byte offset from which each header applies."""


@lru_cache(maxsize=64)
def column_reader_for(header: Header, mapping: FieldMapping) -> ColumnReader:
    return ColumnReader(header.names, header.separator, mapping, header.time_format)


def parse_header(line: str, mapping: FieldMapping) -> Header | None:
    """The line as a header, if it is a `#Fields:` directive or names a time and a path."""
    if match := _FIELDS_DIRECTIVE.match(line.encode(errors="replace")):
        return Header(line[match.start(1) :].strip(), " ")
    found = (Header(line, separator) for separator in SEPARATORS if separator in line or separator == ",")
    return next((header for header in found if is_header(header.names, mapping)), None)


def _decode_header(line: bytes) -> str:
    return line[:_MAX_HEADER_BYTES].decode(errors="replace").lstrip("\ufeff\0").rstrip("\r")


def _with_date_order(header: Header, rows: memoryview, name: str, settings: Settings) -> Header:
    """Infer from a table's first rows whether day or month comes first. Raises if that is ambiguous."""
    data = np.frombuffer(rows, np.uint8)
    if settings.time_format or not len(data):
        return header
    (fields,) = column_reader_for(header, settings.mapping).split(data, *line_bounds(data)).fields
    texts = sorted({text for text in time_texts(fields) if _DAY_AND_MONTH.match(text)})
    if not texts:
        return header
    import pyarrow as pa

    from flowgauge.io.tables.sheets import dates, times

    best, *tied = times.best_date_orders(dates.parse_dates(pa.array(texts, pa.string())))
    if tied:
        raise InputError(f"{name}: {texts[0]!r} {times.ambiguity_message(best, tied[0])}")
    return replace(header, time_format=best)


class HeaderTracker:
    """Tracks the header through an input's blocks, taken in order. `current` is the one in force after them.

    Args:
        at_top: Whether the next block is so near the top that a table's header may be in it.
    """

    def __init__(self, name: str, settings: Settings, current: Header | None = None, at_top: bool = True) -> None:
        self._name, self._settings, self.current = name, settings, current
        self._preamble_left = MAX_PREAMBLE_LINES if at_top and not current else 0

    def segments(self, block: bytes | memoryview) -> HeaderSegments:
        """The header segments of the next block. A view must start at the first byte of its `bytes`."""
        segments: HeaderSegments = [(0, self.current)]
        if "auto" not in self._settings.log_formats:
            return segments
        raw = block.obj if isinstance(block, memoryview) else block
        assert isinstance(raw, bytes)
        if table := self._find_table_header(raw, len(block)):
            first_row, self.current = table
            return [(0, PREAMBLE), (first_row, self.current)]
        segments += _fields_directives(raw, len(block))
        self.current = segments[-1][1]
        return segments

    def _find_table_header(self, raw: bytes, size: int) -> tuple[int, Header] | None:
        """The offset of a table's first row, and its header. The search ends for good at a line of a server's log."""
        at = 0
        while self._preamble_left and at < size:
            end = raw.find(b"\n", at, size) + 1 or size
            line, self._preamble_left = _decode_header(raw[at:end].rstrip(b"\n")), self._preamble_left - 1
            if _FIELDS_DIRECTIVE.match(line.encode()) or line.startswith("{") or " HTTP/" in line:
                self._preamble_left = 0
            elif header := parse_header(line, self._settings.mapping):
                header = _with_date_order(header, memoryview(raw)[end:size], self._name, self._settings)
                self._preamble_left = 0
                return end, header
            at = end
        return None


def _fields_directives(raw: bytes, size: int) -> Iterator[tuple[int, Header]]:
    """Each `#Fields:` at the start of a line, or after a NUL or a byte-order mark, with its offset."""
    at = raw.find(b"#", 0, size)
    while at >= 0:
        if (at == 0 or raw[at - 1] in b"\n\0\xbf") and (match := _FIELDS_DIRECTIVE.match(raw, at, size)):
            yield at, Header(_decode_header(match[1]).strip(), " ")
        at = raw.find(b"#", at + 1, size)
