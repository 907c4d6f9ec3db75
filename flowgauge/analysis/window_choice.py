"""Chooses a window that suits a site's traffic, and warns of a run whose windows would be nearly all empty."""

from collections.abc import Iterable
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from flowgauge.analysis.reading import Inputs
from flowgauge.errors import InputError
from flowgauge.io.logs.file_reader import LogFile, text_of
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.logs.inputs import fit_files, list_files
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.batches import PAGE_VIEW, PageViews, Rejects
from flowgauge.settings import Settings
from flowgauge.stages.bot_filter.step import people
from flowgauge.times import format_duration

WINDOWS = (30, 60, 120, 300, 600, 900, 1800, 3600)
_WANTED_VIEWS, _MIN_WINDOWS = 10, 200
_QUIET_VIEWS, _MANY_WINDOWS = 5, 20_000
_ENOUGH_VIEWS = 2_000_000
_HEAD_BYTES = 1 << 18


class Pace(NamedTuple):
    """People's page views, and the seconds that the log covers, with each gap taken as `max_gap` at most."""

    views: int
    seconds: int

    @staticmethod
    def of(views: PageViews, settings: Settings) -> "Pace":
        return Pace(len(views.time), int(np.minimum(np.diff(views.feed.second), settings.max_gap).sum()))

    @property
    def window(self) -> int:
        """The shortest of `WINDOWS` that holds 10 page views on average, or else the longest of which there are 200.

        >>> Pace(50_000, 30 * 86_400).window, Pace(10**6, 86_400).window, Pace(3, 7200).window
        (600, 30, 30)
        """
        possible = [window for window in WINDOWS if window == WINDOWS[0] or self.seconds >= _MIN_WINDOWS * window]
        return next((w for w in possible if self.views * w >= _WANTED_VIEWS * self.seconds), possible[-1])

    def warning(self, window: int) -> str | None:
        """For 20,000 windows or more, with under 5 page views in each."""
        windows = self.seconds // window
        if windows < _MANY_WINDOWS or self.views >= _QUIET_VIEWS * windows or self.window <= window:
            return None
        return (
            f"This log is quiet: {windows:,} windows of {format_duration(window)}, with {self.views / windows:.2g} "
            "page views in each. A run forecasts every flow in every window, so it will be slow and large, and nearly "
            f"all zeros; add --window auto, which would take {format_duration(self.window)}"
        )


def _measure(batches: Iterable[PageViews | Rejects], settings: Settings) -> Pace:
    """Two million page views tell enough."""
    parts, size = [], 0
    for batch in batches:
        if isinstance(batch, PageViews):
            parts.append(batch)
            if (size := size + len(batch.time)) > _ENOUGH_VIEWS:
                break
    return Pace.of(people(parts, settings.window), settings)


def choose_window(inputs: Inputs, settings: Settings) -> int:
    if inputs.is_pipe:
        raise InputError("--window auto cannot look ahead in a pipe; name the files, or give a length like --window 5m")
    return _measure(inputs.batches(Fitter(settings)), settings).window


def _begins_busy(log: LogFile, parser: Parser) -> bool:
    with closing(text_of(log, parser, _HEAD_BYTES)) as chunks:
        head = next(chunks, b"")[:_HEAD_BYTES]
    lines = parser.parse(head[: head.rfind(b"\n") + 1])
    times = lines.time[lines.reason == PAGE_VIEW]
    # Twice the pace, since the bot filter has not run; between the quartiles, since a few times may be far off.
    span = np.ptp(np.percentile(times, [25, 75])) / 1000 if len(times) > 100 else np.inf
    return bool(len(times) / 2 * parser.settings.window >= 2 * _QUIET_VIEWS * span)


def quiet_warning(inputs: Inputs, settings: Settings) -> str | None:
    """Local files are read through, unless the largest begins as a busy site's. The run reports any fault in them."""
    if inputs.is_pipe or any("://" in name for name in inputs.names):
        return None
    with suppress(InputError, OSError):
        fitter, largest = Fitter(settings), max(list_files(inputs.names), key=lambda log: log.size)
        if not (_begins_busy(largest, fitter.parser) or _begins_busy(largest, fit_files({largest: True}, fitter))):
            return _measure(inputs.batches(fitter), settings).warning(settings.window)
    return None
