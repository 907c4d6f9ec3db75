"""Gives each line its event time: by the kernel for servers' timestamps, and else by the tables' parser."""

from datetime import UTC, tzinfo
from functools import lru_cache

import numpy as np
import pyarrow as pa

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.io.logs.fields import DATE, TIME, Fields, is_empty
from flowgauge.io.logs.kernels.timestamps import (
    DATE_ONLY,
    END_TIME,
    LOCAL,
    MIN_TIME,
    NO_TIME,
    TIME_ONLY,
    UNPARSED,
    ZONED,
    parse_timestamps,
)
from flowgauge.io.logs.parse_errors import ParseError
from flowgauge.io.tables.sheets.zones import from_wall_clock

_MAX_TIME_BYTES, _MIN_DIGITS = 64, 5


def time_texts(fields: Fields, rows: Ints | None = None) -> list[str]:
    """Each line's time as text, after its date if the time is empty or only a time of day."""
    raw, parts = fields.data.data, []
    for role in DATE, TIME:
        spans = zip(*fields.span(role, rows).tolist(), strict=True)
        parts.append([str(raw[start : min(end, start + _MAX_TIME_BYTES)], "utf-8", "replace") for start, end in spans])
    return [
        f"{date} {time}".strip() if not time or ":" in time[:3] else time.strip("[]")
        for date, time in zip(*parts, strict=True)
    ]


@lru_cache(maxsize=8)  # A bad date comes back with each format that its line nearly matches.
def parse_texts(texts: tuple[str, ...], time_format: str | None) -> tuple[Ints, Bools, Bools]:
    """The times, whether each names its zone, and whether it is ambiguous. Each distinct text is parsed once."""
    from flowgauge.io.tables.sheets import dates, times

    distinct: dict[str, int] = {}
    codes = np.array([distinct.setdefault(text, len(distinct)) for text in texts])
    column, ambiguous = pa.array(list(distinct), pa.string()), np.zeros(len(distinct), np.bool_)
    first, *others = dates.parse_dates(column, time_format if time_format in dates.DATE_ORDERS else None).values()
    time, zoned = first.time, first.zoned
    for other in others:
        ambiguous |= (time != NO_TIME) & (other.time != NO_TIME) & (time != other.time)
        time = np.maximum(time, other.time)
    if time_format and "%" in time_format:
        given = times.from_pattern(column, time_format)
        time, zoned, ambiguous = given.time, given.zoned, np.zeros_like(ambiguous)
    for code, text in enumerate(distinct):
        if time[code] == NO_TIME and (found := times.from_number(text)):
            time[code], zoned[code] = found
        elif not any(char in text for char in ":.h") and len(text) < 12:
            time[code] = NO_TIME  # A date alone.
    invalid = ambiguous | (time < MIN_TIME) | (time >= END_TIME)
    return np.where(invalid, NO_TIME, time)[codes], zoned[codes], ambiguous[codes]


def _add_dates(fields: Fields, time: Ints, kind: Array) -> None:
    """Add the date field to each time of day, and take it in place of each time that was not parsed."""
    if len(rows := np.flatnonzero((kind == TIME_ONLY) | (kind == UNPARSED))):
        date, date_kind = parse_timestamps(fields.data, fields.span(DATE, rows))
        time_only = kind[rows] == TIME_ONLY
        time[rows] = date + time[rows] * time_only
        kind[rows] = np.where(time_only, np.where(date_kind == DATE_ONLY, LOCAL, UNPARSED), date_kind)


def read_times(fields: Fields, zone: tzinfo, time_format: str | None) -> tuple[Ints, Array]:
    """Each line's epoch milliseconds or `NO_TIME`, and its `ParseError`. `zone` and `time_format` are the user's.

    A line with no time of its own has its envelope's.
    """
    time, kind = parse_timestamps(fields.data, fields.span(TIME))
    error = np.zeros(len(time), np.int8)
    if (kind == ZONED).all():
        return time, error
    _add_dates(fields, time, kind)
    unparsed = (kind != LOCAL) & (kind != ZONED)
    time[unparsed] = NO_TIME
    if len(rows := np.flatnonzero(unparsed)) and not fields.format.headerless:
        rows = rows[~(is_empty(fields.span(TIME, rows)) & is_empty(fields.span(DATE, rows)))]
        texts = time_texts(fields, rows)
        if plausible := [at for at, text in enumerate(texts) if sum(map(str.isdigit, text)) >= _MIN_DIGITS]:
            rows, time_format = rows[plausible], fields.format.time_format or time_format
            time[rows], zoned, ambiguous = parse_texts(tuple(texts[at] for at in plausible), time_format)
            kind[rows], error[rows] = np.where(zoned, ZONED, LOCAL), ambiguous * ParseError.AMBIGUOUS_DATE
    local = (kind == LOCAL) & (time != NO_TIME)
    if zone is not UTC and not fields.format.utc and local.any():
        time[local] = from_wall_clock(time[local], zone)
    if fields.outer_time is not None:
        absent = is_empty(fields.span(TIME)) & is_empty(fields.span(DATE))
        time[absent] = fields.outer_time[fields.selected[absent]]
    error[(time == NO_TIME) & (error == 0)] = ParseError.NO_TIME
    return time, error
