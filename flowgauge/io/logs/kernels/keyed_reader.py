"""What the readers of JSON and of key=value pairs share: a hash table of the aliases, and format detection by keys.

A key is identified by FNV-1a over its normalised bytes.
"""

import re
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bytes, Hashes
from flowgauge.io.logs.aliases import GENERIC, USER_DEFINED, FieldMapping, aliases_for, ignores_event, ignores_visitor
from flowgauge.io.logs.fields import CLIENT, EVENT, ROLES, SIGNATURE, STATUS, VISITOR, Fields, SplitResult, empty_spans
from flowgauge.io.logs.formats import VOCABULARIES
from flowgauge.io.logs.kernels.intrinsics import Pointer, find
from flowgauge.io.logs.kernels.json_strings import unescape_fields
from flowgauge.jit import helper, inline_helper

U = np.uint64
ROOT_HASH, _FNV_PRIME = 1, 0x100000001B3
HAS_ESCAPES = 1 << 30
_SLOTS, _NO_RANK, _BACKSLASH = 4096, 30_000, ord("\\")

NORMALISED = np.array([bytes([b]).lower()[0] * (b > 127 or bytes([b]).isalnum()) for b in range(256)], np.uint8)
"""Each byte as `normalise_name` gives it, or 0 if that drops it."""
_SLOT = np.dtype([("path", np.uint64), ("role", np.int32), ("rank", np.int32)])
"""An entry of the hash table of aliases, which uses linear probing. `path` is 0 in an empty slot."""


class AliasTable(NamedTuple):
    """The names that are looked for.

    Attributes:
        slots: Their `_SLOT`s.
        value_paths: The hash of each prefix of a name that ends in "value".
        vocabulary: The index of each rank's vocabulary.
    """

    slots: Array
    value_paths: Hashes
    vocabulary: Array


class Scan(NamedTuple):
    """What is found in `N` lines.

    Attributes:
        spans: (roles, 2, N) As in `Fields`.
        ranks: (roles, N) The rank of the alias that gave each span, or `_NO_RANK`.
        present: (N,) As in `Fields`, with `HAS_ESCAPES` set if a field held a backslash.
        error: (N,) Each `ParseError`.
    """

    spans: Array
    ranks: Array
    present: Array
    error: Array


def name_hash(name: bytes) -> int:
    """The hash of a normalised name, as `extend_hash` computes it."""
    path = ROOT_HASH
    for char in name:
        path = (path ^ char) * _FNV_PRIME % 2**64
    return path


@helper
def extend_hash(path: np.uint64, char: int) -> np.uint64:
    """One step of FNV-1a, for a normalised byte that is not dropped."""
    return (path ^ U(char)) * U(_FNV_PRIME) if char else path


@inline_helper
def store(data: Pointer, start: int, end: int, path: np.uint64, slots: Array, scan: Scan, line: int) -> None:
    """Give a value to its key's role, if it is not empty and its key outranks those so far."""
    slot = (path ^ path >> U(32)) % U(_SLOTS)
    while slots[slot].path and slots[slot].path != path:
        slot = (slot + U(1)) % U(_SLOTS)
    alias, (spans, ranks, present, _) = slots[slot], scan
    if alias.path:
        present[line] |= 1 << alias.role
        if end > start and alias.rank < ranks[alias.role, line]:
            spans[alias.role, 0, line], spans[alias.role, 1, line], ranks[alias.role, line] = start, end, alias.rank
            if find(data, start, end, _BACKSLASH) < end:
                present[line] |= HAS_ESCAPES


@lru_cache(maxsize=64)
def _table_for(mapping: FieldMapping, detected: int) -> AliasTable:
    """The slots are probed as in `store`."""
    slots, value_paths, vocabulary = np.zeros(_SLOTS, _SLOT), set(), np.full(_NO_RANK + 1, GENERIC, np.int8)
    for name, alias in aliases_for(mapping, detected).items():
        value_paths |= {name_hash(name[: match.end()]) for match in re.finditer(b"value", name)}
        path = name_hash(name)
        slot = (path ^ path >> 32) % _SLOTS
        while slots["path"][slot]:
            slot = (slot + 1) % _SLOTS
        slots[slot], vocabulary[alias.rank] = (path, alias.role, alias.rank), alias.vocabulary
    return AliasTable(slots, np.array(sorted(value_paths), np.uint64), vocabulary)


class KeyedReader(ABC):
    """A `Reader` that detects each line's format by its keys. `name` is for the lines that no key identifies."""

    def __init__(self, mapping: FieldMapping, name: str) -> None:
        self._mapping, self._formats = mapping, [vocabulary.format for vocabulary in VOCABULARIES]
        self._formats[GENERIC] = replace(self._formats[GENERIC], name=name)

    @abstractmethod
    def _fill(self, data: Bytes, starts: Array, ends: Array, table: AliasTable, scan: Scan) -> None:
        """Scan the lines for the table's names."""

    def _scan(self, data: Bytes, starts: Array, ends: Array, vocabulary: int) -> tuple[Scan, Array]:
        """The lines by the names of one vocabulary, and the vocabulary that each line's keys identify."""
        lines, table = len(starts), _table_for(self._mapping, vocabulary)
        ranks = np.full((len(ROLES), lines), _NO_RANK, np.int16)
        scan = Scan(spans := empty_spans(lines), ranks, np.zeros(lines, np.int32), np.empty(lines, np.int8))
        self._fill(data, starts, ends, table, scan)
        signature, visitor, event = (table.vocabulary[ranks[role]] for role in (SIGNATURE, VISITOR, EVENT))
        # A format's own name for the visitor identifies it too.
        detected = np.minimum(signature, np.where(visitor == USER_DEFINED, GENERIC, visitor))
        spans[VISITOR] *= ~ignores_visitor(visitor, spans[CLIENT, 1] > spans[CLIENT, 0])
        spans[EVENT] *= ~ignores_event(event, detected, scan.present & 1 << STATUS > 0)
        detected[scan.error > 0] = len(VOCABULARIES)
        return scan, detected

    def split(self, data: Bytes, starts: Array, ends: Array) -> SplitResult:
        """The lines of an exclusive vocabulary are scanned again, for its own names."""
        (spans, _, present, error), detected = self._scan(data, starts, ends, GENERIC)
        found = np.flatnonzero(np.bincount(detected)[: len(VOCABULARIES)]).tolist()
        selected = {vocabulary: np.flatnonzero(detected == vocabulary) for vocabulary in found}
        for vocabulary, rows in selected.items():
            if VOCABULARIES[vocabulary].exclusive:
                again, _ = self._scan(data, starts[rows], ends[rows], vocabulary)
                spans[:, :, rows], present[rows] = again.spans, again.present
        if len(escaped := np.flatnonzero((present & HAS_ESCAPES > 0) & (error == 0))):
            data = unescape_fields(data, spans, escaped)
        fields = [Fields(self._formats[index], data, spans, present, rows) for index, rows in selected.items()]
        return SplitResult(fields, error)
