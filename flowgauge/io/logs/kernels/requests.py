"""Parses statuses, request lines and request targets."""

from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bytes, Ints
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide, word
from flowgauge.io.logs.kernels.scanning import skip_leading, skip_trailing
from flowgauge.jit import helper, kernel

NO_RESPONSE = 0
_SPACE, _SLASH, _DOT, _COLON, _QUERY, _HASH, _MINUS, _ZERO, _NINE = b" /.:?#-09"
_SEMICOLON, _PERCENT, _UNDERSCORE, _V = b";%_v"
_MAX_NAME = 24
_HUNDREDS, _PROTOCOL = (int.from_bytes(text, "little") for text in (b"e+02", b" HTTP/"))
_LOWER_CASE, _SIX_BYTES = 0x20, (1 << 48) - 1


class TargetParts(NamedTuple):
    """(2, lines) spans in request targets. A query and a fragment are not part of a path.

    Attributes:
        host: Empty unless the target is an absolute URL.
        prefix: The path's first segments, without the slashes before them, but with the one after them.
        extension: What follows the last dot of the last segment.
        path: Without the slashes at either end.
        query: Without its question mark.
    """

    host: Array
    prefix: Array
    extension: Array
    path: Array
    query: Array

    def take(self, rows: Ints) -> "TargetParts":
        return TargetParts(*(span.take(rows, 1) for span in self))


class TargetSyntax(NamedTuple):
    """How to split a target.

    Attributes:
        depth: The most segments in a prefix.
        names_only: After its first segment, a prefix ends before any that is no section's name and no year.
        parameters: A semicolon in the last segment begins parameters, which are not part of the path.
    """

    depth: int = 1
    names_only: bool = False
    parameters: bool = False


@kernel
def _parse_statuses(data: Bytes, starts: Array, ends: Array, statuses: Ints) -> None:
    for i in range(len(starts)):
        at, end = wide(starts[i]), wide(ends[i])
        size, value = end - at, -1
        # A spreadsheet may write 200 as 200.0, 200,0 or 2.00E+02. A comma differs from a dot only in the bit 2.
        has_reason = size >= 5 and byte(data, at + 3) == _SPACE and byte(data, at + 4) > _NINE
        if size == 3 or has_reason or (size >= 5 and byte(data, at + 3) | 2 == _DOT and byte(data, at + 4) == _ZERO):
            value = 0
            for j in range(at, at + 3):
                digit = byte(data, j) - _ZERO
                value = 10 * value + digit if 0 <= digit <= 9 else -1000
        elif size >= 8 and byte(data, at + 1) == _DOT and wide(word(data, end - 8)) >> 32 | _LOWER_CASE == _HUNDREDS:
            value = 100 * byte(data, at) + 10 * byte(data, at + 2) + byte(data, at + 3) - 111 * _ZERO
            value = value if value else -1
        elif 0 < size < 3 and (byte(data, at) == _MINUS or byte(data, at) == _ZERO):
            value = NO_RESPONSE
        statuses[i] = value if 0 <= value < 1000 else -1


def read_statuses(data: Bytes, span: Array) -> Ints:
    """Each three-digit status, before any reason; `NO_RESPONSE` for the likes of `-`, `-1` and `0`; or else -1."""
    statuses = np.empty(span.shape[1], np.int64)
    _parse_statuses(data, span[0], span[1], statuses)
    return statuses


@kernel
def _split_requests(block: Bytes, starts: Array, ends: Array, method: Array, target: Array) -> None:
    data = pointer(block)
    for i in range(len(starts)):
        at, end = wide(starts[i]), wide(ends[i])
        # Beside a path, one word is some other field named "request", such as an id.
        if at == end or (target[0, i] < target[1, i] and find(data, at, end, _SPACE) == end):
            continue
        if byte(data, at) != _SLASH:
            method[0, i] = at
            while at < end and byte(data, at) != _SPACE:
                at += 1
            method[1, i] = at
        end = skip_trailing(data, at, end, _SPACE)
        space = end - 1
        while space > at and space > end - 11 and byte(data, space) != _SPACE:
            space -= 1
        first = min(space, end - 8)  # The word that is read lies inside the field.
        is_inside = space >= at and first >= starts[i]
        if is_inside and wide(word(data, first)) >> 8 * (space - first) & _SIX_BYTES == _PROTOCOL:
            end = space
        target[0, i], target[1, i] = skip_leading(data, at, end, _SPACE), end


def read_requests(data: Bytes, span: Array, method: Array, target: Array) -> None:
    """Overwrite the spans `method` and `target` with the parts of the request line, where there is one.

    The target may hold spaces. The protocol after it may be absent, and so may the method before it.
    """
    _split_requests(data, span[0], span[1], method, target)


@helper
def _is_name(data: Pointer, start: int, end: int) -> bool:
    """Whether a segment, up to any dot, looks like a section's name and not like an article's or an id.

    A name has 2 to 24 characters, one hyphen or underscore at most, and no digit unless it is a version such as v2.
    """
    at, size, joints = start, 0, 0
    while at < end and byte(data, at) != _DOT and byte(data, at) != _SEMICOLON:
        char = byte(data, at)
        if _ZERO <= char <= _NINE and not (at == start + 1 and byte(data, start) | _LOWER_CASE == _V and end <= at + 1):
            return False
        joints += char == _MINUS or char == _UNDERSCORE
        at, size = at + (3 if char == _PERCENT else 1), size + 1
    return 2 <= size <= _MAX_NAME and joints <= 1


@helper
def _is_year(data: Pointer, start: int, end: int) -> bool:
    """Whether a segment is four digits, from 1000 to 2999."""
    is_year = end - start == 4 and _ZERO < byte(data, start) <= _ZERO + 2
    for at in range(start, end if is_year else start):
        is_year &= _ZERO <= byte(data, at) <= _NINE
    return is_year


@helper
def _may_be_language(data: Pointer, start: int, end: int) -> bool:
    """Whether a segment has the shape of en, en-us or zh-hans."""
    size = end - start
    return size == 2 or (5 <= size <= 7 and (byte(data, start + 2) == _MINUS or byte(data, start + 2) == _UNDERSCORE))


@helper
def _prefix_end(data: Pointer, at: int, end: int, syntax: TargetSyntax) -> int:
    """Where the prefix ends. A segment after a leading language code counts as a first one."""
    is_first = True
    for segment in range(syntax.depth):
        start = skip_leading(data, at, end, _SLASH)
        stop = find(data, start, end, _SLASH)
        if syntax.names_only and not is_first and not (_is_name(data, start, stop) or _is_year(data, start, stop)):
            break
        at, is_first = stop + (stop < end), segment == 0 and _may_be_language(data, start, stop)
    return at


@kernel
def _split_targets(block: Bytes, starts: Array, ends: Array, syntax: TargetSyntax, out: Array) -> None:
    """`out` is (5, 2, lines): the `TargetParts`."""
    data = pointer(block)
    for i in range(len(starts)):
        at = start = wide(starts[i])
        fragment = find(data, at, wide(ends[i]), _HASH)
        end = find(data, at, fragment, _QUERY)
        out[4, 0, i], out[4, 1, i] = min(end + 1, fragment), fragment
        end = skip_trailing(data, at, end, _SPACE)

        if at < end and byte(data, at) != _SLASH:
            slash = find(data, at, end, _SLASH)
            if slash + 1 < end and byte(data, slash - 1) == _COLON and byte(data, slash + 1) == _SLASH:
                start, at = slash + 2, find(data, slash + 2, end, _SLASH)
        out[0, 0, i], out[0, 1, i] = start, at

        at = skip_leading(data, at, end, _SLASH)
        if syntax.parameters:
            semicolon = find(data, at, end, _SEMICOLON)
            while semicolon < end and find(data, semicolon, end, _SLASH) < end:
                semicolon = find(data, semicolon + 1, end, _SEMICOLON)
            end = semicolon
        out[1, 0, i], out[1, 1, i] = at, _prefix_end(data, at, end, syntax)

        dot = end - 1
        while dot >= at and byte(data, dot) != _DOT and byte(data, dot) != _SLASH:
            dot -= 1
        out[2, 0, i], out[2, 1, i] = dot + 1 if dot >= at and byte(data, dot) == _DOT else end, end
        out[3, 0, i], out[3, 1, i] = at, skip_trailing(data, at, end, _SLASH)


def read_targets(data: Bytes, span: Array, syntax: TargetSyntax) -> TargetParts:
    """Split each path or URL."""
    out = np.empty((len(TargetParts._fields), 2, span.shape[1]), np.int32)
    _split_targets(data, np.ascontiguousarray(span[0]), np.ascontiguousarray(span[1]), syntax, out)
    return TargetParts(*out)


@kernel
def _cut_at_slash(block: Bytes, span: Array, beyond: int) -> None:
    for i in range(span.shape[1]):
        span[1, i] = min(find(pointer(block), wide(span[0, i]), wide(span[1, i]), _SLASH) + beyond, span[1, i])


def first_segments(data: Bytes, paths: Array, with_slash: bool) -> Array:
    """The spans of the first segments of paths or prefixes, with the slash after each if it is wanted and there."""
    _cut_at_slash(data, span := paths.copy(), int(with_slash))
    return span
