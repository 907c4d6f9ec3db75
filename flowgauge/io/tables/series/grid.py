"""The windows that a table's rows are summed into. Times are in epoch milliseconds."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from flowgauge.arrays import Bools, Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.frequency import MAX_GAP_WINDOWS, STANDARD_STEPS
from flowgauge.io.tables.sheets.zones import from_wall_clock, to_wall_clock
from flowgauge.times import format_duration, format_time, is_calendar
from flowgauge.windows import window_of, window_start

_DAY = 86_400
_MAX_WINDOWS = 20_000_000
_MIN_ROWS_PER_WINDOW = 10
_MIN_WINDOWS = 50


@dataclass(frozen=True)
class Grid:
    """Window `w` nominally starts at `w * seconds + offset`.

    With a `zone` it holds whole days of that zone, and so really starts `shift` seconds before that in wall-clock time.
    Calendar months start as `flowgauge.windows` says, in the zone's wall-clock time.
    """

    seconds: int
    offset: int = 0
    zone: tzinfo | None = None
    shift: int = 0

    @staticmethod
    def of(seconds: int, offset: int, zone: tzinfo | None, time: Ints) -> "Grid":
        if is_calendar(seconds):
            return Grid(seconds, offset if is_calendar(offset) else 0, zone)
        if zone is None or seconds % _DAY:
            return Grid(seconds, offset)
        sample = np.sort(time)[:: max(1, len(time) // 1000)]
        behind = int((sample - to_wall_clock(sample, zone)).max()) // 1000
        return Grid(seconds, behind % seconds, zone, behind % seconds - behind)

    def window(self, time: Ints) -> Ints:
        if is_calendar(self.seconds):
            return window_of((to_wall_clock(time, self.zone) if self.zone else time) // 1000, self.seconds, self.offset)
        if self.zone:
            return (to_wall_clock(time, self.zone) // 1000 - self.shift) // self.seconds
        return (time // 1000 - self.offset) // self.seconds

    def start(self, window: Ints) -> Ints:
        if is_calendar(self.seconds):
            start = window_start(window, self.seconds, self.offset) * 1000
            return from_wall_clock(start, self.zone) if self.zone else start
        if self.zone:
            return from_wall_clock((window * self.seconds + self.shift) * 1000, self.zone)
        return (window * self.seconds + self.offset) * 1000


def kept_windows(grid: Grid, window: Ints, notes: list[str], *, empty_is_zero: bool) -> Ints:
    """All windows from the first row's to the last row's, but for gaps of over `MAX_GAP_WINDOWS`.

    If `empty_is_zero`, a gap is left out only if it is also over two days, and over 100 times the gaps' 90% quantile.
    """
    used = np.unique(window)
    gaps = np.diff(used)
    omitted = gaps > MAX_GAP_WINDOWS
    if empty_is_zero and omitted.any():  # Rare events have long silences of their own.
        omitted &= gaps > max(2 * _DAY / grid.seconds, 100 * np.quantile(gaps, 0.9, method="lower"))
    firsts, lasts = used[np.concatenate([[True], omitted])], used[np.concatenate([omitted, [True]])]
    if (total := int((lasts - firsts + 1).sum())) > _MAX_WINDOWS:
        raise InputError(
            f"the table spans {total:,} windows of {format_duration(grid.seconds)}, and the limit is "
            f"{_MAX_WINDOWS:,}; give a longer --window"
        )
    if omitted.any():
        longest = int((firsts[1:] - lasts[:-1]).argmax())
        start, end = (format_time(t // 1000) for t in grid.start(np.array([lasts[longest] + 1, firsts[longest + 1]])))
        notes.append(f"Left out {int(omitted.sum()):,} huge gap(s) with no rows; the longest is from {start} to {end}")
    return np.concatenate([np.arange(first, last + 1) for first, last in zip(firsts, lasts, strict=True)])


def resolution(time: Ints) -> int:
    """The unit to which the times seem to be rounded, up to a day."""
    return int(np.gcd.reduce(np.append(np.diff(time), _DAY * 1000)))


def choose_window(time: Ints) -> int:
    """The shortest standard step from 30s to 1d that holds 10 rows on average, or less if needed to give 50 windows."""
    low, high = np.quantile(time, [0.05, 0.95]) / 1000
    span, unit = (high - low) / 0.9, resolution(time)
    if unit == 3_600_000 and np.diff(np.unique(time)).min(initial=_DAY * 1000) >= 23 * unit:
        unit = _DAY * 1000  # Dates, across a change of the clocks.
    sizes = [size for size in STANDARD_STEPS if 30 <= size <= _DAY and size * 1000 % unit == 0]
    sizes = [size for size in sizes if size * _MIN_WINDOWS <= span] or sizes[:1]
    return next((size for size in sizes if size * len(time) >= _MIN_ROWS_PER_WINDOW * span), sizes[-1])


def partial_ends(grid: Grid, windows: Ints, time: Ints, window: Ints) -> Bools | None:
    """Marks the first or last window if the rows miss over a tenth of it, or a part that would hold over five rows."""
    start, end = grid.start(np.array([windows[0], windows[-1] + 1]))
    partial = np.zeros(len(windows), np.bool_)
    for index, uncovered in (0, time.min() - start), (-1, end - time.max() - resolution(time)):
        share = uncovered / (grid.seconds * 1000)
        partial[index] |= share > 0.1 or share * (window == windows[index]).sum() > 5
    return partial if partial.any() else None
