"""Finds and reads times that are not written as one date: split over columns, or as periods, ranges or offsets."""

import re
from collections.abc import Callable
from datetime import date, timedelta

import numpy as np
import pyarrow as pa

from flowgauge.io.tables.series.labels import group_codes
from flowgauge.io.tables.series.time_offsets import from_offsets, offset_unit
from flowgauge.io.tables.series.time_units import holds_unit, unit_columns, unit_of, unit_value
from flowgauge.io.tables.sheets.cell_types import name_words, quoted
from flowgauge.io.tables.sheets.periods import period_starts, range_starts, week_starts
from flowgauge.io.tables.sheets.sheet import Column, Sheet, as_text, dictionary_encode

_POSITIONS = ("year", "month", "day", "hour", "minute", "second")
# The units that give a date, the most precise first.
_DATES = (("year", "month", "day"), ("year", "yearday"), ("year", "week"), ("year", "month"), ("year", "quarter"))
_PERIOD_NAME = re.compile(
    r"\b(date|datum|fecha|ds|time|period\w*|yearmonth|yearweek|yyyymm|ym|(year|month) (id|key))\b"
)
_SAMPLE_ROWS = 1000

_Starts = Callable[[list[str]], list[str]]


def find_parts(sheet: Sheet, names: list[str]) -> tuple[str, ...]:
    """The columns that give a time together, where none holds dates. Empty if there are none."""
    if offsets := [name for name in names if offset_unit(sheet, name)]:
        return (offsets[0],)
    units = unit_columns(sheet, names)
    for wanted in _DATES:
        if all(unit in units for unit in wanted):
            has_hours = wanted[-1].endswith("day") and "hour" in units
            return tuple(units[unit] for unit in (*wanted, *_POSITIONS[3:] * has_hours) if unit in units)
    # Any numbers near 2000 look like years, so a column of numbers needs a fitting name.
    likely = [
        name
        for name in sorted(names, key=lambda name: unit_of(name) == "year")
        if sheet.cell_type(name) != "number" or unit_of(name) or _PERIOD_NAME.search(name_words(name))
    ]
    if any(unit_of(name) in ("quarter", "month", "week", "day") for name in names):  # Years alone would lose it.
        likely = [name for name in likely if unit_of(name) != "year"]
    return next(((name,) for name in likely if _spelling(sheet, name)), ())


def _spelling(sheet: Sheet, name: str) -> _Starts | None:
    """What gives the start of most cells of a column, if they are ranges of dates or the names of periods."""
    is_weeks = unit_of(name) == "week" or "yearweek" in name.lower()
    starts = range_starts if sheet.cell_type(name) == "date" else week_starts if is_weeks else period_starts
    texts, codes = dictionary_encode(sheet.columns[name].slice(0, _SAMPLE_ROWS).drop_null())
    return starts if 2 * np.array(starts(texts.to_pylist()), np.bool_)[codes].sum() > len(codes) else None


def assemble(sheet: Sheet, columns: tuple[str, ...], notes: list[str]) -> Column | None:
    """Each row's time as text, or null. None if the columns hold a date, or a date and a time of day."""
    if len(columns) > 1:
        return _from_columns(sheet, columns, notes)
    if unit := offset_unit(sheet, columns[0]):
        return from_offsets(sheet, columns[0], unit, notes)
    if not (starts := _spelling(sheet, columns[0])):
        return None
    if starts is week_starts:
        notes.append(_weeks_note(columns[0]))
    texts, codes = dictionary_encode(sheet.columns[columns[0]])
    return pa.array([start or None for start in starts(texts.to_pylist())], pa.string()).take(codes)


def _weeks_note(column: str) -> str:
    return f"Took {quoted(column)} as ISO 8601 weeks, which start on Monday"


def _from_columns(sheet: Sheet, columns: tuple[str, ...], notes: list[str]) -> Column | None:
    """The columns' names give their units. Failing that, they run from the year down."""
    units = {unit: name for name in columns if (unit := unit_of(name))}
    if "year" not in units or len(units) < len(columns):
        units = dict(zip(_POSITIONS, columns, strict=False))
    if len(units) < len(columns) or not holds_unit(sheet, units["year"], "year"):
        return None
    if "week" in units:
        notes.append(_weeks_note(units["week"]))
    _, distinct, codes = np.unique(group_codes(sheet, columns), return_index=True, return_inverse=True)
    values = [
        [unit_value(cell or "", unit) for cell in as_text(sheet.columns[name].take(distinct)).to_pylist()]
        for unit, name in units.items()
    ]
    times = [_time_text(dict(zip(units, row, strict=True))) for row in zip(*values, strict=True)]
    return pa.array(times, pa.string()).take(codes)


def _time_text(found: dict[str, int | None]) -> str | None:
    parts = {unit: number for unit, number in found.items() if number is not None}
    if len(parts) < len(found):
        return None
    try:
        if "yearday" in parts:
            day = date(parts["year"], 1, 1) + timedelta(parts["yearday"] - 1)
            if day.year > parts["year"]:
                return None
        elif "week" in parts and not {"month", "day"} <= parts.keys():
            day = date.fromisocalendar(parts["year"], parts["week"], parts.get("day", 1))
        else:
            day = date(parts["year"], parts.get("month", 3 * parts.get("quarter", 1) - 2), parts.get("day", 1))
    except ValueError:
        return None
    return f"{day} {parts.get('hour', 0):02}:{parts.get('minute', 0):02}:{parts.get('second', 0):02}"
