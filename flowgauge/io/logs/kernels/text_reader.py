"""Splits lines of a text format, in which each field ends at a literal delimiter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bytes
from flowgauge.io.logs.fields import PAYLOAD, TIME, Fields, Format, SplitResult, empty_spans
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide
from flowgauge.io.logs.kernels.scanning import skip_leading, skip_trailing, strip
from flowgauge.io.logs.parse_errors import ParseError
from flowgauge.jit import inline_helper, kernel

_SPACE, _QUOTE, _BACKSLASH, _COMMA, _MINUS, _NINE = b' "\\,-9'
_MIN_TIME_BYTES = len("2026-03-02T09:00:00")

NO_SPACES = 1
"""The field must end at its first space, after those that it skips."""
MAY_END_LINE = 2
"""The line may end in the field, with no delimiter."""
BEFORE_STATUS = 4
"""A status must follow the delimiter."""
EMPTY = 8
"""The field must be empty, so that its delimiter is a literal prefix."""
LOOKAHEAD = 16
"""The delimiter is not consumed: it begins the next field."""
PADDED = 32
"""Spaces around the field are not part of it."""

# A `TextField` for the kernel. Its delimiter is the `size` bytes from `offset` in an array of all the delimiters.
_FIELD = np.dtype([(name, np.int64) for name in ("role", "flags", "skip", "offset", "size")])


class TextField(NamedTuple):
    """A field, and the delimiter that ends it. With an empty delimiter, it is the rest of the line.

    Attributes:
        role: -1 for a field that is not used.
        skip: How many times the delimiter's first byte occurs inside the field.
    """

    role: int
    delimiter: bytes
    flags: int = 0
    skip: int = 0


@inline_helper
def _find_delimiter(data: Pointer, start: int, end: int, field: Any, delimiters: Pointer) -> int:
    """The offset of the delimiter that ends a `_FIELD`, or -1. A quote escaped by a backslash is not one."""
    stop, skip, size, char = start - 1, field.skip, field.size, byte(delimiters, field.offset)
    while size:
        stop = find(data, stop + 1, end, char)
        if stop + size > end:
            break
        # An unquoted list of addresses goes on after each comma.
        if skip or (char == _SPACE and stop > start and byte(data, stop - 1) == _COMMA):
            skip -= skip > 0
            continue
        matches = char != _QUOTE or (stop - skip_trailing(data, start, stop, _BACKSLASH)) % 2 == 0
        for j in range(1, size):
            matches &= byte(data, stop + j) == byte(delimiters, field.offset + j)
        if field.flags & BEFORE_STATUS:  # Old servers leave quotes in requests unescaped.
            matches &= stop + size < end and _MINUS <= byte(data, stop + size) <= _NINE
        if matches:
            return stop
        if field.flags & NO_SPACES and not (field.flags & PADDED and stop + 1 < end and byte(data, stop + 1) == _SPACE):
            break
    return -1


@kernel
def _split(
    block: Bytes, starts: Array, ends: Array, fields: Array, delimiters: Bytes, spans: Array, matched: Array
) -> None:
    """Fill in `spans`, and in `matched` the index of each line's first field to fail, or else the number of fields."""
    data = pointer(block)
    for line in range(len(starts)):
        at, end = strip(data, wide(starts[line]), wide(ends[line]))
        matched[line] = len(fields)
        for index in range(len(fields)):
            field = fields[index]
            if field.flags & PADDED:
                at = skip_leading(data, at, end, _SPACE)
            stop = _find_delimiter(data, at, end, field, pointer(delimiters))
            if (stop < 0 and field.size and not field.flags & MAY_END_LINE) or (field.flags & EMPTY and stop != at):
                matched[line] = index
                break
            if field.role >= 0:
                spans[field.role, 0, line], spans[field.role, 1, line] = at, end if stop < 0 else stop
                if field.flags & PADDED and stop >= 0:
                    spans[field.role, 1, line] = skip_trailing(data, at, stop, _SPACE)
            if stop < 0:
                break
            at = stop if field.flags & LOOKAHEAD else stop + field.size


class TextReader:
    """A `Reader` of one text format. Whatever follows the last field is ignored."""

    def __init__(self, log_format: Format, fields: Sequence[TextField]) -> None:
        self._format, self._present = log_format, sum({1 << field.role for field in fields if field.role >= 0})
        roles = [field.role for field in fields]
        self._time_index = len(roles) if PAYLOAD in roles or TIME not in roles else roles.index(TIME)
        self._fields, delimiters = np.zeros(len(fields), _FIELD), b""
        for index, field in enumerate(fields):
            self._fields[index] = field.role, field.flags, field.skip, len(delimiters), len(field.delimiter)
            delimiters += field.delimiter
        self._delimiters = np.frombuffer(delimiters + b"\0", np.uint8)  # An empty delimiter's first byte is read too.

    def split(self, data: Bytes, starts: Array, ends: Array) -> SplitResult:
        spans, matched = empty_spans(len(starts)), np.empty(len(starts), np.int32)
        _split(data, starts, ends, self._fields, self._delimiters, spans, matched)
        # A line that fails after a time of plausible length is probably of this format, unless that is an envelope.
        recognised = (matched > self._time_index) & (spans[TIME, 1] - spans[TIME, 0] >= _MIN_TIME_BYTES)
        failure = np.where(recognised, ParseError.TRUNCATED, ParseError.UNKNOWN_FORMAT)
        error = np.where(matched == len(self._fields), 0, failure).astype(np.int8)
        present = np.full(len(starts), self._present, np.int32)
        return SplitResult([Fields(self._format, data, spans, present, np.flatnonzero(error == 0))], error)
