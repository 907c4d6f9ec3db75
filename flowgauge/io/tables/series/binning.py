"""Bins a table's rows into the cells of a window-by-flow array, and decides which are missing."""

from dataclasses import dataclass

import numpy as np

from flowgauge.arrays import Bools, Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.frequency import IrregularStep, RegularStep
from flowgauge.io.tables.series.grid import Grid, choose_window, kept_windows, partial_ends
from flowgauge.io.tables.series.rows import Rows
from flowgauge.schemas.batches import MISSING, NODES, sum_by
from flowgauge.times import format_duration, is_calendar

_FLOWS = NODES**2
_DAY = 86_400
_MIN_BUSY_COUNT = 20  # A Poisson count with this mean is zero once in 500 million.


@dataclass(frozen=True)
class BinnedCounts:
    """The fields are those of `CountTable`. `step` is the seconds between the table's rows, if they have one."""

    grid: Grid
    step: int | None
    windows: Ints
    observed: Bools
    partial: Bools | None
    row: Ints
    flow: Ints
    count: Ints
    absent: int


def bin_rows(rows: Rows, seconds: int | None, notes: list[str]) -> BinnedCounts:
    """Bin into windows of `seconds`, or by default of the table's step. Rows with no regular step are events."""
    if not rows.layout.counts:
        return _bin_events(rows, seconds, notes)
    network = rows.layout.network
    step = rows.step
    if isinstance(step, RegularStep):
        single_trips = network and step.seconds == 1  # Times to the second in a sparse table show no real step.
        if not single_trips and not (seconds and _looks_like_events(rows, step)):
            return _bin_steps(rows, step, seconds, notes)
    if isinstance(step, IrregularStep) and not seconds and not (network and step.usual):
        usual = f"the usual step of {format_duration(step.usual / 1000)}" if step.usual >= 1000 else "any step"
        problem = f"does not keep to {usual}" if step.usual else "is the table's only time, so there is no step"
        raise InputError(f"{rows.describe_time(step.row)} {problem}; give --window to sum the rows into windows")
    notes.append("The times keep to no step, so the counts were summed, and a window with no row is a zero")
    return _bin_events(rows, seconds, notes)


def _looks_like_events(rows: Rows, step: RegularStep) -> bool:
    """Whether rows both share steps and skip them throughout, as single sales with rounded times do.

    That is if over a tenth of the rows repeat a cell, and gaps follow more than 10 cells and more than 2% of them.
    """
    cells = np.unique(rows.flow[:, 0] * (int(np.ptp(step.slot)) + 1) + step.slot - step.slot.min())
    return len(cells) < 0.9 * len(step.slot) and int((np.diff(cells) > 1).sum()) > max(10, 0.02 * len(cells))


def _sum_cells(window: Ints, flow: Ints, count: Ints) -> tuple[Ints, Ints, Ints]:
    """The window, flow and sum of each cell, in order. One that has a missing part is missing."""
    keys = (window * _FLOWS + flow).ravel()
    cells, sums = sum_by(keys, count.ravel())
    sums[np.searchsorted(cells, keys[count.ravel() == MISSING])] = MISSING
    return cells // _FLOWS, cells % _FLOWS, sums


def _from_first_value(flow: Ints, count: Ints) -> Bools:
    """Which cells, in time order, are at or after their flow's first that is not missing."""
    flows, index = np.unique(flow, return_inverse=True)
    first = np.full(len(flows), len(flow))
    np.minimum.at(first, index[count != MISSING], np.flatnonzero(count != MISSING))
    return np.asarray(np.arange(len(flow)) >= first[index])


def _bin_events(rows: Rows, seconds: int | None, notes: list[str]) -> BinnedCounts:
    if not seconds:
        seconds = choose_window(rows.time)
        notes.append(f"Chose windows of {format_duration(seconds)} from how dense the rows are; --window sets another")
    grid = Grid.of(seconds, 0, rows.zone, rows.time)
    at = grid.window(rows.time)
    windows = kept_windows(grid, at, notes, empty_is_zero=True)
    window, flow, count = _sum_cells(at[:, None], rows.flow, rows.count)
    keep = _from_first_value(flow, count)
    row, partial = np.searchsorted(windows, window[keep]), partial_ends(grid, windows, rows.time, at)
    observed = np.ones(len(windows), np.bool_)
    return BinnedCounts(grid, None, windows, observed, partial, row, flow[keep], count[keep], 0)


def _check_step(rows: Rows, step: RegularStep, cells: int, seconds: int | None, notes: list[str]) -> None:
    """Refuse or note rows that share one of the `cells`, a window that splits a step, and jitter."""
    length = format_duration(step.seconds)
    if cells < rows.count.size:
        if not seconds:
            raise _duplicate_error(rows, step)
        notes.append(f"Summed {(rows.count.size - cells) // rows.count.shape[1]:,} row(s) that repeat a time")
    sums_days = seconds and is_calendar(seconds) and _DAY % step.seconds == 0
    if sums_days and step.seconds == _DAY and step.offset >= _DAY // 2 and rows.zoned and not rows.zone:
        raise InputError(f"{rows.describe_time(0)} may be on another date in its own zone; give --timezone")
    if seconds and seconds % step.seconds and not sums_days:
        raise InputError(
            f"--window {format_duration(seconds)} does not hold a whole number of the table's {length} steps; "
            f"give a multiple of {length}"
        )
    if step.jitter >= 1000:
        notes.append(f"Moved times by up to {format_duration(step.jitter / 1000)} to keep to the step of {length}")


def _bin_steps(rows: Rows, step: RegularStep, seconds: int | None, notes: list[str]) -> BinnedCounts:
    """An absent cell is zero in a network. In a series it is missing, and so is any window that lacks a step."""
    slot, flow, count = _sum_cells(step.slot[:, None], rows.flow, rows.count)
    _check_step(rows, step, len(count), seconds, notes)
    base = grid = Grid(step.seconds, step.offset)
    if seconds and seconds != step.seconds:
        # Times that are local midnights already are days of their zone.
        is_local = step.seconds < _DAY or (step.seconds == _DAY and is_calendar(seconds))
        grid = Grid.of(seconds, step.offset, rows.zone if is_local else None, rows.time)
    at = grid.window(base.start(slot))
    windows = kept_windows(grid, at, notes, empty_is_zero=rows.layout.network)
    row = np.searchsorted(windows, at)
    slots = base.window(grid.start(windows + 1) - 1) - base.window(grid.start(windows) - 1)

    if rows.layout.network:
        observed = _observed_windows(base, grid, windows, slot, count)
        row, flow, count = _sum_cells(row, flow, count)
        count[~observed[row]] = MISSING
        keep = _from_first_value(flow, count)
        return BinnedCounts(grid, step.seconds, windows, observed, None, row[keep], flow[keep], count[keep], 0)
    parts = _sum_cells(row, flow, np.ones(len(row), np.int64))[2]
    row, flow, count = _sum_cells(row, flow, count)
    keep = (count != MISSING) & (parts == slots[row])
    observed = np.bincount(row[keep], minlength=len(windows)) > 0
    return BinnedCounts(grid, step.seconds, windows, observed, None, row[keep], flow[keep], count[keep], MISSING)


def _observed_windows(base: Grid, grid: Grid, windows: Ints, slot: Ints, count: Ints) -> Bools:
    """Which windows a table of flows covers wholly.

    A step with no rows is all zeros, unless the table writes zeros elsewhere, or the steps on both sides are busy.
    """
    known = count != MISSING
    slots, totals = sum_by(slot[known], count[known])
    if not len(slots):
        return np.zeros(len(windows), np.bool_)
    is_down = (np.minimum(totals[1:], totals[:-1]) >= _MIN_BUSY_COUNT) | bool((count == 0).any())
    is_down |= np.diff(np.searchsorted(np.setdiff1d(slot, slots), slots)) > 0  # Rows, but only with empty cells.
    down = np.flatnonzero(is_down & (np.diff(slots) > 1))
    run_first, run_last = slots[np.append(0, down + 1)], slots[np.append(down, -1)]
    first, last = base.window(grid.start(windows) - 1) + 1, base.window(grid.start(windows + 1) - 1)
    run = np.searchsorted(run_first, first, side="right") - 1
    return np.asarray((run >= 0) & (last <= run_last[run]))


def _duplicate_error(rows: Rows, step: RegularStep) -> InputError:
    keys = step.slot * _FLOWS + rows.flow[:, 0]
    order = np.argsort(keys, kind="stable")
    index = int(np.flatnonzero(np.diff(keys[order]) == 0)[0])
    other = "" if rows.layout.network else ", or --series to name the column that tells them apart"
    other += "" if rows.zone else ", or --timezone if the clocks went back"
    return InputError(
        f"{rows.describe_time(order[index + 1])} repeats the time of row {rows.sheet.rows[order[index]]}; "
        f"give --window {format_duration(step.seconds)} to sum such rows{other}"
    )
