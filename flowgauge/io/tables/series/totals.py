"""Finds the rows and columns of a table that are totals of others."""

import re

import numpy as np

from flowgauge.arrays import Bools, Floats
from flowgauge.io.tables.sheets.cell_types import TOTAL, infer_cell_type, quoted
from flowgauge.io.tables.sheets.numbers import values_of
from flowgauge.io.tables.sheets.sheet import Sheet, as_text

_MAX_NOTED = 3
_MAX_EDGE_ROWS = 3
_STATISTIC = re.compile(r"(min|max)(imum)?|median|avg|std|stdev|count|mittelwert|moyenne|promedio", re.IGNORECASE)
# What spreadsheets call the column that a pivot table adds.
_PIVOT_TOTAL = re.compile(
    r"grand total|total result|gesamtergebnis|total (général|general|geral)|totale complessivo|eindtotaal|総計|总计"
)


def row_texts(sheet: Sheet, row: int, names: list[str]) -> list[str]:
    return [text for name in names if (text := as_text(sheet.columns[name].slice(row, 1))[0].as_py())]


def is_sum(total: Floats, sums: Floats) -> Bools:
    """Where a total that is not zero matches a sum, as far as rounding allows."""
    return np.asarray((total > 0) & (np.abs(total - sums) <= 1e-6 * total))


def undated_totals(sheet: Sheet, time_columns: tuple[str, ...], undated: Bools, decimal: str | None) -> Bools:
    """Which of the rows without a time are totals.

    One is if a cell says so; or if in some column it is the sum of all dated rows, or of the run of them just above or
    below it. At the top or bottom it is enough to be twice any dated row, since distinct visitors do not add up.
    """
    totals, rows = np.zeros(len(undated), np.bool_), np.flatnonzero(undated)
    if 2 * len(rows) > len(undated):
        return totals
    names = [name for name in sheet.columns if name not in time_columns and sheet.cell_type(name) == "number"]
    values = values_of(sheet, names, decimal)
    dated = np.where(undated[:, None], 0, np.nan_to_num(values))
    running, largest = np.vstack([np.zeros(len(names)), dated.cumsum(axis=0)]), dated.max(axis=0)
    bounds = np.concatenate([[-1], rows, [len(undated)]]).tolist()
    for before, row, after in zip(bounds, bounds[1:-1], bounds[2:], strict=False):
        runs = [(0, len(undated)), (before + 1, row), (row + 1, after)]
        sums = [running[end] - running[first] for first, end in runs if end - first > 1]
        at_edge = min(row, len(undated) - 1 - row) < _MAX_EDGE_ROWS and (undated[:row].all() or undated[row:].all())
        exceeds = at_edge and ((values[row] > 2 * largest) & (largest > 0)).any()
        is_named = any(TOTAL.search(text) for text in row_texts(sheet, row, list(sheet.columns)))
        is_named |= any(_STATISTIC.fullmatch(text) for text in row_texts(sheet, row, list(time_columns)))
        is_misspelt = any(infer_cell_type(text) == "date" for text in row_texts(sheet, row, list(time_columns)))
        adds_up = any(is_sum(values[row], each).any() for each in sums)
        if not (is_named or adds_up or (exceeds and not is_misspelt)):
            break  # The table is refused at this row.
        totals[row] = True
    return totals


def without_totals(sheet: Sheet, totals: Bools, notes: list[str]) -> Sheet:
    if len(rows := sheet.rows[totals].tolist()):
        more = f" and {len(rows) - _MAX_NOTED:,} more" * (len(rows) > _MAX_NOTED)
        notes.append(f"Skipped the totals in row(s) {', '.join(map(str, rows[:_MAX_NOTED]))}{more}")
    return sheet.take(~totals)


def without_total_column(
    sheet: Sheet, counts: tuple[str, ...], decimal: str | None, notes: list[str]
) -> tuple[str, ...]:
    """A column that is named as a total and is the sum of the others is noted. A pivot table's own is left out."""
    named = [name for name in counts if TOTAL.fullmatch(name) or _PIVOT_TOTAL.fullmatch(name.lower())]
    if len(named) != 1 or len(counts) < 2:
        return counts
    others = tuple(name for name in counts if name != named[0])
    values = np.nan_to_num(values_of(sheet, [*named, *others], decimal))
    if not np.allclose(values[:, 0], values[:, 1:].sum(axis=1), rtol=1e-9):
        return counts
    if _PIVOT_TOTAL.fullmatch(named[0].lower()):
        notes.append(f"Left out {quoted(named[0])}, the sum of the other columns; --count takes it")
        return others
    notes.append(f"{quoted(named[0])} is the sum of the other columns; name those with --count to leave it out")
    return counts
