"""Reads a table of covariates: a time, and numbers that hold from then on."""

import re

import numpy as np

from flowgauge.arrays import Floats, Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.layout import is_index
from flowgauge.io.tables.series.options import TableOptions
from flowgauge.io.tables.series.rows import check_times
from flowgauge.io.tables.series.time_column import find_time, times_of
from flowgauge.io.tables.sheets.cell_types import normalise_column_name
from flowgauge.io.tables.sheets.numbers import read_numbers
from flowgauge.io.tables.sheets.sheet import dictionary_encode
from flowgauge.io.tables.sheets.sheet_reader import read_sheet
from flowgauge.io.tables.sheets.zones import to_wall_clock
from flowgauge.times import find_zone, is_calendar
from flowgauge.windows import window_of

_REMARKS = re.compile(r"(.* )?(note|remark|comment|description|name|label|reason)s?")
_BOOLEANS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def read_covariates(path: str, options: TableOptions, seconds: int, offset: int) -> tuple[Floats, Ints, list[str]]:
    """Each column's (N, K) mean in each window that has a row, or NaN; those windows; and the columns, by name."""
    sheet = read_sheet(path)
    cell_types = {name: sheet.cell_type(name) for name in sheet.columns}
    time_columns = find_time(sheet, cell_types, options)
    zone = find_zone(options.timezone) if options.timezone else None
    time = times_of(sheet, time_columns, zone, options.time_format).time
    check_times(sheet, time_columns, time)
    local = to_wall_clock(time, zone) if zone and is_calendar(seconds) else time
    windows, row = np.unique(window_of(local // 1000, seconds, offset), return_inverse=True)
    means = {}
    for name, cell_type in sorted(cell_types.items(), key=lambda item: normalise_column_name(item[0])):
        is_remark = cell_type == "text" and _REMARKS.fullmatch(normalise_column_name(name))
        if name in time_columns or cell_type == "empty" or is_remark or is_index(sheet, name):
            continue
        values, invalid = read_numbers(sheet, name, options.decimal_mark)
        texts, codes = dictionary_encode(sheet.columns[name])
        booleans = np.array([_BOOLEANS.get(text.lower(), np.nan) for text in texts.to_pylist()])
        values = np.where(invalid, booleans[codes], values)
        if (invalid := invalid & np.isnan(values)).any():
            cell = sheet.describe_cell(name, int(invalid.argmax()))
            raise InputError(f"{cell} is not a number, so it is no covariate; write it as one, or remove the column")
        with np.errstate(invalid="ignore"):
            means[name] = np.bincount(row, np.nan_to_num(values)) / np.bincount(row, ~np.isnan(values))
    if not means:
        raise InputError(f"{sheet.name} has no covariate; give it a column of numbers beside the time")
    return np.column_stack(list(means.values())), windows, [normalise_column_name(name) for name in means]
