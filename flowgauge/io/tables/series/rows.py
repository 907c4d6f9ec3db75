"""A table's rows as numbers: their times, flows and counts, each checked."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.frequency import IrregularStep, RegularStep, infer_step
from flowgauge.io.tables.series.labels import BLANK, group_codes, network_flows, series_flows
from flowgauge.io.tables.series.layout import Layout, given_layout, infer_layout
from flowgauge.io.tables.series.measures import is_fractional, without_rate_series
from flowgauge.io.tables.series.months import calendar_step
from flowgauge.io.tables.series.options import TableOptions
from flowgauge.io.tables.series.time_column import find_time, times_of
from flowgauge.io.tables.series.time_units import unit_columns
from flowgauge.io.tables.series.totals import undated_totals, without_total_column, without_totals
from flowgauge.io.tables.sheets.cell_types import quoted, quoted_list
from flowgauge.io.tables.sheets.dates import DAY, NO_TIME
from flowgauge.io.tables.sheets.label_variants import merge_variants
from flowgauge.io.tables.sheets.numbers import read_numbers
from flowgauge.io.tables.sheets.sheet import Sheet
from flowgauge.io.tables.sheets.times import Times
from flowgauge.schemas.batches import MISSING
from flowgauge.times import find_zone

_MAX_COUNT = 10**12


@dataclass(frozen=True)
class Rows:
    """`R` rows with `C` counts each.

    Attributes:
        zoned: Whether the times name their zone.
        time: (R,) Epoch milliseconds.
        flow: (R, C)
        count: (R, C) `MISSING` for an empty cell.
    """

    sheet: Sheet
    time_columns: tuple[str, ...]
    layout: Layout
    zone: tzinfo | None
    zoned: bool
    names: list[str]
    time: Ints
    flow: Ints
    count: Ints

    @cached_property
    def step(self) -> RegularStep | IrregularStep:
        network = self.layout.network
        key = self.time * 0 if network else self.flow[:, 0]
        return calendar_step(self.time, self.zone, zoned=self.zoned) or infer_step(self.time, key, sparse=network)

    def describe_time(self, row: int) -> str:
        return self.sheet.describe_cell(self.time_columns[0], row)


def read_rows(sheet: Sheet, options: TableOptions, notes: list[str]) -> Rows:
    zone = find_zone(options.timezone) if options.timezone else None
    given = given_layout(sheet, options)
    cell_types = {name: sheet.cell_type(name) for name in sheet.columns if name not in (*given.labels, *given.counts)}
    columns = find_time(sheet, cell_types, options)
    times = times_of(sheet, columns, zone, options.time_format)
    if (undated := times.time == NO_TIME).any():
        sheet = without_totals(sheet, undated_totals(sheet, columns, undated, options.decimal_mark), notes)
        times = times_of(sheet, columns, zone, options.time_format)
    check_times(sheet, columns, times.time)
    units = unit_columns(sheet, list(cell_types))
    spare = [units.get(unit) for unit in ("quarter", "month", "week") if units.get("year") in columns]
    cell_types = {name: cell_type for name, cell_type in cell_types.items() if name not in (*columns, *spare)}
    # In wall-clock time, an hour that repeats would look like two series.
    unambiguous = ~times.ambiguous & ~times.nonexistent
    unambiguous |= not unambiguous.any()
    layout = infer_layout(sheet.take(unambiguous), cell_types, times.time[unambiguous], given, options)
    if layout.measures:
        remedy = "--count takes any of them" + ("" if options.round else ", with --round if it has fractions")
        notes.append(f"Left out {quoted_list(layout.measures)}, as rates or other measures, not counts; {remedy}")
    if not options.count:
        layout = replace(layout, counts=without_total_column(sheet, layout.counts, options.decimal_mark, notes))
    if layout.labels and len(layout.counts) == 1 and not layout.network:
        sheet = without_rate_series(sheet, layout.labels, layout.counts[0], options.decimal_mark, notes)
        if len(sheet.rows) < len(times.time):
            times = times_of(sheet, columns, zone, options.time_format)
    sheet = _with_clean_labels(sheet, layout, notes)
    if zone and layout.labels and layout.counts:
        times = times_of(sheet, columns, zone, options.time_format, group_codes(sheet, layout.labels))
    notes += times.notes

    if layout.network:
        names, flow = network_flows(sheet, layout.labels)
    else:
        names, flow = series_flows(sheet, layout.labels, layout.counts)
    counts = [_counts(sheet, name, options, layout, notes) for name in layout.counts] or [np.ones(len(flow), np.int64)]
    rows = Rows(sheet, columns, layout, zone, times.zoned, names, times.time, flow, np.stack(counts, axis=1))
    return _resolve_clock_changes(rows, times, notes)


def _with_clean_labels(sheet: Sheet, layout: Layout, notes: list[str]) -> Sheet:
    columns = dict(sheet.columns)
    for name in layout.labels:
        if (empty := columns[name].null_count) == len(sheet.rows):
            raise InputError(f"{sheet.name} has only empty cells in {quoted(name)}; fill them, or name another column")
        if empty:
            notes.append(f"Took {empty:,} empty cell(s) in {quoted(name)} as the label {BLANK}")
    for names in [layout.labels] if layout.network else [(name,) for name in layout.labels]:
        columns.update(zip(names, merge_variants([columns[name] for name in names], notes), strict=True))
    return replace(sheet, columns=columns)


def check_times(sheet: Sheet, columns: tuple[str, ...], time: Ints) -> None:
    if len(bad := np.flatnonzero(time == NO_TIME)):
        more = f" (nor are {len(bad) - 1:,} more)" if len(bad) > 1 else ""
        cell = sheet.describe_cell(columns[0], bad[0]) + (f", with {quoted_list(columns[1:])}," if columns[1:] else "")
        raise InputError(
            f"{cell} is not a time from 1900 to 2199{more}; correct it, or give --time, --time-format or --timezone"
        )


def _counts(sheet: Sheet, column: str, options: TableOptions, layout: Layout, notes: list[str]) -> Ints:
    values, invalid = read_numbers(sheet, column, options.decimal_mark, fractions=options.round)
    whole, fractional = np.round(values), is_fractional(values)
    if options.round and fractional.any():
        notes.append(f"Rounded {int(fractional.sum()):,} count(s) in {quoted(column)} to whole numbers")
    problems = {
        "is not a number": invalid,
        "is negative": values < 0,
        "is not a whole number": fractional & (not options.round),
        f"is above {_MAX_COUNT:,}": values > _MAX_COUNT,
    }
    for problem, cells in problems.items():
        if cells.any():
            other = "name the columns of counts with --count, which leaves this one out"
            other = other if len(layout.counts) > 1 else "choose another column with --count (none counts the rows)"
            cell = sheet.describe_cell(column, int(cells.argmax()))
            remedy = "give --round to round it" if "whole" in problem else "correct or empty it"
            raise InputError(f"{cell} {problem}, so it is no count; {remedy}" + f", or {other}" * (not sheet.unpivoted))
    return np.where(np.isnan(whole), MISSING, whole).astype(np.int64)


def _resolve_clock_changes(rows: Rows, times: Times, notes: list[str]) -> Rows:
    """Drop, note or refuse the rows whose wall-clock times are nonexistent or ambiguous."""
    drop = np.zeros(len(rows.time), np.bool_)
    if times.ambiguous.any():
        drop |= times.ambiguous & bool(rows.layout.counts)
        treatment = "were left out" if rows.layout.counts else "were counted in its first pass"
        notes.append(
            f"{int(times.ambiguous.sum()):,} row(s) lie in an hour that the clocks repeated, and {treatment}, "
            "since the order of the rows does not say which pass they belong to"
        )
    if times.nonexistent.any() and np.diff(np.unique(rows.time)).min(initial=DAY) < DAY // 2:
        if not rows.layout.counts:
            notes.append(f"{int(times.nonexistent.sum()):,} time(s) that the clocks skipped were moved forward")
        elif (counted := times.nonexistent & (rows.count > 0).any(axis=1)).any():
            raise InputError(
                f"{rows.describe_time(int(counted.argmax()))} is a time that the clocks of {rows.zone} skipped; "
                "check --timezone, or leave it out if the times are in UTC"
            )
        else:
            drop |= times.nonexistent
    if not drop.any() or drop.all():
        return rows
    keep = ~drop
    return replace(
        rows, sheet=rows.sheet.take(keep), time=rows.time[keep], flow=rows.flow[keep], count=rows.count[keep]
    )
