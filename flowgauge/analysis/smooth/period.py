"""The counts of a range of windows, with the margins on either side that inform it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flowgauge.analysis.smooth.run import FinishedRun
from flowgauge.arrays import Bools, Floats, Hashes, Ints
from flowgauge.errors import InputError
from flowgauge.io.results.counts import read_counts
from flowgauge.models.gravity import Effects, Gravity
from flowgauge.schemas.batches import MISSING, NODES, FlowCounts
from flowgauge.schemas.flow_counts import cut, first_windows
from flowgauge.stages.forecasting import stream_ids
from flowgauge.times import format_time


@dataclass(frozen=True)
class Period:
    """A `CountSource` of `S` flows, whose range is the rows from `first` to `end`.

    A flow counts zero before it is first seen. A plain series is missing until then.

    Attributes:
        counts: Every window that was read. It has entries only for `flow`.
        flow: (S,) In order.
        born: (S,) The first row at which each has a rate.
        reference: The names of the reference form's flow.
    """

    counts: FlowCounts
    flow: Ints
    born: Ints
    first: int
    end: int
    gravity: Gravity
    reference: tuple[str, str] = ("", "")

    @staticmethod
    def read(run: FinishedRun, span: tuple[int, int], margin: int) -> "Period":
        reach = margin * run.seconds
        counts = read_counts(run.results.between(span[0] - reach, span[1] + reach))
        first, end = np.searchsorted(counts.starts, span).tolist()
        flow, born = first_windows([counts])
        flow, born = flow[born < end], born[born < end] * (counts.network == "series")
        if not (counts.observed[first:end].any() and len(flow)):
            raise InputError(
                f"{run.folder} has no counts from {format_time(span[0])} to {format_time(span[1])}; try another range"
            )
        return Period(cut(counts, 0, len(counts.windows), flow), flow, born, first, end, run.gravity, run.reference)

    @property
    def is_series(self) -> bool:
        return self.counts.network == "series"

    @property
    def windows(self) -> Ints:
        return self.counts.windows

    @property
    def span(self) -> tuple[int, int]:
        starts = self.counts.starts
        return int(starts[self.first]), self.counts.start_of(int(self.windows[self.end - 1]) + 1)

    @cached_property
    def ids(self) -> Hashes:
        return stream_ids(self.flow, self.counts.names)

    @cached_property
    def pairs(self) -> list[tuple[str, str]]:
        """Each flow's origin and destination, by name."""
        return [(self.counts.names[flow // NODES], self.counts.names[flow % NODES]) for flow in self.flow.tolist()]

    @cached_property
    def totals(self) -> Floats:
        """Each flow's count in the range's observed windows."""
        part = cut(self.counts, self.first, self.end)
        counted = np.maximum(part.count, 0) * part.observed[part.row]
        return np.bincount(np.searchsorted(self.flow, part.flow), counted, len(self.flow)).astype(np.float64)

    @property
    def active(self) -> Bools:
        return self.totals >= self.gravity.min_count

    def values(self, first: int, end: int) -> Floats:
        part, values = cut(self.counts, first, end), np.zeros((end - first, len(self.flow)))
        values[part.row, np.searchsorted(self.flow, part.flow)] = np.where(part.count == MISSING, np.nan, part.count)
        values[~part.observed[:, None] | (np.arange(first, end)[:, None] < self.born)] = np.nan
        return values

    def stream(self, number: int) -> Floats:
        own, values = self.counts.flow == self.flow[number], np.zeros(len(self.windows))
        values[self.counts.row[own]] = self.counts.count[own]
        values[~self.counts.observed | (values == MISSING)] = values[: self.born[number]] = np.nan
        return values

    def including(self, pairs: list[tuple[str, str]]) -> "Period":
        """With those of the named flows whose nodes it has. The new ones count zero throughout."""
        if self.is_series:
            return self
        number = {name: i for i, name in enumerate(self.counts.names)}
        added = [number[a] * NODES + number[b] for a, b in pairs if a in number and b in number]
        flow = np.union1d(self.flow, np.array(added, np.int64))
        return replace(self, flow=flow, born=np.zeros(len(flow), np.int64))

    def effects(self, log_rate: Floats, active: Bools, chosen: Ints | slice = slice(None)) -> Effects:
        """The gravity effects of the `chosen` flows, which `log_rate` and `active` describe."""
        names = self.counts.names
        origin, destination = (names.index(name) if name in names else NODES for name in self.reference)
        return self.gravity.effects(*np.divmod(self.flow[chosen], NODES), log_rate, active, (origin, destination))
