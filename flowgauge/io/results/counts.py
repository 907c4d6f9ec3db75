"""Rebuilds the counts that a run forecast, from its output folder.

`forecasts` says which windows there were, which counts were missing and when each flow was first tracked. `flows`
has the counts, even those of missing windows, in which visitors still time out. Occupancy is their running sum.
"""

from collections.abc import Iterator

import numpy as np

from flowgauge import progress
from flowgauge.arrays import Bools, Ints
from flowgauge.errors import InputError
from flowgauge.io.results.columns import FLOW_COLUMNS, NodeIndex, window_starts
from flowgauge.io.results.reader import FolderResults
from flowgauge.schemas.arrow import to_numpy
from flowgauge.schemas.batches import MISSING, NODES, OUTSIDE, PAIRS, FlowCounts, no_ints, node_names
from flowgauge.schemas.flow_counts import cut
from flowgauge.times import parse_time
from flowgauge.windows import nominal_time

_BATCH_CELLS = 1 << 17


def read_counts(results: FolderResults) -> FlowCounts:
    """All the windows of the results' range, as one batch."""
    with results.checked():
        results.require_counts()
        return _rebuild(results)


def read_batches(results: FolderResults) -> list[FlowCounts]:
    """The same in batches of a bounded size, in order of time."""
    whole = read_counts(results)
    length = max(_BATCH_CELLS // len(np.unique(whole.flow)), 1)
    return [cut(whole, first, first + length) for first in range(0, len(whole.windows), length)]


def _rows(results: FolderResults, table: str, nodes: NodeIndex) -> Iterator[Ints]:
    """(3, rows) blocks of a table's window starts, flows and counts."""
    for chunk in results.chunks(table, FLOW_COLUMNS):
        progress.report(f"Reading {table}")
        count = to_numpy(chunk["count"].fill_null(MISSING))
        yield np.array([window_starts(chunk), nodes.flows(chunk), count], np.int64)


def _scan_forecasts(results: FolderResults, nodes: NodeIndex) -> tuple[Ints, Bools, list[Ints]]:
    """The windows' starts, whether each was observed, and the rows that are a flow's first or have no count."""
    times, seen, kept = [no_ints()], [no_ints()], []
    for block in _rows(results, "forecasts", nodes):
        start, flow, count = block
        times.append(np.unique(start))
        seen.append(np.unique(start[count != MISSING]))
        by_time, wanted = np.argsort(start, kind="stable"), count == MISSING
        wanted[by_time[np.unique(flow[by_time], return_index=True)[1]]] = True
        kept.append(block[:, wanted])
    starts = np.unique(np.concatenate(times))
    return starts, np.isin(starts, np.concatenate(seen)), kept


def _rebuild(results: FolderResults) -> FlowCounts:
    summary, network, seconds, nodes = results.summary, results.network, results.window, NodeIndex()
    starts, observed, kept = _scan_forecasts(results, nodes)
    if not len(starts):
        raise InputError(f"{results.folder} holds no counts; give the results of a run that found some")

    entries = np.hstack([*_rows(results, "flows", nodes), *kept])
    # A live run may have written one table further than the other.
    start, flow, count = entries[:, np.isin(entries[0], starts)]
    names = node_names(list(nodes.numbers)[OUTSIDE + 1 :])
    numbers = {name: i for i, name in enumerate(names)}
    renumbered = np.array([numbers[name] for name in nodes.numbers])
    flow = renumbered[flow // NODES] * NODES + renumbered[flow % NODES]
    cells, first = np.unique(np.searchsorted(starts, start) * PAIRS + flow, return_index=True)
    row, flow, count = cells // PAIRS, cells % PAIRS, count[first]
    count[~observed[row] & (count == MISSING)] = 0

    quick_exits = network == "site" and summary["settings"]["timeout"] < seconds
    shape = len(starts), len(names) if network == "site" else 0
    began = summary.get("windows", {}).get("start") if network == "site" else None
    nominal = nominal_time(starts, seconds)
    return FlowCounts(
        names,
        seconds,
        nominal // seconds,
        observed,
        _occupancy(shape, row, flow, count, quick_exits),
        row,
        flow,
        count,
        first=(parse_time(began) if began else int(nominal[0])) // seconds,
        quick_exits=quick_exits,
        done=1.0,
        offset=int(nominal[0] % seconds),
        network=network,
    )


def _occupancy(shape: tuple[int, int], row: Ints, flow: Ints, count: Ints, quick_exits: bool) -> Ints:
    """Arrivals less departures. A folder that begins in mid-run opens with the fewest visitors that it needs."""
    windows, nodes = shape
    if not nodes:
        return np.zeros((windows + 1, 0), np.int64)
    origin, destination = np.divmod(flow, NODES)

    def by_node(node: Ints, chosen: Bools | bool = True) -> Ints:
        sums = np.bincount(row * nodes + node, count * chosen, windows * nodes).astype(np.int64).reshape(shape)
        sums[:, OUTSIDE] = 0
        return sums

    occupancy = np.cumsum(np.vstack([np.zeros(nodes, np.int64), by_node(destination) - by_node(origin)]), axis=0)
    needed = by_node(origin, (origin == destination) | ((destination == OUTSIDE) & (not quick_exits)))
    opening: Ints = np.maximum((needed - occupancy[:-1]).max(axis=0), -occupancy.min(axis=0))
    return occupancy + opening
