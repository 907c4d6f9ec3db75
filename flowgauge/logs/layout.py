"""Splits lines into fields, for formats in which each field ends at a known piece of text."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowgauge.arrays import Array, Bytes
from flowgauge.jit import kernel
from flowgauge.logs.memory import byte, find, wide

BLANK = -1
_NEWLINE, _SPACE, _QUOTE, _HASH, _BACKSLASH, _ZERO, _NINE = b'\n "#\\09'


@dataclass(frozen=True)
class Layout:
    """A line as a run of fields, each with the text that ends it. Whatever follows the last is ignored.

    A line may stop in field `last_required`, and then the later ones are empty.
    """

    fields: tuple[tuple[str, bytes], ...]
    last_required: str

    def index(self, name: str) -> int:
        return [field for field, _ in self.fields].index(name)

    @cached_property
    def endings(self) -> Array:
        """A row for each field: the length of its ending, then the ending's bytes."""
        table = np.zeros((len(self.fields), 1 + max(len(ending) for _, ending in self.fields)), np.int64)
        for row, (_, ending) in zip(table, self.fields, strict=True):
            row[: 1 + len(ending)] = [len(ending), *ending]
        return table


COMBINED = Layout(
    (
        ("client", b" "),
        ("identity", b" "),
        ("user", b" ["),
        ("time", b'] "'),
        ("request", b'" '),
        ("status", b" "),
        ("size", b' "'),
        ("referrer", b'" "'),
        ("agent", b'"'),
    ),
    last_required="size",
)
"""The combined format, and the common one, which stops after the size."""


@kernel
def _find_ends(data: Bytes, ends: Array) -> int:
    lines = at = 0
    while at < len(data):
        at = find(data, at, len(data), _NEWLINE)
        if lines < len(ends):
            ends[lines] = at
        lines += 1
        at += 1
    return lines


def line_bounds(data: Bytes) -> tuple[Array, Array]:
    """Where each line starts, and where it ends, without its newline."""
    ends = np.empty(len(data) // 64, np.int32)
    lines = _find_ends(data, ends)
    if lines > len(ends):
        ends = np.empty(lines, np.int32)
        _find_ends(data, ends)
    starts = np.zeros(lines, np.int32)
    starts[1:] = ends[: max(lines - 1, 0)] + 1
    return starts, ends[:lines]


@kernel
def _split(
    data: Bytes, starts: Array, ends: Array, endings: Array, optional: int, status: int, spans: Array, found: Array
) -> None:
    for line in range(len(starts)):
        at, end = wide(starts[line]), wide(ends[line])
        while at < end and byte(data, at) == 0:  # The hole that a truncated file's writer leaves.
            at += 1
        if at + 3 <= end and byte(data, at) == 0xEF and byte(data, at + 1) == 0xBB and byte(data, at + 2) == 0xBF:
            at += 3
        starts[line] = at
        while at < end and byte(data, at) <= _SPACE:
            at += 1
        while at < end and byte(data, end - 1) <= _SPACE:
            end -= 1
        if at == end or byte(data, at) == _HASH:
            found[line] = BLANK
            continue
        found[line] = len(endings)
        for field in range(len(endings)):
            size, stop = endings[field, 0], at - 1
            while True:
                stop = find(data, stop + 1, end, endings[field, 1])
                if stop + size > end:
                    stop = end
                    break
                fits = True
                for j in range(1, size):
                    fits &= byte(data, stop + j) == endings[field, 1 + j]
                if byte(data, stop) == _QUOTE:
                    before = stop
                    while before > at and byte(data, before - 1) == _BACKSLASH:
                        before -= 1
                    fits &= (stop - before) % 2 == 0
                if field + 1 == status:  # Old servers leave quotes in requests unescaped.
                    fits &= stop + size < end and _ZERO <= byte(data, stop + size) <= _NINE
                if fits:
                    break
            spans[field, 0, line], spans[field, 1, line] = at, stop
            if stop == end:
                if field != optional:
                    found[line] = field
                break
            at = stop + size


def split_fields(data: Bytes, starts: Array, ends: Array, layout: Layout) -> tuple[Array, Array]:
    """The (fields, 2, lines) start and end of every field, and how many fields each line has whole.

    The count is `BLANK` for an empty line or a comment. `starts` is moved past any leading NUL bytes
    and byte-order mark.
    """
    spans = np.zeros((len(layout.fields), 2, len(starts)), np.int32)
    found = np.empty(len(starts), np.int8)
    _split(data, starts, ends, layout.endings, layout.index(layout.last_required), layout.index("status"), spans, found)
    return spans, found
