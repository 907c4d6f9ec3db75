"""Finds the columns that give each row's time, and reads them."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pyarrow.compute as pc

from flowgauge.arrays import Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.date_parts import assemble, find_parts
from flowgauge.io.tables.series.measures import has_rate_name
from flowgauge.io.tables.series.options import TableOptions
from flowgauge.io.tables.series.time_units import unit_columns, unit_of
from flowgauge.io.tables.sheets.cell_types import CellType, normalise_column_name, quoted_list
from flowgauge.io.tables.sheets.dates import DAY
from flowgauge.io.tables.sheets.periods import period_starts
from flowgauge.io.tables.sheets.sheet import Sheet, as_text
from flowgauge.io.tables.sheets.times import Times, numeric_time_format, read_times

_TIME_NAME = re.compile(r"(.* )?(t|ts|ds|dt|day|week|period|epoch|unix|at|start|datum|zeit|fecha)|.*(time|date).*")
_SECONDARY = re.compile(r".*\b(end|ended|stop|until|arrival|dropoff|updated|modified|loaded|exported)(time|date)?\b.*")
_TIME_OF_DAY = re.compile(r"[1-9]\d?:\d\d|:[1-9]|:0[1-9]|t\d*[1-9]", re.IGNORECASE)
_MIDNIGHT = re.compile(r"12:00(:00)?\s*am", re.IGNORECASE)
_PLAIN_NAMES = ("date", "time", "datetime", "timestamp", "datum", "fecha")
_CLOCK_NAME = re.compile(r"(.* )?(hour|hr|clock|at|start|uhrzeit|heure|hora)|time( of day)?|zeit|column \d+")


def find_time(sheet: Sheet, cell_types: dict[str, CellType], options: TableOptions) -> tuple[str, ...]:
    """`cell_types` holds the columns that have no other role."""
    if options.time:
        wanted = [options.time] if sheet.matches(options.time) else options.time.split(",")
        return tuple(sheet.find(name.strip(), "--time") for name in wanted)
    found = date_columns(sheet, cell_types, options.time_format)
    has_dates = "date" in cell_types.values() or options.time_format
    parts = () if has_dates else find_parts(sheet, list(cell_types))
    if parts and not any(_agrees(sheet, name, parts) for name in found):
        clocks = [name for name in cell_types if _is_time_of_day(sheet, name, cell_types[name], parts)]
        clocks = [name for name in clocks if cell_types[name] == "clock" and len(parts) == 3]
        return (*parts, *clocks[:1])
    if not found:
        raise InputError(
            f"{sheet.name} has no column of dates or times among {quoted_list(list(sheet.columns))}; "
            "name it with --time, and say how it is written with --time-format"
        )
    first = min(found, key=lambda n: (_is_secondary(n), _has_months(sheet, n), not _has_time_of_day(sheet, n)))
    units = unit_columns(sheet, list(cell_types))
    if _has_months(sheet, first) and "day" in units:
        return first, units["day"]
    times_of_day = [name for name in cell_types if _is_time_of_day(sheet, name, cell_types[name], (first,))]
    if times_of_day and not _has_time_of_day(sheet, first):
        clock = min(times_of_day, key=_is_secondary)
        return (
            (first, clock, units["minute"]) if cell_types[clock] == "number" and "minute" in units else (first, clock)
        )
    return (first,)


def _agrees(sheet: Sheet, name: str, parts: tuple[str, ...]) -> bool:
    """Whether numbers that may be times are so: counts in the tens of thousands also look like Excel's dates."""
    if numeric_time_format(sheet, name) != "excel" or unit_of(name) or normalise_column_name(name) in _PLAIN_NAMES:
        return True
    head = sheet.take(np.arange(len(sheet.rows)) < 1000)
    one, other = (times_of(head, columns, None, None).time // DAY for columns in ((name,), parts))
    return bool(np.median(np.abs(one - other)) <= 366)


def date_columns(sheet: Sheet, cell_types: dict[str, CellType], time_format: str | None = None) -> list[str]:
    """Those that hold dates. Numbers can be times if their name says so, or if they come first and are as large."""
    if found := [name for name, cell_type in cell_types.items() if cell_type == "date"]:
        return found
    named = [name for name in cell_types if _TIME_NAME.fullmatch(normalise_column_name(name))]
    if time_format:
        return (named or list(cell_types))[:1]
    named = [name for name in named if not has_rate_name(name)]
    numeric = [name for name in dict.fromkeys([*named, *list(cell_types)[:1]]) if cell_types[name] == "number"]
    formats = {name: numeric_time_format(sheet, name) for name in numeric}
    return [
        name
        for name, time_format in formats.items()
        if time_format and (name in named or name in sheet.unnamed or time_format != "excel")
    ]


def times_of(
    sheet: Sheet, columns: tuple[str, ...], zone: tzinfo | None, time_format: str | None, groups: Ints | None = None
) -> Times:
    """Read the columns that `find_time` gave."""
    notes: list[str] = []
    cells = [sheet.columns[name] for name in columns]
    dates = len(columns) - (len(columns) > 1 and sheet.cell_type(columns[-1]) == "clock")
    is_numeric = dates == 1 and sheet.cell_type(columns[0]) == "number"
    if (
        not (time_format and ("%" in time_format or is_numeric))
        and (assembled := assemble(sheet, columns[:dates], notes)) is not None
    ):
        cells = [assembled, *cells[dates:]]
    elif dates == 2 and _has_months(sheet, columns[0]):
        months = [start[:8] for start in period_starts(pc.fill_null(as_text(cells[0]), "").to_pylist())]
        cells = [pc.binary_join_element_wise(months, as_text(cells[1]), ""), *cells[2:]]
    elif len(columns) == 3 and sheet.cell_type(columns[1]) == "number":
        cells = [cells[0], pc.binary_join_element_wise(*(pc.utf8_lpad(as_text(c), 2, "0") for c in cells[1:]), ":")]
    if len(cells) > 2:
        raise InputError(
            f"{quoted_list(columns)} do not make a time; give --time as YEAR,MONTH,DAY, with a year of four digits, "
            "or as DATE,TIME"
        )
    joined = dict(zip(columns, cells, strict=False))
    times = read_times(replace(sheet, columns=joined), tuple(joined), zone, time_format, groups)
    return replace(times, notes=notes + times.notes)


def _is_time_of_day(sheet: Sheet, name: str, cell_type: CellType, dates: tuple[str, ...]) -> bool:
    """Times that are all under an hour, one for each date, are durations unless the name says otherwise."""
    words = normalise_column_name(name)
    if cell_type != "clock":
        return cell_type == "number" and words in ("hour", "hr", "hour of day")
    if has_rate_name(name) or re.search("duration|length|elapsed|avg|average|on page", words):
        return False
    sample = sheet.sample(name)
    are_short = len(set(sample)) > 2 and all(re.match(r"00?:", text) for text in sample)
    is_daily = len(dates) == 1 and len(sheet.columns[dates[0]].unique()) == len(sheet.rows)
    return not (are_short and is_daily) or bool(_CLOCK_NAME.fullmatch(words))


def _is_secondary(name: str) -> bool:
    return bool(_SECONDARY.fullmatch(normalise_column_name(name)))


def _has_months(sheet: Sheet, name: str) -> bool:
    """Whether the dates name no day."""
    starts = period_starts(sheet.sample(name))
    return 2 * sum(map(bool, starts)) > len(starts)


def _has_time_of_day(sheet: Sheet, name: str) -> bool:
    sample = sheet.sample(name)
    if sheet.cell_type(name) == "number":
        return any(len(text) > 8 or not text.isdigit() for text in sample)
    return any(_TIME_OF_DAY.search(text) and not _MIDNIGHT.search(text) for text in sample)
