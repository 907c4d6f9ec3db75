"""Fills in the years that a pivot table writes only once, above or beside the first of their months."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgauge.io.tables.series.time_units import unit_columns, unit_value
from flowgauge.io.tables.sheets.periods import month_number, period_starts
from flowgauge.io.tables.sheets.sheet import Sheet, as_text

_MAX_OUTLINE_ROWS = 10_000


def with_years(sheet: Sheet, notes: list[str]) -> Sheet:
    """Any other table, such as one with a column of dates, is returned as it is."""
    first = next(iter(sheet.columns))
    if len(sheet.rows) > _MAX_OUTLINE_ROWS or any(sheet.cell_type(name) == "date" for name in sheet.columns):
        return sheet
    units = unit_columns(sheet, list(sheet.columns))
    if units.get("year") == first and units.keys() & {"month", "quarter"}:
        return replace(sheet, columns=sheet.columns | {first: pc.fill_null_forward(sheet.columns[first])})
    cells = [text or "" for text in as_text(sheet.columns[first]).to_pylist()]
    is_year = np.array([unit_value(text, "year") is not None for text in cells])
    is_part = np.array([text[:1].isalpha() and month_number(text) is not None for text in cells])
    if not is_year[0] or is_part.sum() <= is_year.sum():
        return sheet
    years = np.maximum.accumulate(np.where(is_year, np.arange(len(cells)), 0))
    named = [f"{text} {cells[year]}" if part else text for text, year, part in zip(cells, years, is_part, strict=True)]
    headings = is_year | (is_part & ~np.array(period_starts(named), np.bool_))
    notes.append(f"Skipped {int(headings.sum()):,} row(s) that head a year or a quarter, and took the year from them")
    return replace(sheet, columns=sheet.columns | {first: pa.array(named)}).take(~headings)
