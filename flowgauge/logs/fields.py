"""Reads the time, status and request fields of many lines at once."""

import numpy as np

from flowgauge.arrays import Array, Bytes, Ints
from flowgauge.jit import helper, kernel
from flowgauge.logs.memory import byte, find, wide, word

NO_TIME = np.iinfo(np.int64).min
_SPACE, _SLASH, _DOT, _COLON, _QUERY, _HASH, _PLUS, _MINUS, _ZERO = b" /.:?#+-0"
_PROTOCOL = int.from_bytes(b" HTTP/", "little")
_MONTHS = np.array([int.from_bytes(m, "little") for m in b"jan feb mar apr may jun jul aug sep oct nov dec".split()])
_FIRST_YEAR, _YEARS = 1900, 300
_MONTH_STARTS = (np.datetime64(f"{_FIRST_YEAR}-01") + np.arange(12 * _YEARS + 1)).astype("M8[D]").astype(np.int64)


@helper
def _digits(data: Bytes, start: int, end: int) -> int:
    value = 0
    for at in range(start, end):
        digit = byte(data, at) - _ZERO
        if not 0 <= digit <= 9:
            return -100_000
        value = 10 * value + digit
    return value


@kernel
def _times(data: Bytes, starts: Array, ends: Array, months: Ints, month_starts: Ints, times: Ints) -> None:
    for i in range(len(starts)):
        at, zone = wide(starts[i]), wide(ends[i]) - 5
        if i and zone - at == 21 == ends[i - 1] - starts[i - 1] - 5:  # Neighbours mostly share their second.
            last, differ = wide(starts[i - 1]), np.uint64(0)
            for j in range(0, 19, 6):
                differ |= word(data, at + j) ^ word(data, last + j)
            if not differ:
                times[i] = times[i - 1]
                continue
        times[i] = NO_TIME
        if (
            zone - at < 21
            or byte(data, zone - 1) != _SPACE
            or (byte(data, zone) != _PLUS and byte(data, zone) != _MINUS)
        ):
            continue
        if (
            byte(data, at + 2) != _SLASH
            or byte(data, at + 6) != _SLASH
            or byte(data, at + 14) != _COLON
            or byte(data, at + 17) != _COLON
        ):
            continue
        name, month = wide(word(data, at + 3)) & 0xFFFFFF | 0x202020, 0
        while month < 12 and months[month] != name:
            month += 1
        year, day = _digits(data, at + 7, at + 11) - _FIRST_YEAR, _digits(data, at, at + 2)
        hour, minute = _digits(data, at + 12, at + 14), _digits(data, at + 15, at + 17)
        second, offset = _digits(data, at + 18, at + 20), _digits(data, zone + 1, zone + 5)
        if month == 12 or not (0 <= year < _YEARS and 0 <= hour < 24 and 0 <= minute < 60 and 0 <= second <= 60):
            continue
        days = month_starts[12 * year + month] + day - 1
        if day < 1 or days >= month_starts[12 * year + month + 1] or not 0 <= offset < 2400 or offset % 100 > 59:
            continue
        millis = 0
        if zone - at > 21:
            places = min(zone - at - 22, 3)
            millis = _digits(data, at + 21, at + 21 + places) * (1 if places == 3 else 10 if places == 2 else 100)
            if byte(data, at + 20) != _DOT or millis < 0:
                continue
        east = (offset // 100 * 60 + offset % 100) * (1 if byte(data, zone) == _PLUS else -1)
        times[i] = ((days * 1440 + hour * 60 + minute - east) * 60 + second) * 1000 + millis


def read_times(data: Bytes, span: Array) -> Ints:
    """Epoch milliseconds of times like `10/Oct/2000:13:55:36 -0700`, from 1900 to 2199, or `NO_TIME`."""
    times = np.empty(span.shape[1], np.int64)
    _times(data, span[0], span[1], _MONTHS, _MONTH_STARTS, times)
    return times


@kernel
def _statuses(data: Bytes, starts: Array, ends: Array, statuses: Ints) -> None:
    for i in range(len(starts)):
        at = wide(starts[i])
        statuses[i] = max(_digits(data, at, at + 3), 0) if ends[i] - at == 3 else -1


def read_statuses(data: Bytes, span: Array) -> Ints:
    """Each three-digit status, or a number below 100."""
    statuses = np.empty(span.shape[1], np.int64)
    _statuses(data, span[0], span[1], statuses)
    return statuses


@kernel
def _requests(data: Bytes, starts: Array, ends: Array, parts: Array) -> None:
    for i in range(len(starts)):
        at, end = wide(starts[i]), wide(ends[i])
        parts[0, 0, i] = at
        while at < end and byte(data, at) != _SPACE:
            at += 1
        parts[0, 1, i] = at
        while at < end and byte(data, end - 1) == _SPACE:
            end -= 1
        last = end - 1
        while last > at and last > end - 11 and byte(data, last) != _SPACE:
            last -= 1
        if last >= at and last + 8 <= len(data) and wide(word(data, last)) & 0xFFFFFFFFFFFF == _PROTOCOL:
            end = last
        while at < end and byte(data, at) == _SPACE:
            at += 1
        parts[3, 0, i], parts[3, 1, i] = at, end
        end = find(data, at, find(data, at, end, _QUERY), _HASH)
        while at < end and byte(data, end - 1) == _SPACE:
            end -= 1
        if at < end and byte(data, at) != _SLASH:
            slash = find(data, at, end, _SLASH)
            if slash + 1 < end and byte(data, slash - 1) == _COLON and byte(data, slash + 1) == _SLASH:
                at = find(data, slash + 2, end, _SLASH)
        while at < end and byte(data, at) == _SLASH:
            at += 1
        parts[1, 0, i], parts[1, 1, i] = at, min(find(data, at, end, _SLASH) + 1, end)
        dot = end - 1
        while dot >= at and byte(data, dot) != _DOT and byte(data, dot) != _SLASH:
            dot -= 1
        parts[2, 0, i], parts[2, 1, i] = dot + 1 if dot >= at and byte(data, dot) == _DOT else end, end


def read_requests(data: Bytes, span: Array) -> Array:
    """Four (2, lines) spans in each request: the method, the path's head, its extension, and the target.

    The head is the first segment with the slash after it. A query, a fragment, a scheme and a host are
    no part of the path. The target may hold spaces, and the protocol after it may be absent.
    """
    parts = np.empty((4, 2, span.shape[1]), np.int32)
    _requests(data, span[0], span[1], parts)
    return parts
