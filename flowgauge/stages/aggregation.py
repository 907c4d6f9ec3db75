"""Sums the visitor shards' moves into each window's flows, derives the stays, and marks the missing windows."""

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from flowgauge.arrays import Bools, Ints
from flowgauge.errors import InputError
from flowgauge.schemas.batches import (
    NODES,
    OUTSIDE,
    PAIRS,
    Batch,
    FlowCounts,
    LineStats,
    Moves,
    no_ints,
    sum_by,
    touches,
)
from flowgauge.schemas.codec import stored_as
from flowgauge.schemas.nodes import VACANT, NodeTable
from flowgauge.settings import Settings
from flowgauge.stages.timeline import Timeline

MAX_WINDOWS = 2_000_000
_BATCH_CELLS = 1 << 17


@stored_as("ledger")
@dataclass(frozen=True)
class AggregationState:
    """The state of the aggregation, which also holds the totals of the whole run.

    Attributes:
        pending: The nodes' names, the `LineStats` of all lines so far, and the moves of windows still to be sent.
        timeline: None until the first page view.
        occupancy: The visitors in each node when the next window opens.
        flow: Every flow that has been seen, between nodes that are not vacant.
        total: The count of each over the whole run.
        behind: Whether closed windows are waiting, because the last step used up its budget.
        table: The nodes of the last window that was sent, if the sections can change or have changed.
    """

    pending: Moves
    timeline: Timeline | None = None
    occupancy: Ints = field(default_factory=no_ints)
    flow: Ints = field(default_factory=no_ints)
    total: Ints = field(default_factory=no_ints)
    behind: bool = False
    table: NodeTable | None = None

    @property
    def sections(self) -> list[str]:
        if table := [self.table, *self.pending.tables][-1]:
            return table.sections
        return self.pending.names[OUTSIDE + 1 :] if self.timeline else []


def empty_aggregation(seconds: int) -> AggregationState:
    return AggregationState(Moves([], seconds, no_ints(), no_ints(), no_ints(), no_ints(), LineStats()))


def batch_cells(budget: int | None) -> int:
    """The windows times flows of one batch."""
    return _BATCH_CELLS if budget is None else min(_BATCH_CELLS, budget // 4)


def _merge(batches: list[Moves]) -> Moves:
    keys = np.concatenate([batch.window * PAIRS + batch.flow for batch in batches])
    window_flow, count = sum_by(keys, np.concatenate([batch.count for batch in batches]))
    carried = sum_by(keys, np.concatenate([batch.carried for batch in batches]))[1]
    names, feed = (
        [[], *(batch.names for batch in batches if batch.names)][-1],
        LineStats.join([batch.feed for batch in batches]),
    )
    tables = {table.number: table for batch in batches for table in batch.tables}
    columns = window_flow // PAIRS, window_flow % PAIRS, count, carried
    return Moves(names, batches[0].seconds, *columns, feed, [tables[number] for number in sorted(tables)])


def _next_change(table: NodeTable | None, coming: list[NodeTable], time: int, until: int) -> int:
    """The first time after this one at which a table begins or a node falls vacant, or else `until`."""
    times = (at for each in (table, *coming) if each for at in (each.start, *each.retired.values()))
    return min([until, *(at for at in times if at > time)])


def _rename(moves: Moves, table: NodeTable | None, time: int) -> tuple[Moves, list[NodeTable], list[int]]:
    """The moves with the nodes' names at this time, the tables that have come into force, and the vacated nodes."""
    begun = [each for each in moves.tables if each.start <= time]
    if not (table := [table, *begun][-1]):
        return moves, [], []
    names = table.names_at(time)
    vacated = [node for node, name in enumerate(moves.names) if name not in (VACANT, names[node])]
    return replace(moves, names=names, tables=moves.tables[len(begun) :]), begun, vacated


def _from_window(moves: Moves, window: int) -> Moves:
    """The moves and the lines by second from a window on, with the totals of all lines."""
    later = moves.feed.second >= window * moves.seconds
    incomplete, announced = (
        [stretch for stretch in stretches if stretch[1] >= window * moves.seconds]
        for stretches in (moves.feed.incomplete, moves.feed.announced)
    )
    stats = replace(moves.feed, second=moves.feed.second[later], lines=moves.feed.lines[later])
    stats = replace(stats, incomplete=incomplete, announced=announced)
    return moves.take(slice(np.searchsorted(moves.window, window), None), stats)


def _within(windows: Ints, stretches: list[list[int]]) -> Bools | None:
    flags = [(first <= windows) & (windows <= last) for first, last in stretches]
    return np.asarray(np.any(flags, axis=0)) if flags else None


@dataclass(frozen=True)
class FlowAggregation:
    """`Moves` to `FlowCounts`.

    `budget` limits the windows times flows that one step sends on. A runner that holds a whole step's
    output in memory sets it, and repeats the tick while the state is `behind`.
    """

    name: ClassVar[str] = "tally"
    settings: Settings
    budget: int | None = None

    def advance(
        self, state: AggregationState | None, batches: list[Moves], until: int
    ) -> Generator[Batch, None, AggregationState]:
        seconds = self.settings.window
        state = state or empty_aggregation(seconds)
        moves, timeline, occupancy = _merge([state.pending, *batches]), state.timeline, state.occupancy
        moves = replace(moves, names=state.pending.names) if state.table else moves
        if timeline is None:
            if not len(moves.window):
                stats = replace(moves.feed, second=no_ints(), lines=no_ints())
                return replace(state, pending=replace(moves, feed=stats))
            timeline = Timeline(first=int(moves.window[0]), next=int(moves.window[0]))
            occupancy = np.zeros(len(moves.names), np.int64)

        active, lines = sum_by(moves.feed.second // seconds, moves.feed.lines)
        end, width = until // seconds, len(np.union1d(state.flow, moves.flow)) + len(moves.names)
        due, max_windows = self._windows_due(timeline, active, end), max(batch_cells(self.budget) // width, 1)
        incomplete, announced = (
            [[first // seconds, last // seconds] for first, last in stretches]
            for stretches in (moves.feed.incomplete, moves.feed.announced)
        )
        flow, total, table, sent = state.flow, state.total, state.table, 0
        while timeline.next < end and (self.budget is None or sent * width < self.budget):
            stop = _next_change(table, moves.tables, timeline.next * seconds, until) // seconds
            timeline, windows, observed = timeline.extend(active, lines, incomplete, stop, self._max_empty, max_windows)
            if len(windows):
                sent += len(windows)
                moves, begun, vacated = _rename(moves, table, int(windows[0]) * seconds)
                table, occupancy = [table, *begun][-1], np.pad(occupancy, (0, len(moves.names) - len(occupancy)))
                flow, total = (values[~touches(flow, vacated)] for values in (flow, total))
                batch = self._count(moves, windows, observed, occupancy, timeline.first, min(sent / due, 1))
                batch = replace(batch, empty=~np.isin(windows, active), settling=self.settings.timeout // seconds + 1)
                batch = replace(batch, announced=_within(windows, announced), tables=begun, vacated=vacated)
                flow, total = sum_by(np.concatenate([flow, batch.flow]), np.concatenate([total, batch.count]))
                occupancy = batch.occupancy[-1]
                yield batch
        pending = _from_window(moves, timeline.next)
        return AggregationState(pending, timeline, occupancy, flow, total, timeline.next < end, table)

    @property
    def _max_empty(self) -> int:
        """The empty windows in a row that are kept. Every visitor has left by then, so no later one has a flow."""
        return max(self.settings.max_gap, self.settings.timeout + 2 * self.settings.window) // self.settings.window

    def _windows_due(self, timeline: Timeline, active: Ints, end: int) -> int:
        """About how many windows before `end` will be kept."""
        steps = np.diff([timeline.next, *active[active > timeline.next], end])
        if (due := 1 + int(np.minimum(steps, self._max_empty).sum())) > MAX_WINDOWS:
            raise InputError(
                f"the input spans {due:,} windows, and one run takes at most {MAX_WINDOWS:,}; lengthen --window, "
                "or check its times with flowgauge inspect"
            )
        return due

    def _count(
        self, moves: Moves, windows: Ints, observed: Bools, opening: Ints, first: int, done: float
    ) -> FlowCounts:
        """Occupancy sums arrivals less departures. Stays are a window's opening occupants less those who left."""
        moves = moves.take(slice(*np.searchsorted(moves.window, [windows[0], windows[-1] + 1])), moves.feed)
        row, nodes = np.searchsorted(windows, moves.window), len(opening)

        def by_node(node: Ints, counts: Ints) -> Ints:
            sums = np.bincount(row * nodes + node, counts, len(windows) * nodes).astype(np.int64).reshape(-1, nodes)
            sums[:, OUTSIDE] = 0
            return sums

        origin, destination = np.divmod(moves.flow, NODES)
        change = by_node(destination, moves.count) - by_node(origin, moves.count)
        occupancy = np.cumsum(np.vstack([opening, change]), axis=0)
        stays = occupancy[:-1] - by_node(origin, moves.carried)
        when, where = np.nonzero(stays)
        window_flow, count = sum_by(
            np.concatenate([row * PAIRS + moves.flow, when * PAIRS + where * (NODES + 1)]),
            np.concatenate([moves.count, stays[when, where]]),
        )
        quick_exits = self.settings.timeout < self.settings.window
        columns = window_flow // PAIRS, window_flow % PAIRS, count
        return FlowCounts(moves.names, moves.seconds, windows, observed, occupancy, *columns, first, quick_exits, done)
