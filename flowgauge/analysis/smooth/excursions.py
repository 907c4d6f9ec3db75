"""Finds the effects, or the plain series, that strayed furthest from their usual values, and when."""

import warnings
from dataclasses import dataclass

import numpy as np

from flowgauge.analysis.smooth.estimates import Smoothed
from flowgauge.analysis.smooth.labels import Label, effect_labels, series_labels
from flowgauge.analysis.smooth.period import Period
from flowgauge.arrays import Bools, Floats, Ints
from flowgauge.models.gravity import Effects
from flowgauge.windows import true_start

_MAX_BINS, _MAX_CELLS = 2880, 1 << 20
_MIN_LOG_CHANGE = np.log(1.1)
_MAX_NODES, _MAX_AFFINITIES = 6, 3


@dataclass(frozen=True)
class Excursion:
    """`usual` is the median. From `start` to `end`, the log was at least halfway from there to `extreme`."""

    label: Label
    usual: float
    extreme: float
    at: int
    start: int
    end: int


class ExcursionFinder:
    """Keeps the logs of each estimate and its interval, averaged into a bounded number of bins of time."""

    def __init__(self, period: Period, active: Bools) -> None:
        self._period, self._active, self._length = period, active, period.end - period.first
        self._bins = min(self._length, _MAX_BINS, max(_MAX_CELLS // len(period.flow), 8))
        self._labels: list[Label] = []
        self._sums: Floats = np.empty(0)

    def add(self, part: Smoothed) -> None:
        if part.effects is None:
            values = np.stack([part.columns[name] for name in ("rate", "rate_lower", "rate_upper")], axis=1)
            values = np.where(np.arange(part.first, part.end)[:, None, None] >= self._period.born, values, np.nan)
        else:
            values = np.stack([part.effects.estimate, part.effects.lower, part.effects.upper], axis=1)
        if not self._labels:
            self._begin(part.effects)
        known = np.isfinite(values[:, :1])
        terms = np.concatenate([np.where(known, np.log(np.maximum(values, 1e-300)), 0), known], axis=1)
        bins = (np.arange(part.first, part.end) - self._period.first) * self._bins // self._length
        bins, starts = np.unique(bins, return_index=True)
        self._sums[bins] += np.add.reduceat(terms, starts)

    def _begin(self, effects: Effects | None) -> None:
        self._labels = series_labels(self._period) if effects is None else effect_labels(self._period, effects)
        self._sums = np.zeros((self._bins, 4, len(self._labels)))

    def largest(self, since: int) -> list[Excursion]:
        """By how far the interval clears the usual value. Quiet flows, and times before `since`, are left out."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # An effect may never be defined.
            estimate, lower, upper = (self._sums[:, :3] / self._sums[:, 3:]).swapaxes(0, 1)
            usual = np.nanmedian(estimate, axis=0)
        clearance = np.nan_to_num(np.fmax(lower - usual, usual - upper), nan=-np.inf)
        clearance[:, -len(self._active) :][:, ~self._active] = -np.inf
        clearance[self._period.counts.starts[self._rows(np.arange(self._bins))] < since] = -np.inf
        best = clearance.max(axis=0)
        ranked = [e for e in np.argsort(-best, kind="stable").tolist() if best[e] > _MIN_LOG_CHANGE]
        nodes = [e for e in ranked if self._labels[e].kind != "affinity"][:_MAX_NODES]
        flows = [e for e in ranked if self._labels[e].kind == "affinity"][:_MAX_AFFINITIES]
        return [self._excursion(e, estimate[:, e], usual[e], int(clearance[:, e].argmax())) for e in nodes + flows]

    def _rows(self, bins: Ints) -> Ints:
        """The first row of each bin."""
        return self._period.first - (-bins * self._length // self._bins)

    def _excursion(self, number: int, logs: Floats, usual: float, peak: int) -> Excursion:
        calm = np.flatnonzero(~((logs - usual) / (logs[peak] - usual) >= 0.5))
        first, end = calm[calm < peak].max(initial=-1) + 1, calm[calm > peak].min(initial=self._bins)
        rows = self._rows(np.array([peak, first, end]))
        at, start, last = self._period.counts.starts[rows - [0, 0, 1]].tolist()
        usual, extreme = np.exp([usual, logs[peak]]).tolist()
        seconds = self._period.counts.seconds
        return Excursion(self._labels[number], usual, extreme, at, start, true_start(last + seconds, seconds))
