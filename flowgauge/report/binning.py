"""Thins tables to what a page can hold. Each bin keeps its highest and lowest count, so no spike is lost."""

from dataclasses import dataclass

import numpy as np

from flowgauge.arrays import Array, Floats, Ints
from flowgauge.schemas.batches import NODES
from flowgauge.windows import nominal_time, true_start, window_of

_ROUND_SECONDS = [60 * minutes for minutes in (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)]


@dataclass(frozen=True)
class Bins:
    """`count` bins of `seconds` each, from `start`. They may be calendar months, as windows may."""

    start: int
    seconds: int
    count: int

    @staticmethod
    def over(start: int, end: int, window: int, max_bins: int) -> "Bins":
        """Whole windows to a bin, and a round length of time if one is near."""
        start, end = (nominal_time(true_start(time, window), window) for time in (start, end))
        shortest = -(-(end - start) // (max_bins * window)) * window
        seconds = next(
            (s for s in _ROUND_SECONDS if shortest <= s <= 2 * shortest > 2 * window and s % window == 0), shortest
        )
        start -= start % seconds // window * window
        return Bins(true_start(start, window), seconds, -(-(end - start) // seconds))

    def of(self, times: Ints) -> Ints:
        """Each time's bin, or -1."""
        place = window_of(times, self.seconds, nominal_time(self.start, self.seconds))
        return np.where((place >= 0) & (place < self.count), place, -1)


def slots_of(keys: Ints) -> Array:
    """For every pair of nodes, its place in `keys`, or -1."""
    slots = np.full(NODES * NODES, -1, np.int32)
    slots[keys] = np.arange(len(keys))
    return slots


class BinnedMeans:
    """The mean of some columns for each item and bin, and the extremes of the first. NaN is passed over."""

    def __init__(self, items: int, bins: Bins, columns: int) -> None:
        self._bins, self._shape, size = bins, (items, bins.count), items * bins.count
        self._sums, self._counts = np.zeros((columns, size)), np.zeros(size)
        self._highest, self._lowest = np.full(size, -np.inf), np.full(size, np.inf)

    def add(self, item: Ints, times: Ints, *columns: Array, extremes: bool = False) -> None:
        """An `item` of -1 is not wanted."""
        place = self._bins.of(times)
        kept = (item >= 0) & (place >= 0) & (columns[0] == columns[0])
        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        cell = item[rows] * self._bins.count + place[rows]
        np.add.at(self._counts, cell, 1.0)
        for sums, column in zip(self._sums, columns, strict=True):
            np.add.at(sums, cell, column[rows].astype(np.float64, copy=False))
        if extremes:
            np.maximum.at(self._highest, cell, first := columns[0][rows].astype(np.float64, copy=False))
            np.minimum.at(self._lowest, cell, first)

    @property
    def means(self) -> Floats:
        return np.asarray(self._sums / np.where(self._counts, self._counts, np.nan)).reshape(
            len(self._sums), *self._shape
        )

    @property
    def extremes(self) -> Floats:
        return np.where(self._counts, [self._lowest, self._highest], np.nan).reshape(2, *self._shape)
