"""The key columns of a result table as numbers: its windows and its flows."""

from typing import Any

import numpy as np
import pyarrow as pa

from flowgauge.arrays import Ints
from flowgauge.errors import InputError
from flowgauge.schemas.arrow import to_numpy
from flowgauge.schemas.batches import NODES, OUTSIDE, node_names

FLOW_COLUMNS = ("window_start", "origin", "destination", "series", "count")


def window_starts(chunk: pa.Table) -> Ints:
    """In epoch seconds."""
    return np.asarray(to_numpy(chunk["window_start"].cast(pa.int64())) // 1000)


class NodeIndex:
    """Numbers the nodes in the order in which they are met. A null is `NOWHERE`."""

    NOWHERE = NODES - 1

    def __init__(self) -> None:
        self.numbers = {name: number for number, name in enumerate(node_names([]))}

    def flows(self, chunk: pa.Table) -> Ints:
        """Each row's flow number."""
        if "series" in chunk.column_names:
            return OUTSIDE * NODES + self._nodes(chunk["series"])
        return self._nodes(chunk["origin"]) * NODES + self._nodes(chunk["destination"])

    def _nodes(self, column: Any) -> Ints:
        parts = []
        for chunk in column.chunks:
            chunk = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
            known = [self.numbers.setdefault(name, len(self.numbers)) for name in chunk.dictionary.to_pylist()]
            if len(self.numbers) > self.NOWHERE:
                raise InputError(f"these results name more than {NODES - 3:,} sections; take a shorter range of time")
            codes = to_numpy(chunk.indices)
            codes = np.nan_to_num(codes, nan=-1).astype(np.int64) if chunk.null_count else codes
            parts.append(np.array([*known, self.NOWHERE])[codes])
        return np.concatenate(parts)
