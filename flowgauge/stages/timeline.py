"""Gap detection: decides, from the past alone, which windows were observed and which are missing.

A window with any line in it, even an asset or a bot's, was observed. An empty one is an observed zero until the lines
expected in its run of empty windows reach `_MAX_ABSENT_LINES`. From then on windows are missing, and after `max_empty`
empty windows they are left out altogether, until the next line. A window that its source says is incomplete is missing
too.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from flowgauge.arrays import Bools, Ints
from flowgauge.schemas.codec import stored_as

# Lines come about ten to a page, so this many absent lines are 14 absent pages: one chance in a million.
_MAX_ABSENT_LINES = 140
_SMOOTHING_WINDOWS = 20
_MAX_GAPS = 1000


@stored_as("timeline")
@dataclass(frozen=True)
class Timeline:
    """The state of the gap detection.

    Attributes:
        first: The first window.
        next: The first window that is not decided.
        level: An exponentially weighted mean of log(1 + lines in a window), which one burst hardly moves.
        silent: How many empty windows have just passed.
        owed: How many lines were expected in them.
        observed: How many windows have been observed.
        gaps: The latest runs of windows that are missing or left out, each as [first, end).
    """

    first: int
    next: int
    level: float = 0.0
    silent: int = 0
    owed: float = 0.0
    observed: int = 0
    gaps: list[list[int]] = field(default_factory=list)

    def rewound(self, window: int) -> "Timeline":
        """With the windows from this one on undecided again."""
        gaps = [[first, min(end, window)] for first, end in self.gaps if first < window]
        unseen = sum(end - first for first, end in self.gaps) - sum(end - first for first, end in gaps)
        observed = self.observed - (self.next - max(window, self.first) - unseen)
        return replace(self, first=min(self.first, window), next=window, observed=observed, gaps=gaps)

    def extend(
        self, active: Ints, lines: Ints, incomplete: list[list[int]], end: int, max_empty: int, max_windows: int
    ) -> tuple["Timeline", Ints, Bools]:
        """Decide up to `max_windows` windows before `end`, given the count of `lines` in each `active` window.

        `incomplete` has the first and last windows of each such stretch.
        Returns the new timeline, the windows that are kept, and whether each was observed.
        """
        window, level, silent, owed, gaps = self.next, self.level, self.silent, self.owed, list(self.gaps)
        at = int(np.searchsorted(active, window))
        kept: list[int] = []
        observed: list[bool] = []
        while window < end and len(kept) < max_windows:
            next_active = min(int(active[at]), end) if at < len(active) else end
            count = 0
            if next_active == window:
                count, silent, owed, at = int(lines[at]), 0, 0.0, at + 1
            else:
                silent, owed = silent + 1, owed + math.expm1(level)
            is_whole = not any(first <= window <= last for first, last in incomplete)
            seen = is_whole and silent <= max_empty and owed < _MAX_ABSENT_LINES
            after = window + 1 if silent <= max_empty else next_active
            if silent <= max_empty:
                kept.append(window)
                observed.append(seen)
            if seen:
                level += (math.log1p(count) - level) / _SMOOTHING_WINDOWS
            elif gaps and gaps[-1][1] == window:
                gaps[-1] = [gaps[-1][0], after]
            else:
                gaps.append([window, after])
            window = after
        timeline = replace(self, next=window, level=level, silent=silent, owed=owed, gaps=gaps[-_MAX_GAPS:])
        timeline = replace(timeline, observed=self.observed + sum(observed))
        return timeline, np.array(kept, np.int64), np.array(observed, np.bool_)
