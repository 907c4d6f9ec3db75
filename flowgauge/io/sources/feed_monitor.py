"""Watches the shares of a live feed's lines that are late, malformed or stamped in the future, and names the cause."""

import time
from collections import Counter, deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Bools
from flowgauge.io.logs.lines import Lines
from flowgauge.io.logs.parse_errors import MESSAGES
from flowgauge.schemas.batches import MALFORMED, PAGE_VIEW
from flowgauge.times import format_duration

_BUCKET, _BUCKETS = 10, 30
_MIN_LINES, _FUTURE_MS = 20, 60_000
_LIMITS = {"late": 0.01, "malformed": 0.05, "future": 0.01}


class _Bucket(NamedTuple):
    """The lines of `_BUCKET` seconds of the wall clock. `details` counts the bad ones by kind, and minutes or error."""

    number: int
    totals: Counter[str]
    details: Counter[tuple[str, int]]


def _count(kind: str, values: np.ndarray) -> dict[tuple[str, int], int]:
    distinct, sizes = np.unique(values, return_counts=True)
    return {(kind, value): size for value, size in zip(distinct.tolist(), sizes.tolist(), strict=True)}


class FeedMonitor:
    """Shares are over the last five minutes: of page views for "late", and otherwise of lines."""

    def __init__(self) -> None:
        self._buckets: deque[_Bucket] = deque(maxlen=_BUCKETS)

    def observe(self, lines: Lines, late: Bools, first: int, last: int) -> None:
        """`first` and `last` bound the event time while these lines came, in epoch milliseconds."""
        if not self._buckets or self._buckets[-1].number != time.monotonic() // _BUCKET:
            self._buckets.append(_Bucket(int(time.monotonic() // _BUCKET), Counter(), Counter()))
        (_, totals, details), is_view, now = self._buckets[-1], lines.reason == PAGE_VIEW, int(time.time() * 1000)
        totals.update(late=int(is_view.sum()), malformed=len(lines), future=len(lines))
        delay = (
            np.maximum.accumulate(np.maximum(np.minimum(lines.time, last), first))[late & is_view]
            - lines.time[late & is_view]
        )
        details.update(_count("late", -(-delay // 60_000)))
        details.update(_count("malformed", lines.error[lines.reason == MALFORMED]))
        details.update(_count("future", (lines.time[lines.time > now + _FUTURE_MS] - now + 30_000) // 60_000))

    def _recent(self, kind: str) -> tuple[Counter[int], int]:
        """The bad lines by their detail, and the lines that they are a share of."""
        found, total = Counter[int](), 0
        for number, totals, details in self._buckets:
            if number > time.monotonic() // _BUCKET - _BUCKETS:
                found.update({value: size for (each, value), size in details.items() if each == kind})
                total += totals[kind]
        return found, total

    def share(self, kind: str) -> float:
        found, total = self._recent(kind)
        return found.total() / max(total, 1)

    def warnings(self, before: Mapping[str, str]) -> dict[str, str]:
        """By kind. One is raised above its limit, with 20 lines or more, and lasts until the share is half of that."""
        warnings = {}
        for kind, limit in _LIMITS.items():
            found, total = self._recent(kind)
            if kind in before and total < _MIN_LINES:
                warnings[kind] = before[kind]
            elif found.total() >= (limit * total / 2 if kind in before else max(limit * total, _MIN_LINES)):
                warnings[kind] = _warning(kind, found.total() / total, found)
        return warnings


def _warning(kind: str, share: float, found: Counter[int]) -> str:
    commonest = found.most_common(1)[0][0]
    if kind == "malformed":
        return (
            f"{share:.0%} of lines are malformed, mostly because {MESSAGES[commonest]}; if the format has changed, "
            "check it with inspect, and give --log-format or --field"
        )
    if kind == "future":
        return (
            f"{share:.0%} of lines are stamped about {format_duration(60 * commonest)} in the future, and wait for "
            "their windows; correct that server's clock, or give --timezone"
        )
    minutes = sorted(found)
    most = minutes[int(np.searchsorted(np.cumsum([found[each] for each in minutes]), 0.95 * found.total()))]
    delay = format_duration(60 * max(most, 1))
    return (
        f"{share:.0%} of page views are late and lost, by up to {delay}, as from a slow clock or a shipper's backlog; "
        f"correct that, or wait longer with --lateness {delay}"
    )
