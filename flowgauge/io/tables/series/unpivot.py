"""Unpivots a table whose dates run across its columns, into one with a row for each date."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from flowgauge.arrays import Bools, Floats
from flowgauge.errors import InputError
from flowgauge.io.tables.series.frequency import RegularStep, infer_step
from flowgauge.io.tables.series.layout import is_index
from flowgauge.io.tables.series.measures import have_units
from flowgauge.io.tables.series.months import calendar_step
from flowgauge.io.tables.series.options import TableOptions
from flowgauge.io.tables.series.time_column import date_columns, times_of
from flowgauge.io.tables.series.time_units import holds_unit, unit_of
from flowgauge.io.tables.series.totals import is_sum, without_totals
from flowgauge.io.tables.sheets.cell_types import TOTAL, infer_cell_type, quoted, quoted_list
from flowgauge.io.tables.sheets.dates import NO_TIME
from flowgauge.io.tables.sheets.dialect import column_names
from flowgauge.io.tables.sheets.numbers import values_of
from flowgauge.io.tables.sheets.periods import month_number, period_starts
from flowgauge.io.tables.sheets.sheet import Sheet, as_text
from flowgauge.io.tables.sheets.times import from_pattern

_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(\d\d)?|1\d{7}[05]0(000)?")  # Or an epoch time.
_MIN_DATES_BESIDE_TIMES = 8
_ID = re.compile(r"(.*[ _])?(id|code|zip|key|station|store|sensor|site|shop|zone|status|sku|fips)", re.IGNORECASE)


def _dated(names: list[str], time_format: str | None) -> list[str]:
    """The names that are times. Beside dates, the names of longer periods head subtotals."""
    if time_format and "%" in time_format:
        times = from_pattern(pa.array(names), time_format).time
        return [name for name, time in zip(names, times, strict=True) if time != NO_TIME]
    dates = [name for name in names if infer_cell_type(name) == "date" or _COMPACT_DATE.fullmatch(name)]
    serials = [name for name in names if re.fullmatch(r"[34]\d{4}", name)]  # Excel's dates, from 1982 to 2036.
    if len(serials) >= _MIN_DATES_BESIDE_TIMES and set(np.diff(list(map(int, serials)))) in ({1}, {7}):
        return serials
    periods = [name for name, start in zip(names, period_starts(names), strict=True) if start]
    return [name for name in dates if not TOTAL.search(name)] or periods


def _with_first_row_as_header(sheet: Sheet) -> Sheet:
    """A header of years or of dates like 20250131 looks like a row of numbers."""
    cells = [as_text(column.slice(0, 1))[0].as_py() or "" for column in sheet.columns.values()]
    dated = _dated(cells, None)
    if len(sheet.rows) < 2 or len(dated) < 3 or dated not in (sorted(set(dated)), sorted(set(dated), reverse=True)):
        return sheet
    columns = dict(zip(column_names(cells), sheet.columns.values(), strict=True))
    return replace(sheet, columns=columns, unnamed=frozenset()).take(np.arange(len(sheet.rows)) > 0)


def dates_across(sheet: Sheet, options: TableOptions) -> tuple[Sheet, list[str], str | None]:
    """The sheet, and the columns that are headed by times.

    In a grid of years by months, the third value is the column that has the other part of each time.
    """
    if options.time:
        return sheet, [], None
    cell_types = {name: sheet.cell_type(name) for name in sheet.columns}
    is_headless = len(sheet.unnamed) >= len(sheet.columns) and "date" not in cell_types.values()
    headed = _with_first_row_as_header(sheet) if is_headless else sheet
    dated, first = _dated(list(headed.columns), options.time_format), next(iter(headed.columns))
    dates = date_columns(sheet, cell_types) if headed is sheet or first not in dated else []
    if dates and (len(dated) < _MIN_DATES_BESIDE_TIMES or any(_has_step(sheet, name, options) for name in dates)):
        return sheet, [], None
    if len(dated) > 1:
        has_months = holds_unit(headed, first, "month") and (headed.cell_type(first) == "text" or unit_of(first))
        return headed, dated, first if has_months and all(len(name) == 4 for name in dated) else None
    parts = [name for name in headed.columns if name[0].isalpha() and month_number(name)]
    parts = [name for name, start in zip(parts, period_starts([f"{n} 2000" for n in parts]), strict=True) if start]
    years = [name for name in headed.columns if name == first or unit_of(name) == "year"] if len(parts) > 2 else []
    year = next((name for name in years[::-1] if name not in parts and holds_unit(headed, name, "year")), None)
    return (headed, parts, year) if year else (sheet, [], None)


def _has_step(sheet: Sheet, name: str, options: TableOptions) -> bool:
    """Whether a column of dates can be the table's time, and is not just a fact about each row."""
    try:
        time = np.unique(times_of(sheet, (name,), None, options.time_format).time)
    except InputError:
        return True
    time = time[time != NO_TIME]
    return len(time) > 2 and isinstance(
        calendar_step(time, None, zoned=True) or infer_step(time, time * 0), RegularStep
    )


def _grid_times(sheet: Sheet, dated: list[str], part: str) -> list[str]:
    """The month of each cell in a grid of years by months, column by column."""
    cells = [text or "" for text in as_text(sheet.columns[part]).to_pylist()]
    months_across = dated[0][0].isalpha()
    months = list(dict.fromkeys(filter(None, map(month_number, dated if months_across else cells))))
    if len(months) == 12 and months[0] not in (1, 12) and months[1] == months[0] + 1:
        raise InputError(
            f"{sheet.name} has years that start in month {months[0]}; write the calendar year in each date"
        )
    pairs = ((cell, head) if months_across else (head, cell) for head in dated for cell in cells)
    return [f"{year}-{number:02}" if (number := month_number(month)) else month for year, month in pairs]


def unpivot(sheet: Sheet, options: TableOptions, notes: list[str]) -> tuple[Sheet, TableOptions]:
    """The long table, and the options that read it. Any other table is returned as it is."""
    sheet, dated, part = dates_across(sheet, options)
    if not dated:
        return sheet, options
    if options.count:
        raise InputError(f"{sheet.name} has a date at the head of each column of counts; leave out --count")
    given = [*options.series, *filter(None, (options.origin, options.destination))]
    named = {name for wanted in (*given, "origin", "destination") for name in sheet.matches(wanted)}
    others = [name for name in sheet.columns if name not in dated and name != part]
    labels = [name for name in others if name in named or _is_label(sheet, name, is_first=name == others[0])]
    notes.append(f"Found times at the head of {len(dated):,} columns, {quoted(dated[0])} to {quoted(dated[-1])}")
    if labels:
        notes.append(f"Took the rows' labels from {quoted_list(labels)}")
    if ignored := [name for name in others if name not in labels]:
        notes.append(f"Ignored {quoted_list(ignored)}")
    sheet = without_totals(sheet, _totals(sheet, dated, [*labels, *filter(None, [part])], options), notes)

    height = len(sheet.rows)
    row, column = np.tile(np.arange(height), len(dated)), np.repeat(np.arange(len(dated)), height)
    times = pa.array(_grid_times(sheet, dated, part)) if part else pa.array(dated).take(column)
    counts = pa.concat_arrays([as_text(sheet.columns[name]) for name in dated])
    *_, time, count = column_names([*labels, "time", "count"])
    columns = {time: times, **{name: sheet.columns[name].take(row) for name in labels}, count: counts}
    long = replace(sheet, columns=columns, rows=sheet.rows[row], unnamed=frozenset(), unpivoted=count)
    if part:  # The months before the first count and after the last are only there to fill the grid.
        filled = times.filter(counts.is_valid()).to_pylist() or [""]
        long = long.take(np.array([min(filled) <= each <= max(filled) for each in times.to_pylist()]))
    numeric = [name for name in labels if sheet.cell_type(name) == "number"]
    series = options.series or (tuple(labels) if numeric and not named else ())
    return long, replace(options, time=time, count=(count,), series=series)


def _is_label(sheet: Sheet, name: str, *, is_first: bool) -> bool:
    """Text is a label, and numbers are under a name like `store`, or if they come first and there is no text."""
    if sheet.cell_type(name) == "text":
        return not have_units(sheet.sample(name))
    if sheet.cell_type(name) != "number" or TOTAL.search(name):
        return False
    has_text = any(sheet.cell_type(other) == "text" for other in sheet.columns)
    return (is_first and not has_text) or (bool(_ID.fullmatch(name)) and not is_index(sheet, name))


def _totals(sheet: Sheet, dated: list[str], labels: list[str], options: TableOptions) -> Bools:
    """The rows that are labelled as totals and are no less than any other, or lie at an end and sum the others."""
    values = np.nan_to_num(values_of(sheet, dated, options.decimal_mark))
    totals = np.zeros(len(values), np.bool_)
    for name in labels:
        texts = [text or "" for text in as_text(sheet.columns[name]).to_pylist()]
        for row in [row for row, text in enumerate(texts) if TOTAL.search(text)]:
            totals[row] |= bool(TOTAL.fullmatch(texts[row])) or _ends_run(values, totals, row)
    for row in 0, len(values) - 1:
        others = ~totals & (np.arange(len(values)) != row)
        totals[row] |= others.sum() > 1 and _sums(values[row], values[others])
    return totals & ~totals.all()


def _ends_run(values: Floats, totals: Bools, row: int) -> bool:
    """Whether a row is the subtotal of those above it, back to the last total."""
    first = int(np.flatnonzero(np.append(True, totals[:row]))[-1])
    return _sums(values[row], values[first:row])


def _sums(total: Floats, parts: Floats) -> bool:
    sums = parts.sum(axis=0)
    return bool(total.any() and (is_sum(total, sums) | (total == sums)).all())
