"""Recognises rows that come by calendar month, quarter or year. Times are in epoch milliseconds."""

from datetime import tzinfo

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.io.tables.series.frequency import RegularStep
from flowgauge.io.tables.sheets.dates import DAY
from flowgauge.io.tables.sheets.zones import to_wall_clock
from flowgauge.times import MONTH
from flowgauge.windows import window_of, window_start

_MAX_ZONE_OFFSET = 13 * 3_600_000
_QUARTER_HOUR = 900_000
_MAX_DAY_SPREAD = 3  # The first or last working day moves by this much.


def calendar_step(time: Ints, zone: tzinfo | None, *, zoned: bool) -> RegularStep | None:
    """The step in months, if all times fall on about the same day of their month, or all at its end.

    The step is the greatest common divisor of the gaps. A period dated at its last days ends with that month, and any
    other starts with it. Times at a fixed number of days apart, such as 28 or 30, have no such step.
    `zoned` times name their zone, and others were read in `zone`.
    """
    times, row = np.unique(time, return_inverse=True)
    gaps = np.round(np.diff(times) / DAY).astype(np.int64)
    if not len(gaps) or gaps.min() < 28 - _MAX_DAY_SPREAD:
        return None
    if zoned and not (times % _QUARTER_HOUR).any():  # A midnight east of Greenwich is on the day before in UTC.
        times = times + _MAX_ZONE_OFFSET
    elif zone:
        times = to_wall_clock(times, zone)
    month = window_of(times // 1000, MONTH, 0)
    since_start = (times - window_start(month, MONTH, 0) * 1000) // DAY
    until_end = (window_start(month + 1, MONTH, 0) * 1000 - 1 - times) // DAY
    at_end = until_end.max() <= _MAX_DAY_SPREAD
    is_exact = not since_start.any() or not until_end.any()
    has_fixed_step = np.gcd.reduce(gaps) >= 7 and gaps.min() not in (31, 365, 366)
    if not is_exact and (has_fixed_step or not (at_end or np.ptp(since_start) <= _MAX_DAY_SPREAD)):
        return None
    months = int(np.gcd.reduce(np.diff(month)))
    months = months if 12 % months == 0 or months % 12 == 0 else 1
    first = month - (min(months, 12) - 1) * at_end
    return RegularStep(months * MONTH, int(first[0] % months) * MONTH, (first // months)[row], 0)
