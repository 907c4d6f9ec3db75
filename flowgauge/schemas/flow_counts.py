"""Slices of `FlowCounts` batches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.schemas.batches import FlowCounts, no_ints


def first_windows(batches: Sequence[FlowCounts]) -> tuple[Ints, Ints]:
    """The flows in order, and how many windows come before each is tracked."""
    flows, rows, passed = [no_ints()], [no_ints()], 0
    for batch in batches:
        flow, first = np.unique(batch.flow, return_index=True)
        flows.append(flow)
        rows.append(passed + batch.row[first])
        passed += len(batch.windows)
    flow, first = np.unique(np.concatenate(flows), return_index=True)
    return flow, np.concatenate(rows)[first]


def cut(batch: FlowCounts, first: int, end: int, flows: Ints | None = None) -> FlowCounts:
    """The rows from `first` to `end` of a batch, and only `flows` if they are given."""
    entries = np.arange(*np.searchsorted(batch.row, [first, end]))
    entries = entries if flows is None else entries[np.isin(batch.flow[entries], flows)]
    return replace(
        batch,
        windows=batch.windows[first:end],
        observed=batch.observed[first:end],
        occupancy=batch.occupancy[first : end + 1],
        row=batch.row[entries] - first,
        flow=batch.flow[entries],
        count=batch.count[entries],
        partial=None if batch.partial is None else batch.partial[first:end],
        empty=None if batch.empty is None else batch.empty[first:end],
        announced=None if batch.announced is None else batch.announced[first:end],
    )
