"""Reads a table of covariates: a time, and numbers that hold from then on."""

import numpy as np

from flowgauge.arrays import Floats, Ints
from flowgauge.errors import InputError
from flowgauge.series.options import TableOptions
from flowgauge.series.roles import is_index
from flowgauge.series.rows import check_times, decimal_mark
from flowgauge.series.time_column import find_time
from flowgauge.sheets.numbers import read_numbers
from flowgauge.sheets.reading import read_sheet
from flowgauge.sheets.times import read_times
from flowgauge.times import find_zone


def read_covariates(path: str, options: TableOptions, seconds: int, offset: int) -> tuple[Floats, Ints]:
    """The (N, K) mean of each column in each window that has a row, NaN where it has no value; and those windows."""
    sheet = read_sheet(path)
    kinds = {name: sheet.kind(name) for name in sheet.columns}
    time_columns = find_time(sheet, kinds, options)
    zone = find_zone(options.timezone) if options.timezone else None
    time = read_times(sheet, time_columns, zone, options.time_format).time
    check_times(sheet, time_columns, time)
    windows, row = np.unique((time // 1000 - offset) // seconds, return_inverse=True)
    means = []
    for name, kind in kinds.items():
        if name in time_columns or kind == "empty" or is_index(sheet, name):
            continue
        values, unread = read_numbers(sheet, name, decimal_mark(options))
        if unread.any():
            cell = sheet.cell(name, int(unread.argmax()))
            raise InputError(f"{cell} is not a number, so it is no covariate; write it as one, or remove the column")
        with np.errstate(invalid="ignore"):
            means.append(np.bincount(row, np.nan_to_num(values)) / np.bincount(row, ~np.isnan(values)))
    if not means:
        raise InputError(f"{sheet.name} has no covariate; give it a column of numbers beside the time")
    return np.column_stack(means), windows
