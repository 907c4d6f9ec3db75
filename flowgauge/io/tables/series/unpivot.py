"""Unpivots a table whose dates run across its columns, into one with a row for each date."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from flowgauge.arrays import Bools, Floats
from flowgauge.errors import InputError
from flowgauge.io.tables.series.date_parts import unit_columns
from flowgauge.io.tables.series.layout import is_index
from flowgauge.io.tables.series.measures import has_rate_name, have_units, is_fractional
from flowgauge.io.tables.series.options import TableOptions
from flowgauge.io.tables.series.time_column import date_columns
from flowgauge.io.tables.series.totals import is_sum, row_texts, values_of, without_totals
from flowgauge.io.tables.sheets.cell_types import TOTAL, infer_cell_type, quoted, quoted_list
from flowgauge.io.tables.sheets.dates import NO_TIME
from flowgauge.io.tables.sheets.dialect import column_names
from flowgauge.io.tables.sheets.periods import month_number, period_starts
from flowgauge.io.tables.sheets.sheet import Sheet, as_text
from flowgauge.io.tables.sheets.times import from_pattern

_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(\d\d)?")
_ID = re.compile(r"(.*[ _])?(id|code|zip|key|station|store|sensor|site|shop|zone|status|sku|fips)", re.IGNORECASE)


def _dated(names: list[str], time_format: str | None) -> list[str]:
    """The names that are times. Years alone count only if no name is more precise, since they head subtotals."""
    if time_format and "%" in time_format:
        times = from_pattern(pa.array(names), time_format).time
        return [name for name, time in zip(names, times, strict=True) if time != NO_TIME]
    dates = [name for name in names if infer_cell_type(name) == "date" or _COMPACT_DATE.fullmatch(name)]
    periods = [name for name, start in zip(names, period_starts(names), strict=True) if start]
    finer = [name for name in periods if len(name) > 4]
    return [name for name in dates if not TOTAL.search(name)] or finer or periods


def _with_first_row_as_header(sheet: Sheet) -> Sheet:
    """A header of years or of dates like 20250131 looks like a row of numbers."""
    cells = [as_text(column.slice(0, 1))[0].as_py() or "" for column in sheet.columns.values()]
    dated = _dated(cells, None)
    if len(dated) < 3 or dated not in (sorted(set(dated)), sorted(set(dated), reverse=True)):
        return sheet
    columns = dict(zip(column_names(cells), sheet.columns.values(), strict=True))
    return replace(sheet, columns=columns, unnamed=frozenset()).take(np.arange(len(sheet.rows)) > 0)


def dates_across(sheet: Sheet, options: TableOptions) -> tuple[Sheet, list[str], str | None]:
    """The sheet, the columns that are headed by times, and the column of years if those name only months."""
    cell_types = {name: sheet.cell_type(name) for name in sheet.columns}
    if options.time or "date" in cell_types.values():
        return sheet, [], None
    headed = _with_first_row_as_header(sheet) if len(sheet.unnamed) >= len(sheet.columns) else sheet
    if headed is sheet and date_columns(sheet, cell_types):
        return sheet, [], None
    names = list(headed.columns)
    if len(dated := _dated(names, options.time_format)) > 1:
        return headed, dated, None
    months = [name for name in names if name[0].isalpha() and month_number(name)]
    others = [name for name in names if name not in months]
    if len(months) < 3 or not others:
        return sheet, [], None
    are_years = sum(bool(re.fullmatch(r"(19|20)\d\d", text)) for text in headed.sample(others[0]))
    year = unit_columns(headed, others).get("year") or (others[0] if 2 * are_years >= len(headed.rows) else None)
    return (headed, months, year) if year else (sheet, [], None)


def unpivot(sheet: Sheet, options: TableOptions, notes: list[str]) -> tuple[Sheet, TableOptions]:
    """The long table, and the options that read it. Any other table is returned as it is."""
    sheet, dated, year = dates_across(sheet, options)
    if not dated:
        return sheet, options
    if options.count:
        raise InputError(f"{sheet.name} has a date at the head of each column of counts; leave out --count")
    given = [*options.series, *filter(None, (options.origin, options.destination))]
    named = {name for wanted in (*given, "origin", "destination") for name in sheet.matches(wanted)}
    others = [name for name in sheet.columns if name not in dated and name != year]
    labels = [name for name in others if name in named or _is_label(sheet, name, is_first=name == others[0])]
    notes.append(f"Found times at the head of {len(dated):,} columns, {quoted(dated[0])} to {quoted(dated[-1])}")
    if labels:
        notes.append(f"Took the rows' labels from {quoted_list(labels)}")
    if ignored := [name for name in others if name not in labels]:
        notes.append(f"Ignored {quoted_list(ignored)}")
    sheet = _without_rates(sheet, dated, labels, options, notes)
    sheet = without_totals(sheet, _totals(sheet, dated, [*labels, *filter(None, [year])], options), notes)

    height = len(sheet.rows)
    row, column = np.tile(np.arange(height), len(dated)), np.repeat(np.arange(len(dated)), height)
    times = pa.array(dated).take(column)
    if year:
        years = as_text(sheet.columns[year]).to_pylist()
        times = pa.array([f"{each}-{month_number(month):02}" for month in dated for each in years], pa.string())
    counts = pa.concat_arrays([as_text(sheet.columns[name]) for name in dated])
    *_, time, count = column_names([*labels, "time", "count"])
    columns = {time: times, **{name: sheet.columns[name].take(row) for name in labels}, count: counts}
    long = replace(sheet, columns=columns, rows=sheet.rows[row], unnamed=frozenset(), unpivoted=count)
    if year:  # The months before the first count and after the last are only there to fill the grid.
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


def _without_rates(sheet: Sheet, dated: list[str], labels: list[str], options: TableOptions, notes: list[str]) -> Sheet:
    """Drop the rows of percentages, and those that have both fractions and a rate's name."""
    sample = dated[:: max(1, len(dated) // 10)]
    has_fractions = is_fractional(values_of(sheet, sample, options.decimal_mark)).any(axis=1)
    texts = zip(*(as_text(sheet.columns[name]).to_pylist() for name in sample), strict=True)
    rates = np.array([have_units([text for text in row if text]) for row in texts])
    for row in np.flatnonzero(has_fractions).tolist():
        rates[row] |= any(map(has_rate_name, row_texts(sheet, row, labels)))
    if rates.all() or not rates.any():
        return sheet
    names = [" / ".join(row_texts(sheet, row, labels)) for row in np.flatnonzero(rates).tolist()]
    notes.append(f"Left out the row(s) {quoted_list(names)}, which hold rates or other measures, not counts")
    return sheet.take(~rates)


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
