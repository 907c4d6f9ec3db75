"""Where windows start, in epoch seconds.

Window `w` nominally starts at `w * seconds + offset`. A length that is a multiple of `MONTH` stands for that many
calendar months, and such a window really starts on the nearest first of a month, at midnight UTC.
"""

from typing import TypeVar, cast

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.times import MONTH, is_calendar

Time = TypeVar("Time", int, Ints)


def _convert(value: Time, unit: str, to: str) -> Time:
    converted = np.asarray(value, np.int64).astype(f"M8[{unit}]").astype(f"M8[{to}]").astype(np.int64)
    return cast(Time, converted if converted.ndim else int(converted))


def true_start(nominal: Time, seconds: int) -> Time:
    """The start of the window that nominally starts then.

    >>> true_start(MONTH, MONTH) // 86_400, true_start(90, 30)
    (31, 90)
    """
    return _convert((nominal + MONTH // 2) // MONTH, "M", "s") if is_calendar(seconds) else nominal


def nominal_time(time: Time, seconds: int) -> Time:
    """The inverse of `true_start`. For calendar windows, any time in a month is taken as its start."""
    return _convert(time, "s", "M") * MONTH if is_calendar(seconds) else time


def window_start(window: Time, seconds: int, offset: int) -> Time:
    return true_start(window * seconds + offset, seconds)


def window_of(time: Time, seconds: int, offset: int) -> Time:
    return (nominal_time(time, seconds) - offset) // seconds
