"""What the sources of files and of pipes share. Each is one partition, whose lines are in no promised order.

So a line is late only if its window has closed, and the watermark advances only once all that there is has been read.
"""

import time
from collections.abc import Iterator

import numpy as np

from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.logs.lines import Lines
from flowgauge.io.sources.feed_monitor import FeedMonitor
from flowgauge.io.sources.protocol import Parsed, ReadOptions, incomplete_batches
from flowgauge.io.sources.watermarks import WatermarkTracker

POLL_SECONDS = 0.1
_PARTITION = "lines"
# A quiet site's last line can be hours after the one before, and no later line will confirm it in this run.
_MAX_FINAL_JUMP = 6 * 3600


class LineSource:
    """The common part of a `Source`."""

    def __init__(self, fitter: Fitter, options: ReadOptions, watermarks: WatermarkTracker) -> None:
        self.watermarks, self.finished, self.lag = watermarks, False, 0
        self.monitor = FeedMonitor()
        self.trouble: str | None = None
        self._fitter, self._parser, self._options, self._polled = fitter, fitter.parser, options, time.monotonic()
        self._partition, self._has_new_lines = watermarks.partition(_PARTITION), False
        self._partition.quiet = 0.0

    def _results(self, lines: Lines, name: str, before: int) -> Parsed:
        reached = self.watermarks.closed * 1000 + self._parser.settings.lateness * 1000
        late = self.watermarks.mark_late(_PARTITION, lines, self._parser.settings, False, self._options.max_wait)
        self.monitor.observe(lines, late, reached, reached)
        self._has_new_lines = True
        return list(filter(None, lines.results(name, before + 1 + np.arange(len(lines)), late)))

    def _caught_up(self, finished: bool) -> Parsed:
        """Advance the watermark, now that all that there was has been given out.

        A bounded run that a later one resumes stays the lateness behind its newest line. Any other closes every window.
        """
        settings, now = self._parser.settings, time.monotonic()
        self._partition.quiet += 0 if self._has_new_lines else min(now - self._polled, 5.0)
        self._polled, self._has_new_lines, self.finished = now, False, finished
        if not finished and self._options.endless:
            return incomplete_batches(
                self.watermarks.advance_unbounded(settings, self._options.idle, self._options.max_wait)
            )
        if finished and self._options.resumable:
            self._partition.accept_pending(_MAX_FINAL_JUMP)
            self.watermarks.advance_bounded([self._partition], settings)
        elif finished:
            self.watermarks.advance_to_end(settings)
        return []

    def poll(self) -> Iterator[Parsed]:
        raise NotImplementedError

    def interrupt(self) -> None:
        """What is unread can be read later."""

    def committed(self, last: bool) -> None:
        """Only the state records the position."""

    def close(self) -> None:
        """Nothing is held open."""
