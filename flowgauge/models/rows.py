"""Checks the streams and counts of a model that works on rows, and lays them out as its kernels need them."""

import numpy as np

from flowgauge.arrays import Bools, Floats, Ints
from flowgauge.errors import InputError
from flowgauge.models.checks import require_shape, require_whole
from flowgauge.models.protocol import Counts, Streams


def layout(streams: Streams) -> tuple[Ints, Ints, Bools]:
    """The streams sorted by row, then `row` and `onward`.

    A row is sorted by id, so that its sums round the same way whatever order the streams come in.
    """
    ids, row, onward = np.asarray(streams.ids), np.array(streams.row, np.int64), np.array(streams.onward, np.bool_)
    if not ids.shape == row.shape == onward.shape == (ids.size,):
        raise InputError("The streams' ids, row and onward differ in shape: give each one value per stream.")
    by_id = ids.argsort()
    return by_id[row[by_id].argsort(kind="stable")], row, onward


def observations(counts: Counts, order: Ints, row: Ints, onward: Bools) -> tuple[Floats, Floats]:
    """The counts and the occupancy, each (T + 1, S) with NaN for what is unknown or has no meaning."""
    windows, size = len(counts.windows), len(row)
    values, occupancy = np.full((2, windows + 1, size), np.nan)
    require_shape("counts", counts.values, (windows, size))
    values[:-1] = counts.values
    require_whole("count", values)
    missing = np.isnan(values[:-1])
    if missing.any():
        this, following = order[:-1], order[1:]
        torn = (missing[:, this] != missing[:, following]) & (row[this] == row[following]) & (row[this] >= 0)
        if torn.any():
            t, i = np.argwhere(torn)[0]
            raise InputError(
                f"Only part of row {row[this[i]]} is missing in window {counts.windows[t]}: "
                "use 0 for a flow that did not occur, or NaN for the whole row."
            )
    if counts.occupancy is not None:
        require_shape("occupancy", counts.occupancy, (windows + 1, size))
        np.copyto(occupancy, counts.occupancy, where=row >= 0)
        require_whole("occupancy", occupancy)
        impossible = (values > occupancy) & ~onward
        if impossible.any():
            t, s = np.argwhere(impossible)[0]
            raise InputError(
                f"Stream {s} counts {values[t, s]:.0f} in window {counts.windows[t]}, but its node held only "
                f"{occupancy[t, s]:.0f}: correct the occupancy, or mark the stream as onward."
            )
    return values, occupancy
