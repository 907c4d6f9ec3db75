"""Dictionary encoding of a field, so that a rule runs in Python once for each distinct value, not for each line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Bytes, Hashes
from flowgauge.io.logs.kernels.hashing import distinct_keys, factorize

_MAX_VALUE_BYTES = 2048


class Encoded(NamedTuple):
    """Each line's index into the distinct `values`."""

    codes: Array
    values: list[bytes]

    def test(self, rule: Callable[[bytes], bool]) -> Bools:
        return np.array([rule(value) for value in self.values], np.bool_).take(self.codes)


def values_of(data: Bytes, span: Array) -> list[bytes]:
    """The fields, each cut to `_MAX_VALUE_BYTES`."""
    raw, ends = data.data, np.minimum(span[1], span[0] + _MAX_VALUE_BYTES)
    return [raw[start:end].tobytes() for start, end in zip(span[0].tolist(), ends.tolist(), strict=True)]


def encode(data: Bytes, span: Array, salt: int, keys: Hashes | None = None) -> Encoded:
    """`keys` are hashes of the fields, if those are at hand."""
    codes, firsts = factorize(distinct_keys(data, span[0], span[1], salt) if keys is None else keys)
    return Encoded(codes, values_of(data, span[:, firsts]))
