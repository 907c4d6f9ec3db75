"""A heavy-hitters summary: exponentially decayed counts of arrivals, for the sections and the largest candidates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flowgauge.arrays import Floats
from flowgauge.schemas.codec import stored_as

DAY = 86_400
RECENT, HOURLY, WEEKLY = range(3)
"""The time scales: 6 windows, 120 windows, and a week or 1,000 windows."""
RECENT_WINDOWS = 6
MAX_CANDIDATES = 1000
_MAX_PAUSE = 6 * 3600


def decay_over(seconds: float, window: int) -> Floats:
    """(3,) The factor by which counts shrink in this time, on each time scale."""
    return np.exp(-seconds / np.array([RECENT_WINDOWS * window, 120 * window, max(7 * DAY, 1000 * window)]))


@stored_as("popularity")
@dataclass
class Popularity:
    """Its `clock` counts seconds of event time, but at most six hours of any pause, so that no outage ages a section.

    Attributes:
        time: The start of the last window that had arrivals, in epoch seconds.
        site: (3,) The decayed arrivals of the whole site, on each time scale.
        counts: (3, names) Those of each name.
        seen: (2, names) The clock at each name's first and last arrival.
    """

    time: int | None = None
    clock: int = 0
    names: list[str] = field(default_factory=list)
    site: Floats = field(default_factory=lambda: np.zeros(3))
    counts: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    seen: Floats = field(default_factory=lambda: np.zeros((2, 0)))

    def __post_init__(self) -> None:
        self.index = {name: column for column, name in enumerate(self.names)}

    def copy(self) -> "Popularity":
        return replace(self, site=self.site.copy(), counts=self.counts.copy(), seen=self.seen.copy())

    @property
    def shares(self) -> Floats:
        """(3, names) Of the site's arrivals."""
        return self.counts / np.maximum(self.site, 1e-9)[:, None]

    def add(self, start: int, window: int, arrivals: Mapping[str, int], sections: Collection[str]) -> None:
        """Take in a window. Past twice `MAX_CANDIDATES`, only that many are kept: those with the highest shares."""
        elapsed = 0 if self.time is None else min(start - self.time, max(_MAX_PAUSE, window))
        self.time, self.clock = start, self.clock + elapsed
        decay = decay_over(elapsed, window)
        self.site = self.site * decay + sum(arrivals.values())
        self.counts *= decay[:, None]
        if new := sorted({name for name in (*arrivals, *sections) if name not in self.index}):
            counts = np.hstack([self.counts, np.zeros((3, len(new)))])
            self._set([*self.names, *new], counts, np.hstack([self.seen, np.full((2, len(new)), self.clock)]))
        columns = [self.index[name] for name in arrivals]
        self.counts[:, columns] += list(arrivals.values())
        self.seen[1, columns] = self.clock
        if len(self.names) > len(sections) + 2 * MAX_CANDIDATES:
            size = self.shares.max(axis=0)
            size[[self.index[name] for name in sections]] = np.inf
            kept = np.sort(np.argsort(-size, kind="stable")[: len(sections) + MAX_CANDIDATES])
            self._set([self.names[column] for column in kept.tolist()], self.counts[:, kept], self.seen[:, kept])

    def _set(self, names: list[str], counts: Floats, seen: Floats) -> None:
        self.names, self.counts, self.seen = names, counts, seen
        self.__post_init__()
