"""Kernels that access any offset they are given. Prints, for each, the offsets around 16 bytes that raise nothing.

The 16 bytes lie in the middle of a larger array, so the accesses are harmless when they are not checked.
"""

import json
from contextlib import suppress

import numpy as np

from flowgauge.io.logs.kernels.intrinsics import byte, find, pointer, word
from flowgauge.jit import helper, inline_helper, kernel

ACCESSES = (
    *("array[]", "array[] in a helper", "array[] in an inline helper", "pointer[]", "pointer[] ="),
    *("byte of an array", "byte", "byte in an inline helper", "word of an array", "word", "find from", "find to"),
)
SIZE, OFFSETS = 16, range(-20, 20)


@helper
def _item(data, at):
    return data[at]


@inline_helper
def _inline_item(data, at):
    return data[at]


@inline_helper
def _inline_byte(data, at):
    return byte(data, at)


@kernel
def _access(array, kind, at):
    data = pointer(array)
    if kind == 0:
        return array[at]
    if kind == 1:
        return _item(array, at)
    if kind == 2:
        return _inline_item(array, at)
    if kind == 3:
        return data[at]
    if kind == 4:
        data[at] = 1
        return 0
    if kind == 5:
        return byte(array, at)
    if kind == 6:
        return byte(data, at)
    if kind == 7:
        return _inline_byte(data, at)
    if kind == 8:
        return word(array, at)
    if kind == 9:
        return word(data, at)
    return find(data, at, SIZE, 1) if kind == 10 else find(data, 4, at, 1)


def allowed(kind):
    array, offsets = np.ones(1024, np.uint8)[512 : 512 + SIZE], []
    for at in OFFSETS:
        with suppress(IndexError):
            _access(array, kind, at)
            offsets.append(at)
    return offsets


if __name__ == "__main__":
    print(json.dumps({name: allowed(kind) for kind, name in enumerate(ACCESSES)}))
