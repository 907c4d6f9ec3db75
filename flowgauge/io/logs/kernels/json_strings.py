"""JSON strings: where one ends, and its backslash escapes."""

import numpy as np

from flowgauge.arrays import Array, Bytes, Ints
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide
from flowgauge.io.logs.kernels.scanning import skip_trailing
from flowgauge.jit import inline_helper, kernel

_QUOTE, _BACKSLASH, _U, _ZERO, _NINE, _A, _F = b'"\\u09af'
_LOWER_CASE = 0x20
_UNESCAPED = np.arange(256, dtype=np.uint8)
"""What each byte stands for after a backslash."""
_UNESCAPED[list(b"bfnrt")] = list(b"\b\f\n\r\t")


@inline_helper
def string_end(data: Pointer, start: int, end: int) -> int:
    """The offset of the first quote that follows an even number of backslashes, or `end`."""
    stop = find(data, start, end, _QUOTE)
    while stop < end and (stop - skip_trailing(data, start, stop, _BACKSLASH)) & 1:
        stop = find(data, stop + 1, end, _QUOTE)
    return stop


@inline_helper
def _code_unit(data: Pointer, at: int, end: int) -> int:
    """The UTF-16 code unit of a four-digit escape that begins at `at`, or -1."""
    if at + 6 > end or byte(data, at) != _BACKSLASH or byte(data, at + 1) != _U:
        return -1
    value = 0
    for j in range(at + 2, at + 6):
        char = byte(data, j) | _LOWER_CASE
        if not (_ZERO <= char <= _NINE or _A <= char <= _F):
            return -1
        value = 16 * value + (char - _ZERO if char <= _NINE else char - _A + 10)
    return value


@inline_helper
def _encode_utf8(code: int) -> tuple[int, int]:
    """A code point's bytes as a little-endian integer, and their number."""
    size = 1 + (code > 0x7F) + (code > 0x7FF) + (code > 0xFFFF)
    encoded = code if size == 1 else 0xF00 >> size & 0xFF | code >> 6 * (size - 1)
    for j in range(1, size):
        encoded |= (0x80 | code >> 6 * (size - 1 - j) & 0x3F) << 8 * j
    return encoded, size


@inline_helper
def read_character(data: Pointer, at: int, end: int) -> tuple[int, int, int]:
    """The bytes that the byte or escape at `at` stands for, as `_encode_utf8` gives them; and the offset after it."""
    if byte(data, at) != _BACKSLASH or at + 1 == end:
        return byte(data, at), 1, at + 1
    code = _code_unit(data, at, end)
    if code < 0:
        return byte(_UNESCAPED, byte(data, at + 1)), 1, at + 2
    low = _code_unit(data, at + 6, end)
    if 0xD800 <= code < 0xDC00 <= low < 0xE000:  # A surrogate pair.
        code, at = 0x10000 + (code - 0xD800 << 10) + low - 0xDC00, at + 6
    encoded, size = _encode_utf8(code)
    return encoded, size, at + 6


@kernel
def _unescape(block: Bytes, spans: Array, lines: Ints, out: Array) -> None:
    data = pointer(block)
    for line in lines:
        for role in range(len(spans)):
            end = wide(spans[role, 1, line])
            at = written = find(data, wide(spans[role, 0, line]), end, _BACKSLASH)
            while at < end:
                encoded, size, at = read_character(data, at, end)
                out[written] = encoded & 0xFF
                for j in range(1, size):
                    out[written + j] = encoded >> 8 * j & 0xFF
                written += size
            spans[role, 1, line] = written


def unescape_fields(data: Bytes, spans: Array, lines: Ints) -> Bytes:
    """A copy of `data` in which each field of these `lines` is unescaped where it starts. Shortens `spans` to fit."""
    out = data.copy()
    _unescape(data, spans, lines, out)
    return np.frombuffer(out.data.toreadonly(), np.uint8)
