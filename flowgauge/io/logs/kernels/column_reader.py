"""Splits lines of delimited columns whose names are known: W3C logs, and tables of events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bytes
from flowgauge.io.logs import fields
from flowgauge.io.logs.aliases import (
    GENERIC,
    USER_DEFINED,
    Alias,
    FieldMapping,
    aliases_for,
    ignores_event,
    ignores_visitor,
    normalise_name,
)
from flowgauge.io.logs.fields import ROLES, Fields, SplitResult, empty_spans
from flowgauge.io.logs.formats import VOCABULARIES
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide
from flowgauge.io.logs.kernels.scanning import skip_leading, strip
from flowgauge.io.logs.parse_errors import ParseError
from flowgauge.jit import inline_helper, kernel

_TAB, _SPACE, _QUOTE, _EQUALS = b'\t "='
_COLUMN_COUNT, _BLANK = int(ParseError.COLUMN_COUNT), int(ParseError.BLANK)
_NO_RANK, _UNLIMITED = 1 << 30, 1 << 20
_IDENTIFYING_ROLES = (fields.SIGNATURE, fields.VISITOR, fields.STATUS, fields.PATH)

_COLUMN = np.dtype([("role", np.int64), ("rank", np.int64)])
"""Those of the column's `Alias`, or -1 for a column that is not used."""


class _RowShape(NamedTuple):
    """A row has at least `min_columns` cells, and none after the first `max_columns` that is not empty."""

    separator: int
    min_columns: int
    max_columns: int


@inline_helper
def _next_cell(data: Pointer, at: int, end: int, separator: int) -> tuple[int, int, int]:
    """The start and end of a cell's content, inside any quotes or `="..."`, and the offset of the separator after it.

    That offset is -1 if a quoted cell goes on in the next line. With tabs or spaces, an unclosed quote is just text.
    """
    at = skip_leading(data, at, end, _SPACE)
    at += at + 1 < end and byte(data, at) == _EQUALS and byte(data, at + 1) == _QUOTE
    if at < end and byte(data, at) == _QUOTE:
        closing = find(data, at + 1, end, _QUOTE)
        while closing + 1 < end and byte(data, closing + 1) == _QUOTE:
            closing = find(data, closing + 2, end, _QUOTE)
        if closing < end:
            return at + 1, closing, find(data, closing, end, separator)
        if separator != _TAB and separator != _SPACE:
            return at, end, -1
    stop = find(data, at, end, separator)
    return at, stop, stop


@kernel
def _split(
    block: Bytes, starts: Array, ends: Array, shape: _RowShape, columns: Array, ranks: Array, spans: Array, error: Array
) -> None:
    """Give each role the cell of lowest rank that is not empty. `ranks` is scratch space, of shape (roles,)."""
    data = pointer(block)
    for line in range(len(starts)):
        at, end, separator = wide(starts[line]), wide(ends[line]), shape.separator
        if separator == _SPACE:
            end = strip(data, at, end)[1]
            separator = _TAB if find(data, at, end, _TAB) < end else _SPACE
        for role in range(len(ranks)):
            ranks[role] = _NO_RANK
        index = filled = 0
        while at <= end:
            first, last, stop = _next_cell(data, at, end, separator)
            if stop < 0:
                filled = shape.max_columns + 1
                break
            first, last = strip(data, first, last)
            if first < last:
                filled = index + 1
                role = columns[index].role if index < len(columns) else -1
                if role >= 0 and columns[index].rank < ranks[role]:
                    spans[role, 0, line], spans[role, 1, line], ranks[role] = first, last, columns[index].rank
            at, index = stop + 1, index + 1
        misshapen = index < shape.min_columns or filled > shape.max_columns
        error[line] = _BLANK if not filled else _COLUMN_COUNT if misshapen else 0


def _column_aliases(names: Sequence[str], mapping: FieldMapping) -> tuple[dict[int, Alias], int]:
    """By column index, for the columns whose names are known; and the vocabulary that they identify."""

    def known(aliases: dict[bytes, Alias]) -> dict[int, Alias]:
        return {index: aliases[key] for index, key in enumerate(map(normalise_name, names)) if key in aliases}

    detected = _detect_vocabulary(known(aliases_for(mapping)))
    return known(aliases_for(mapping, detected)), detected


def is_header(names: Sequence[str], mapping: FieldMapping) -> bool:
    """Whether the names include a time and a path or a whole line; or the line that the user has named."""
    aliases = _column_aliases(names, mapping)[0].values()
    roles = {alias.role for alias in aliases}
    if any(alias.role == fields.PAYLOAD and alias.vocabulary == USER_DEFINED for alias in aliases):
        return True
    return bool(roles & {fields.TIME, fields.DATE} and roles & {*fields.TARGETS, fields.PAYLOAD})


def _detect_vocabulary(aliases: dict[int, Alias]) -> int:
    """The first vocabulary to which a signature, visitor, status or path column belongs."""
    found = {alias.vocabulary for alias in aliases.values() if alias.role in _IDENTIFYING_ROLES}
    return min(found - {USER_DEFINED}, default=GENERIC)


def _is_ignored(alias: Alias, roles: set[int], detected: int) -> bool:
    vocabulary = np.array(alias.vocabulary)
    if alias.role == fields.EVENT:
        return bool(ignores_event(vocabulary, np.array(detected), np.array(fields.STATUS in roles)))
    return alias.role == fields.VISITOR and bool(ignores_visitor(vocabulary, np.array(fields.CLIENT in roles)))


class ColumnReader:
    """A `Reader` of the lines under one header.

    Args:
        separator: A space is that of a W3C log, whose lines may have tabs instead.
        headerless: The `names` are a format's defaults, not a header's. With tabs, lines may have more columns.
    """

    def __init__(
        self,
        names: Sequence[str],
        separator: str,
        mapping: FieldMapping,
        time_format: str | None = None,
        headerless: bool = False,
    ) -> None:
        aliases, detected = _column_aliases(names, mapping)
        roles = {alias.role for alias in aliases.values()}
        self._present, self._columns = sum(1 << role for role in roles), np.full(len(names), -1, _COLUMN)
        for index, alias in aliases.items():
            if not _is_ignored(alias, roles, detected):
                self._columns[index] = alias.role, alias.rank
        self._shape = _RowShape(
            ord(separator),
            # A spreadsheet leaves out a row's last cells if they are empty.
            min_columns=len(names) if separator == " " or headerless else 1,
            max_columns=_UNLIMITED if headerless and separator == "\t" else len(names),
        )
        base = VOCABULARIES[detected].format
        name = base.name if detected != GENERIC else "W3C" if separator == " " else "table of events"
        escapes = "quotes" if base.escapes == "none" and not headerless else base.escapes
        self._format = replace(base, name=name, escapes=escapes, headerless=headerless, time_format=time_format)

    def split(self, data: Bytes, starts: Array, ends: Array) -> SplitResult:
        spans, error = empty_spans(len(starts)), np.empty(len(starts), np.int8)
        _split(data, starts, ends, self._shape, self._columns, np.empty(len(ROLES), np.int64), spans, error)
        selected, present = np.flatnonzero(error == 0), np.full(len(starts), self._present, np.int32)
        if self._format.headerless:
            error[error > 0] = ParseError.UNKNOWN_FORMAT
        return SplitResult([Fields(self._format, data, spans, present, selected)], error)
