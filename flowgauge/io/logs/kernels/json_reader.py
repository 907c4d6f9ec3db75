"""Splits JSON objects, one to a line, with a single-pass state machine that builds no tree.

A value is identified by a hash of its key path: FNV-1a over the normalised keys that lead to it. So nested keys and
dotted ones are the same. An array stands for its first item that is not empty.

A list of key/value pairs is addressed by key. A pair is an object in an array whose first member is "key" or "name",
with a string, and whose second is "value". The string stands in the path in place of "value", unless it normalises to
nothing, or an alias spells out that path with "value" in it.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bytes, Hashes
from flowgauge.io.logs.aliases import GENERIC, USER_DEFINED, FieldMapping, aliases_for, ignores_event, ignores_visitor
from flowgauge.io.logs.fields import CLIENT, EVENT, ROLES, SIGNATURE, STATUS, VISITOR, Fields, SplitResult, empty_spans
from flowgauge.io.logs.formats import VOCABULARIES
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide
from flowgauge.io.logs.kernels.json_strings import read_character, string_end, unescape_fields
from flowgauge.io.logs.parse_errors import MAX_JSON_DEPTH, ParseError
from flowgauge.jit import helper, inline_helper, kernel

U = np.uint64
_SPACE, _QUOTE, _BACKSLASH, _COMMA, _COLON, _PLUS, _MINUS, _DOT, _N = b' "\\,:+-.n'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_INVALID_JSON, _TOO_DEEP = int(ParseError.INVALID_JSON), int(ParseError.TOO_DEEP)
_ROOT_HASH, _FNV_PRIME = 1, 0x100000001B3
_SLOTS, _NO_RANK = 4096, 30_000
_HAS_ESCAPES = 1 << 30
# The states, by what may come next.
_VALUE, _KEY, _AFTER_KEY, _AFTER_VALUE = range(4)

_NORMALISED = np.array([bytes([b]).lower()[0] * (b > 127 or bytes([b]).isalnum()) for b in range(256)], np.uint8)
"""Each byte as `normalise_name` gives it, or 0 if that drops it."""
_SLOT = np.dtype([("path", np.uint64), ("role", np.int32), ("rank", np.int32)])
"""An entry of the hash table of aliases, which uses linear probing. `path` is 0 in an empty slot."""


def _path_hash(name: bytes) -> int:
    """The hash of a normalised name, as `_read_key` computes it."""
    path = _ROOT_HASH
    for char in name:
        path = (path ^ char) * _FNV_PRIME % 2**64
    return path


_KEY_HASH, _NAME_HASH, _VALUE_HASH = (U(_path_hash(name)) for name in (b"key", b"name", b"value"))


class _Aliases(NamedTuple):
    """The names that are looked for.

    Attributes:
        table: Their `_SLOT`s.
        value_paths: The hash of each prefix of a name that ends in "value".
    """

    table: Array
    value_paths: Hashes


class _Scan(NamedTuple):
    """What is found in `N` lines.

    Attributes:
        spans: (roles, 2, N) As in `Fields`.
        ranks: (roles, N) The rank of the alias that gave each span, or `_NO_RANK`.
        present: (N,) As in `Fields`, with `_HAS_ESCAPES` set if a field held a backslash.
        error: (N,) Each `ParseError`.
    """

    spans: Array
    ranks: Array
    present: Array
    error: Array


@inline_helper
def _extend(path: np.uint64, char: int) -> np.uint64:
    """One step of FNV-1a, for a normalised byte that is not dropped."""
    return (path ^ U(char)) * U(_FNV_PRIME) if char else path


@inline_helper
def _read_key(data: Pointer, at: int, end: int, path: np.uint64, normalised: Pointer) -> tuple[int, np.uint64]:
    """The offset after the key whose text begins at `at`, and the hash `path` extended by it."""
    while at < end and byte(data, at) != _QUOTE:
        if byte(data, at) == _BACKSLASH:
            encoded, size, at = read_character(data, at, end)
            for j in range(size):
                path = _extend(path, byte(normalised, encoded >> 8 * j & 0xFF))
        else:
            path, at = _extend(path, byte(normalised, byte(data, at))), at + 1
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
def _store(data: Pointer, start: int, end: int, path: np.uint64, table: Array, scan: _Scan, line: int) -> None:
    """Give a value to its key's role, if it is not empty and its key outranks those so far."""
    slot = (path ^ path >> U(32)) % U(_SLOTS)
    while table[slot].path and table[slot].path != path:
        slot = (slot + U(1)) % U(_SLOTS)
    alias, (spans, ranks, present, _) = table[slot], scan
    if alias.path:
        present[line] |= 1 << alias.role
        if end > start and alias.rank < ranks[alias.role, line]:
            spans[alias.role, 0, line], spans[alias.role, 1, line], ranks[alias.role, line] = start, end, alias.rank
            if find(data, start, end, _BACKSLASH) < end:
                present[line] |= _HAS_ESCAPES


@inline_helper
def _read_pair(
    data: Pointer, start: int, end: int, path: np.uint64, normalised: Pointer, aliases: _Aliases, scan: _Scan, line: int
) -> tuple[int, np.uint64]:
    """Read a pair from after its brace to after the key "value". Returns that offset, and the path of the value.

    For any other object, returns `start` and `path`.
    """
    key = _after(data, start, end, _QUOTE)
    at, first = _read_key(data, key, end, U(_ROOT_HASH), normalised)
    if first != _KEY_HASH and first != _NAME_HASH:
        return start, path
    text = _after(data, _after(data, at, end, _COLON), end, _QUOTE)
    after_text, named = _read_key(data, text, end, path, normalised)
    value = _after(data, _after(data, after_text, end, _COMMA), end, _QUOTE)
    at, second = _read_key(data, value, end, U(_ROOT_HASH), normalised)
    if second != _VALUE_HASH or named == path:
        return start, path
    spelt_out = _read_key(data, value, end, path, normalised)[1]
    for value_path in aliases.value_paths:
        if value_path == spelt_out:
            return start, path
    _store(data, text, after_text - 1, _read_key(data, key, end, path, normalised)[1], aliases.table, scan, line)
    return at, named


@kernel
def _scan(
    block: Bytes, starts: Array, ends: Array, char_map: Bytes, aliases: _Aliases, paths: Hashes, scan: _Scan
) -> None:
    """`paths` is the stack of the open containers' hashes. Bit d of `arrays` says if that at depth d is an array."""
    data, normalised = pointer(block), pointer(char_map)
    for line in range(len(starts)):
        at, end, depth, arrays, state, path = wide(starts[line]), wide(ends[line]), 0, U(0), _VALUE, U(_ROOT_HASH)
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
                _store(data, first, last, path, aliases.table, scan, line)
                at, state = after, _AFTER_VALUE
        scan.error[line] = error


def _hash_aliases(mapping: FieldMapping) -> _Aliases:
    """The table is probed as in `_store`."""
    table, value_paths = np.zeros(_SLOTS, _SLOT), set()
    for name, alias in aliases_for(mapping).items():
        value_paths |= {_path_hash(name[: match.end()]) for match in re.finditer(b"value", name)}
        path = _path_hash(name)
        slot = (path ^ path >> 32) % _SLOTS
        while table["path"][slot]:
            slot = (slot + 1) % _SLOTS
        table[slot] = path, alias.role, alias.rank
    return _Aliases(table, np.array(sorted(value_paths), np.uint64))


class JsonReader:
    """A `Reader` that detects each line's format by its keys. `name` is for the lines that no key identifies."""

    def __init__(self, mapping: FieldMapping, name: str = "JSON") -> None:
        self._aliases = _hash_aliases(mapping)
        self._formats = [vocabulary.format for vocabulary in VOCABULARIES]
        self._formats[GENERIC] = replace(self._formats[GENERIC], name=name)
        self._vocabulary_by_rank = np.full(_NO_RANK + 1, GENERIC)
        for alias in aliases_for(mapping).values():
            self._vocabulary_by_rank[alias.rank] = alias.vocabulary

    def split(self, data: Bytes, starts: Array, ends: Array) -> SplitResult:
        lines = len(starts)
        spans, ranks = empty_spans(lines), np.full((len(ROLES), lines), _NO_RANK, np.int16)
        present, error = np.zeros(lines, np.int32), np.empty(lines, np.int8)
        paths = np.empty(MAX_JSON_DEPTH, np.uint64)
        _scan(data, starts, ends, _NORMALISED, self._aliases, paths, _Scan(spans, ranks, present, error))
        if len(escaped := np.flatnonzero((present & _HAS_ESCAPES > 0) & (error == 0))):
            data = unescape_fields(data, spans, escaped)
        signature, visitor, event = (self._vocabulary_by_rank[ranks[role]] for role in (SIGNATURE, VISITOR, EVENT))
        # A format's own name for the visitor identifies it too.
        detected = np.minimum(signature, np.where(visitor == USER_DEFINED, GENERIC, visitor))
        spans[VISITOR] *= ~ignores_visitor(visitor, spans[CLIENT, 1] > spans[CLIENT, 0])
        spans[EVENT] *= ~ignores_event(event, detected, present & 1 << STATUS > 0)
        detected[error > 0] = len(VOCABULARIES)
        fields = [
            Fields(self._formats[vocabulary], data, spans, present, np.flatnonzero(detected == vocabulary))
            for vocabulary in np.flatnonzero(np.bincount(detected)[: len(VOCABULARIES)])
        ]
        return SplitResult(fields, error)
