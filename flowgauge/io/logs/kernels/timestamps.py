"""Parses the timestamps that servers write: ISO 8601, the Common Log Format's, and epoch times."""

import numpy as np

from flowgauge.arrays import Array, Bytes, Ints
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, pointer, wide, word
from flowgauge.jit import helper, kernel

NO_TIME = np.iinfo(np.int64).min
UNPARSED, LOCAL, ZONED, DATE_ONLY, TIME_ONLY = range(5)
"""The kinds of timestamp. A `ZONED` one is in UTC, and a `LOCAL` one is a wall-clock time that names no zone."""

_SPACE, _SLASH, _DOT, _COLON, _PLUS, _MINUS, _ZERO, _T, _Z, _OPEN, _CLOSE = b" /.:+-0TZ[]"
_UTC = int.from_bytes(b"UTC", "little")
_MONTHS = np.array([int.from_bytes(m, "little") for m in b"jan feb mar apr may jun jul aug sep oct nov dec".split()])
_MIN_YEAR, _YEARS, _DAY = 1900, 300, 86_400_000
_MONTH_STARTS = (np.datetime64(f"{_MIN_YEAR}-01") + np.arange(12 * _YEARS + 1)).astype("M8[D]").astype(np.int64)
MIN_TIME, END_TIME = int(_MONTH_STARTS[0]) * _DAY, int(_MONTH_STARTS[-1]) * _DAY
"""The years 1900 to 2199 are the epoch milliseconds from `MIN_TIME` up to `END_TIME`."""


@helper
def _parse_integer(data: Pointer, at: int, end: int) -> tuple[int, int]:
    """The value of the digits from `at`, and the offset after them."""
    value = 0
    while at < end and 0 <= byte(data, at) - _ZERO <= 9:
        value, at = 10 * value + byte(data, at) - _ZERO, at + 1
    return value, at


@helper
def _parse_fraction(data: Pointer, at: int, end: int) -> tuple[int, int]:
    """The milliseconds of a fraction of a second, if one begins at `at`, and the offset after it.

    A float's last digits are noise, so it is rounded to microseconds before it is truncated.
    """
    if not (at < end and byte(data, at) | 2 == _DOT):  # Or a comma.
        return 0, at
    value, stop = _parse_integer(data, at + 1, min(at + 8, end))
    for _ in range(at + 8 - stop):
        value *= 10
    return (value + 5) // 10_000, _parse_integer(data, stop, end)[1]


@helper
def _apply_zone(data: Pointer, at: int, end: int, millis: int) -> tuple[int, int]:
    """`millis` less the UTC offset in `data[at:end]`, which is `Z`, `UTC`, `+01`, `+0100` or `+01:00`; and the kind."""
    sign = byte(data, at)
    if (sign == _Z and at + 1 == end) or (at + 3 == end and wide(word(data, end - 8)) >> 40 == _UTC):
        return millis, ZONED
    (hours, stop), minutes = _parse_integer(data, at + 1, end), 0
    if stop == at + 5:
        hours, minutes = hours // 100, hours % 100
    elif stop != at + 3:
        return 0, UNPARSED
    elif stop + 3 == end and byte(data, stop) == _COLON:
        minutes, stop = _parse_integer(data, stop + 1, end)
    if stop != end or (sign != _PLUS and sign != _MINUS) or hours > 23 or minutes > 59:
        return 0, UNPARSED
    return millis - (hours * 60 + minutes) * (60_000 if sign == _PLUS else -60_000), ZONED


@helper
def _parse_time_of_day(data: Pointer, at: int, end: int) -> tuple[int, int]:
    """The milliseconds from midnight of `9:00:00`, with any fraction and zone; and `LOCAL`, `ZONED` or `UNPARSED`."""
    hour, colon = _parse_integer(data, at, min(at + 2, end))
    minute, middle = _parse_integer(data, colon + 1, end)
    second, stop = _parse_integer(data, middle + 1, end)
    if colon == at or middle != colon + 3 or stop != middle + 3 or hour > 23 or minute > 59 or second > 60:
        return 0, UNPARSED
    if byte(data, colon) != _COLON or byte(data, middle) != _COLON:
        return 0, UNPARSED
    millis, at = _parse_fraction(data, stop, end)
    millis += ((hour * 60 + minute) * 60 + second) * 1000
    at += at < end and byte(data, at) == _SPACE
    return (millis, LOCAL) if at == end else _apply_zone(data, at, end, millis)


@helper
def _parse_date(data: Pointer, at: int, end: int, months: Pointer, month_starts: Pointer) -> tuple[int, int]:
    """The days since the epoch of `2026-03-02`, `2026/03/02` or `02/Mar/2026`, and the offset after it, or else -1."""
    (first, stop), year, month, day = _parse_integer(data, at, end), 0, 0, 0
    separator = byte(data, stop) if at + 10 <= end and stop <= at + 4 else 0
    if stop == at + 4 and (separator == _MINUS or separator == _SLASH) and byte(data, at + 7) == separator:
        month, stop = _parse_integer(data, at + 5, at + 7)
        year = first if stop == at + 7 else 0
        day, stop = _parse_integer(data, at + 8, at + 10)
    elif stop == at + 2 and separator == _SLASH and at + 11 <= end and byte(data, at + 6) == _SLASH:
        name, day, month = wide(word(data, at + 3)) & 0xFFFFFF | 0x202020, first, 1  # Three letters, in lower case.
        while month <= 12 and months[month - 1] != name:
            month += 1
        year, stop = _parse_integer(data, at + 7, at + 11)
    index = 12 * (year - _MIN_YEAR) + month - 1
    if 1 <= month <= 12 and 0 <= index < 12 * _YEARS and 1 <= day <= month_starts[index + 1] - month_starts[index]:
        return month_starts[index] + day - 1, stop
    return 0, -1


@helper
def _parse_basic(digits: int, month_starts: Pointer) -> tuple[int, int]:
    """The milliseconds of 20260302090000, and `LOCAL` or `UNPARSED`. As an epoch time, that would be in 1970."""
    year, month, day = digits // 10**10, digits // 10**8 % 100, digits // 10**6 % 100
    hour, minute, second = digits // 10**4 % 100, digits // 100 % 100, digits % 100
    index = 12 * (year - _MIN_YEAR) + month - 1
    if not (1 <= month <= 12 and 1 <= day <= month_starts[index + 1] - month_starts[index]):
        return 0, UNPARSED
    millis = (month_starts[index] + day - 1) * _DAY + ((hour * 60 + minute) * 60 + second) * 1000
    return millis, LOCAL if hour < 24 and minute < 60 and second <= 60 else UNPARSED


@helper
def _same_bytes(data: Pointer, at: int, other: int, size: int) -> bool:
    """Whether two ranges of `size` bytes, which must be at least 8, are equal."""
    difference = word(data, at + size - 8) ^ word(data, other + size - 8)
    for j in range(0, size - 8, 8):
        difference |= word(data, at + j) ^ word(data, other + j)
    return not difference


@kernel
def _parse(
    block: Bytes, starts: Array, ends: Array, months: Ints, month_starts: Ints, times: Ints, kinds: Array
) -> None:
    data = pointer(block)
    for i in range(len(starts)):
        at, end = wide(starts[i]), wide(ends[i])
        if i and 8 <= end - at == ends[i - 1] - starts[i - 1] and _same_bytes(data, at, wide(starts[i - 1]), end - at):
            times[i], kinds[i] = times[i - 1], kinds[i - 1]  # Neighbours often share their second.
            continue
        if at + 2 <= end and byte(data, at) == _OPEN and byte(data, end - 1) == _CLOSE:
            at, end = at + 1, end - 1
        value, stop = _parse_integer(data, at, min(at + 19, end))
        digits = stop - at
        if digits == 14 and stop == end and _MIN_YEAR <= value // 10**10 < _MIN_YEAR + _YEARS:
            time, kind = _parse_basic(value, pointer(month_starts))
        elif digits >= 9:  # An epoch time. Its length tells s, ms, us or ns.
            millis, stop = _parse_fraction(data, stop, end)
            time = value * 1000 + millis if digits < 11 else value
            time = time if digits < 14 else time // 1000 if digits < 17 else time // 1_000_000
            kind = ZONED if stop == end and value > 0 else UNPARSED
        elif stop < end and byte(data, stop) == _COLON:
            time, kind = _parse_time_of_day(data, at, end)
            kind = TIME_ONLY if kind == LOCAL else UNPARSED
        else:
            day, stop = _parse_date(data, at, end, pointer(months), pointer(month_starts))
            time, kind = 0, DATE_ONLY if stop == end else UNPARSED
            if 0 <= stop < end and (byte(data, stop) == _T or byte(data, stop) == _SPACE or byte(data, stop) == _COLON):
                time, kind = _parse_time_of_day(data, stop + 1, end)
            time += day * _DAY
        times[i], kinds[i] = time, kind if MIN_TIME <= time < END_TIME else UNPARSED


def parse_timestamps(data: Bytes, span: Array) -> tuple[Ints, Array]:
    """Each timestamp's milliseconds, from the epoch or for `TIME_ONLY` from midnight; and its kind."""
    times, kinds = np.empty(span.shape[1], np.int64), np.empty(span.shape[1], np.int8)
    _parse(data, span[0], span[1], _MONTHS, _MONTH_STARTS, times, kinds)
    return times, kinds
