"""Reads a table of counts or trips."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from flowgauge.schemas.batches import NODES, OUTSIDE, node_names, sum_by
from flowgauge.series.options import TableOptions
from flowgauge.series.table import CountTable


def read_table(path: str | Path, options: TableOptions | None = None) -> CountTable:
    options = options or TableOptions()
    table = csv.read_csv(path)
    time_name = options.time or table.column_names[0]
    time = table[time_name].cast(pa.timestamp("s")).cast(pa.int64()).to_numpy()
    if options.origin:
        ends = [table[name].cast(pa.string()).to_pylist() for name in (options.origin, options.destination)]
        names = node_names({*ends[0], *ends[1]})
        number = {name: place for place, name in enumerate(names)}
        flow = np.array([number[a] * NODES + number[b] for a, b in zip(*ends, strict=True)])
        count, seconds, offset = np.ones(len(time), np.int64), options.window or 900, 0
    else:
        names = node_names(options.count or set(table.column_names) - {time_name})
        seconds = int(np.median(np.diff(np.unique(time))))
        offset = int(time[0] % seconds)
        flow = np.repeat(OUTSIDE * NODES + np.arange(2, len(names)), len(time))
        count = np.concatenate([table[name].to_numpy() for name in names[2:]]).astype(np.int64)
        time = np.tile(time, len(names) - 2)
    window = time // seconds
    windows = np.arange(window.min(), window.max() + 1)
    keys, count = sum_by((window - windows[0]) * NODES**2 + flow, count)
    row, flow = np.divmod(keys, NODES**2)
    observed = np.isin(windows, window) | bool(options.origin)
    source = {"rows": len(table)}
    return CountTable(
        names,
        seconds,
        offset,
        "trips" if options.origin else "series",
        windows,
        observed,
        None,
        row,
        flow,
        count,
        [],
        source,
    )
