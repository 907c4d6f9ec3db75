"""Splits lines of key=value pairs: logfmt, in which spaces part them, and LTSV, in which tabs do."""

import numpy as np

from flowgauge.arrays import Array, Bytes
from flowgauge.io.logs.aliases import FieldMapping
from flowgauge.io.logs.fields import AGENT, PAYLOAD, TARGETS, TIME
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide
from flowgauge.io.logs.kernels.json_strings import string_end
from flowgauge.io.logs.kernels.keyed_reader import (
    HAS_ESCAPES,
    NORMALISED,
    ROOT_HASH,
    AliasTable,
    KeyedReader,
    Scan,
    extend_hash,
    store,
)
from flowgauge.io.logs.kernels.scanning import skip_leading
from flowgauge.io.logs.parse_errors import ParseError
from flowgauge.jit import helper, kernel

_MIN_PAIRS = 3
_TAB, _SPACE, _QUOTE, _EQUALS, _COLON, _COMMA, _SEMICOLON, _OPEN, _CLOSE = b'\t "=:,;[]'
_ZERO, _NINE, _DOT, _MINUS, _UNDERSCORE, _AT = b"09.-_@"
_NEEDED = sum(1 << role for role in (*TARGETS, PAYLOAD))
_UNKNOWN_FORMAT, _DATE_BYTES = int(ParseError.UNKNOWN_FORMAT), len("2026-03-14")


@helper
def _is_digit(data: Pointer, at: int, end: int) -> bool:
    return at < end and _ZERO <= byte(data, at) <= _NINE


@helper
def _is_time_of_day(data: Pointer, at: int, end: int) -> bool:
    return at + 2 < end and _is_digit(data, at, end) and byte(data, at + 2) == _COLON


@helper
def _read_key(data: Pointer, at: int, end: int, normalised: Pointer) -> tuple[int, np.uint64]:
    """The offset after a run of letters, digits and `.-_@`, which is `at` if a digit comes first; and its hash."""
    stop, key = at, np.uint64(ROOT_HASH)
    while stop < end:
        char = byte(data, stop)
        if not (byte(normalised, char) or char == _UNDERSCORE or char == _MINUS or char == _DOT or char == _AT):
            break
        stop, key = stop + 1, extend_hash(key, byte(normalised, char))
    return at if _is_digit(data, at, end) else stop, key


@helper
def _agent_end(data: Pointer, stop: int, end: int, normalised: Pointer) -> int:
    """An agent that no quotes enclose goes on from the space at `stop` until the next key."""
    while stop < end:
        after = _read_key(data, stop + 1, end, normalised)[0]
        if stop + 1 < after < end and byte(data, after) == _EQUALS:
            break
        stop = find(data, stop + 1, end, _SPACE)
    return stop


@helper
def _value(data: Pointer, at: int, end: int, separator: int) -> tuple[int, int, int]:
    """A value's span, inside any quotes or without a comma or a semicolon after it; and the separator's offset."""
    if separator == _SPACE and at < end and byte(data, at) == _QUOTE:
        stop = string_end(data, at + 1, end)
        return at + 1, stop, find(data, stop, end, _SPACE)
    stop = find(data, at, end, separator)
    is_listed = (
        separator == _SPACE and at < stop and (byte(data, stop - 1) == _COMMA or byte(data, stop - 1) == _SEMICOLON)
    )
    return at, stop - is_listed, stop


@helper
def _leading_time(data: Pointer, at: int, end: int) -> tuple[int, int]:
    """The span of the first word that begins with a digit, inside any brackets; with the next, if it is only a date."""
    while at < end and not _is_digit(data, at + (byte(data, at) == _OPEN), end):
        at = skip_leading(data, find(data, at, end, _SPACE), end, _SPACE)
    at += at < end and byte(data, at) == _OPEN
    stop = find(data, at, end, _SPACE)
    if stop - at <= _DATE_BYTES and _is_digit(data, stop + 1, end):
        stop = find(data, stop + 1, end, _SPACE)
    return at, find(data, at, stop, _CLOSE)


@kernel
def _scan(block: Bytes, starts: Array, ends: Array, char_map: Bytes, slots: Array, scan: Scan) -> None:
    """A line fits if it has three pairs, and a path or a whole line. Its time may come before the pairs."""
    data, normalised = pointer(block), pointer(char_map)
    for line in range(len(starts)):
        at, end = wide(starts[line]), wide(ends[line])
        separator, pairs, first_pair = _TAB if find(data, at, end, _TAB) < end else _SPACE, 0, end
        while at < end:
            stop, key = _read_key(data, at, end, normalised)
            is_pair = at < stop < end and (
                byte(data, stop) == _EQUALS or (separator == _TAB and byte(data, stop) == _COLON)
            )
            first, last, after = _value(data, stop + 1 if is_pair else at, end, separator)
            is_bare = is_pair and separator == _SPACE and first == stop + 1
            if is_bare and last - first == _DATE_BYTES and _is_time_of_day(data, after + 1, end):
                last = after = find(data, after + 1, end, _SPACE)
            if is_pair:
                store(data, first, last, key, slots, scan, line)
                pairs, first_pair = pairs + 1, min(first_pair, at)
            if is_bare and scan.spans[AGENT, 0, line] == first:
                scan.spans[AGENT, 1, line] = after = _agent_end(data, after, end, normalised)
            at = after + 1
        if separator == _TAB:
            scan.present[line] &= ~HAS_ESCAPES
        scan.error[line] = 0 if pairs >= _MIN_PAIRS and scan.present[line] & _NEEDED else _UNKNOWN_FORMAT
        if not scan.present[line] & 1 << TIME:
            first, last = _leading_time(data, wide(starts[line]), first_pair)
            scan.spans[TIME, 0, line], scan.spans[TIME, 1, line] = first, find(data, first, last, _TAB)
            scan.present[line] |= (first < last) << TIME


class PairReader(KeyedReader):
    def __init__(self, mapping: FieldMapping) -> None:
        super().__init__(mapping, "key=value pairs")

    def _fill(self, data: Bytes, starts: Array, ends: Array, table: AliasTable, scan: Scan) -> None:
        _scan(data, starts, ends, NORMALISED, table.slots, scan)
