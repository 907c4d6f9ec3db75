"""Detects cumulative counters, and takes their increases."""

from dataclasses import replace

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.frequency import RegularStep
from flowgauge.io.tables.series.rows import Rows
from flowgauge.io.tables.sheets.cell_types import quoted_list
from flowgauge.schemas.batches import MISSING, NODES

_MIN_RISES = 10  # Ten rises running come by chance once in 40 million.
_RISES_PER_RESET = 5


def _successive(rows: Rows) -> tuple[Ints, Ints]:
    """Each pair of a flow's successive known counts, as indices into the flattened `rows.count`."""
    by_series = np.lexsort((rows.time, rows.flow[:, 0]))
    cells = (by_series * rows.count.shape[1] + np.arange(rows.count.shape[1])[:, None]).ravel()
    cells = cells[rows.count.ravel()[cells] != MISSING]
    same = np.diff(rows.flow.ravel()[cells]) == 0
    return cells[:-1][same], cells[1:][same]


def _names(rows: Rows, flows: Ints) -> str:
    ends = [[rows.names[node] for node in divmod(flow, NODES)] for flow in flows.tolist()]
    return quoted_list([" > ".join(each) if rows.layout.network else each[1] for each in ends], 3)


def note_counters(rows: Rows, notes: list[str]) -> None:
    """Note the flows that keep rising, but for rare resets to below half."""
    earlier, later = _successive(rows)
    before, after = rows.count.ravel()[earlier], rows.count.ravel()[later]
    flows, index = np.unique(rows.flow.ravel()[later], return_inverse=True)
    rises, falls, resets = (
        np.bincount(index, cells, len(flows)) for cells in (after > before, after < before, 2 * after < before)
    )
    is_rising = (rises >= _MIN_RISES) & (falls * _RISES_PER_RESET <= rises) & ((falls - resets) * 30 <= rises)
    if is_rising.any():
        notes.append(
            f"{_names(rows, flows[is_rising])} hardly ever fall(s), like a cumulative counter; "
            "if it is one, give --cumulative to take the differences"
        )


def increases(rows: Rows, notes: list[str]) -> Rows:
    """Each count less the one before it. As in Prometheus, a fall is a reset, and the increase is then the count.

    A flow's first increase is missing, and so is one that spans several steps. A flow that falls in over a third of
    its changes, and more than three times, is no counter and stays as it is.
    """
    earlier, later = _successive(rows)
    flow, count, width = rows.flow.ravel(), rows.count.ravel(), rows.count.shape[1]
    if (repeats := rows.time[later // width] == rows.time[earlier // width]).any():
        raise InputError(
            f"{rows.describe_time(later[repeats.argmax()] // width)} repeats a counter's time; "
            "give --series to name the column that tells the counters apart"
        )
    change = count[later] - count[earlier]
    flows, index = np.unique(flow[later], return_inverse=True)
    falls, changes = (np.bincount(index, cells, len(flows)) for cells in (change < 0, change != 0))
    is_counter = falls <= np.maximum(changes / 3, 3)
    if not is_counter.any():
        raise InputError(f"{rows.sheet.name} has no counts that keep rising; leave out --cumulative, or check --count")
    if not is_counter.all():
        notes.append(
            f"Took no differences of {_names(rows, flows[~is_counter])}, which fall(s) too often for a counter"
        )
    increase = np.full(len(count), MISSING)
    increase[later] = np.where(change < 0, count[later], change)
    if isinstance(rows.step, RegularStep):
        increase[later[rows.step.slot[later // width] - rows.step.slot[earlier // width] > 1]] = MISSING
    notes.append(f"Took each count less the one before it, with {int(falls[is_counter].sum()):,} counter reset(s)")
    return replace(rows, count=np.where(np.isin(flow, flows[~is_counter]), count, increase).reshape(rows.count.shape))
