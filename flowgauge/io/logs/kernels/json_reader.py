"""Splits JSON objects, one to a line, with a single-pass state machine that builds no tree.

A value is identified by a hash of its key path: the normalised keys that lead to it. So nested keys and
dotted ones are the same. An array stands for its first item that is not empty.

A list of key/value pairs is addressed by key. A pair is an object in an array whose first member is "key" or "name",
with a string, and whose second is "value". The string stands in the path in place of "value", unless it normalises to
nothing, or an alias spells out that path with "value" in it.
"""

import numpy as np

from flowgauge.arrays import Array, Bytes, Hashes
from flowgauge.io.logs.aliases import FieldMapping
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, pointer, wide
from flowgauge.io.logs.kernels.json_strings import read_character, string_end
from flowgauge.io.logs.kernels.keyed_reader import (
    NORMALISED,
    ROOT_HASH,
    AliasTable,
    KeyedReader,
    Scan,
    extend_hash,
    name_hash,
    store,
)
from flowgauge.io.logs.parse_errors import MAX_JSON_DEPTH, ParseError
from flowgauge.jit import helper, inline_helper, kernel

U = np.uint64
_SPACE, _QUOTE, _BACKSLASH, _COMMA, _COLON, _PLUS, _MINUS, _DOT, _N = b' "\\,:+-.n'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_INVALID_JSON, _TOO_DEEP = int(ParseError.INVALID_JSON), int(ParseError.TOO_DEEP)
_KEY_HASH, _NAME_HASH, _VALUE_HASH = (U(name_hash(name)) for name in (b"key", b"name", b"value"))
# The states, by what may come next.
_VALUE, _KEY, _AFTER_KEY, _AFTER_VALUE = range(4)


@inline_helper
def _read_key(data: Pointer, at: int, end: int, path: np.uint64, normalised: Pointer) -> tuple[int, np.uint64]:
    """The offset after the key whose text begins at `at`, and the hash `path` extended by it."""
    while at < end and byte(data, at) != _QUOTE:
        if byte(data, at) == _BACKSLASH:
            encoded, size, at = read_character(data, at, end)
            for j in range(size):
                path = extend_hash(path, byte(normalised, encoded >> 8 * j & 0xFF))
        else:
            path, at = extend_hash(path, byte(normalised, byte(data, at))), at + 1
    return at + 1, path


@helper
def _after(data: Pointer, at: int, end: int, char: int) -> int:
    """The offset after `char`, if only white space comes before it, or else `end`."""
    while at < end and byte(data, at) <= _SPACE:
        at += 1
    return at + 1 if at < end and byte(data, at) == char else end


@inline_helper
def _read_scalar(data: Pointer, start: int, end: int, normalised: Pointer) -> tuple[int, int, int]:
    """The span of a string's content or of a literal, which is empty for null; and the offset after it."""
    if byte(data, start) == _QUOTE:
        stop = string_end(data, start + 1, end)
        return start + 1, stop, stop + 1
    stop = start
    while stop < end:
        char = byte(data, stop)
        if not (byte(normalised, char) or char == _DOT or char == _MINUS or char == _PLUS):
            break
        stop += 1
    return start, start if byte(data, start) == _N else stop, stop


@inline_helper
def _read_pair(
    data: Pointer,
    start: int,
    end: int,
    path: np.uint64,
    normalised: Pointer,
    aliases: AliasTable,
    scan: Scan,
    line: int,
) -> tuple[int, np.uint64]:
    """Read a pair from after its brace to after the key "value". Returns that offset, and the path of the value.

    For any other object, returns `start` and `path`.
    """
    key = _after(data, start, end, _QUOTE)
    at, first = _read_key(data, key, end, U(ROOT_HASH), normalised)
    if first != _KEY_HASH and first != _NAME_HASH:
        return start, path
    text = _after(data, _after(data, at, end, _COLON), end, _QUOTE)
    after_text, named = _read_key(data, text, end, path, normalised)
    value = _after(data, _after(data, after_text, end, _COMMA), end, _QUOTE)
    at, second = _read_key(data, value, end, U(ROOT_HASH), normalised)
    if second != _VALUE_HASH or named == path:
        return start, path
    spelt_out = _read_key(data, value, end, path, normalised)[1]
    for value_path in aliases.value_paths:
        if value_path == spelt_out:
            return start, path
    store(data, text, after_text - 1, _read_key(data, key, end, path, normalised)[1], aliases.slots, scan, line)
    return at, named


@kernel
def _scan(
    block: Bytes, starts: Array, ends: Array, char_map: Bytes, aliases: AliasTable, paths: Hashes, scan: Scan
) -> None:
    """`paths` is the stack of the open containers' hashes. Bit d of `arrays` says if that at depth d is an array."""
    data, normalised = pointer(block), pointer(char_map)
    for line in range(len(starts)):
        at, end, depth, arrays, state, path = wide(starts[line]), wide(ends[line]), 0, U(0), _VALUE, U(ROOT_HASH)
        error, opened = _INVALID_JSON, False
        while at < end:
            char, at = byte(data, at), at + 1
            if char <= _SPACE:
                continue
            in_array = depth > 0 and arrays >> U(depth - 1) & U(1) > 0
            may_close, opened = depth > 0 and (opened or state == _AFTER_VALUE), False
            if may_close and char == (_CLOSE_ARRAY if in_array else _CLOSE_OBJECT):
                depth, state = depth - 1, _AFTER_VALUE
                error = _INVALID_JSON if depth else 0
            elif state == _AFTER_VALUE and char == _COMMA:
                if depth:
                    state, path = _VALUE if in_array else _KEY, paths[depth - 1]
            elif state == _AFTER_KEY and char == _COLON:
                state = _VALUE
            elif state == _KEY and char == _QUOTE:
                (at, path), state = _read_key(data, at, end, path, normalised), _AFTER_KEY
            elif state != _VALUE:
                error = _INVALID_JSON
                break
            elif char == _OPEN_OBJECT or char == _OPEN_ARRAY:
                if depth == MAX_JSON_DEPTH:
                    error = _TOO_DEEP
                    break
                arrays = arrays & ~(U(1) << U(depth)) | U(char == _OPEN_ARRAY) << U(depth)
                paths[depth], state, opened = path, _KEY if char == _OPEN_OBJECT else _VALUE, True
                depth += 1
                if in_array and char == _OPEN_OBJECT:
                    after, path = _read_pair(data, at, end, path, normalised, aliases, scan, line)
                    if after > at:
                        at, state, opened = after, _AFTER_KEY, False
            else:
                first, last, after = _read_scalar(data, at - 1, end, normalised)
                if after < at:
                    break
                store(data, first, last, path, aliases.slots, scan, line)
                at, state = after, _AFTER_VALUE
        scan.error[line] = error


class JsonReader(KeyedReader):
    def __init__(self, mapping: FieldMapping, name: str = "JSON") -> None:
        super().__init__(mapping, name)

    def _fill(self, data: Bytes, starts: Array, ends: Array, table: AliasTable, scan: Scan) -> None:
        _scan(data, starts, ends, NORMALISED, table, np.empty(MAX_JSON_DEPTH, np.uint64), scan)
