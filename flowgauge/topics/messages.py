"""Parses a partition's messages, each of which holds raw lines, JSON events or an Avro event."""

import codecs
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flowgauge.arrays import Bools
from flowgauge.logs import events
from flowgauge.logs.parser import Lines, Parser, as_text
from flowgauge.schemas.avro import MARKER
from flowgauge.schemas.batches import PageViews, Rejects

_NEWLINE = ord("\n")
_PLAIN_START = frozenset(bytes([code]) for code in range(ord("0"), ord("z") + 1))


def _is_json(text: bytes) -> bool:
    return text.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{")


def _pieces(value: bytes) -> list[bytes]:
    """A message may hold many lines, or one JSON event laid out over many."""
    if value.startswith(MARKER):
        return [value]
    lines = value.rstrip(b"\r\n").split(b"\n")
    return [value] if _is_json(value) and not lines[0].rstrip().endswith(b"}") else lines


def parse_messages(
    parser: Parser, source: str, offsets: list[int], values: list[bytes], judge: Callable[[Lines], Bools]
) -> tuple[PageViews, Rejects | None]:
    """`judge` says which lines are late. A reject keeps its message as it was sent."""
    texts, flaws = values, {}
    if not all(value[:1] in _PLAIN_START and _NEWLINE not in value for value in values):
        pieces = [(offset, piece) for offset, value in zip(offsets, values, strict=True) for piece in _pieces(value)]
        offsets, values = [offset for offset, _ in pieces], [piece for _, piece in pieces]
        texts = list(values)
        for row, value in enumerate(values):
            try:
                if value.startswith(MARKER):
                    texts[row] = events.from_avro(value)
                elif _is_json(value):
                    texts[row] = events.from_json(value)
            except events.EventError as error:
                texts[row], flaws[row] = b"?", str(error)
    lines = parser.parse_each(texts)
    views, rejects = lines.results(source, np.arange(len(texts)), judge(lines))
    if rejects is None:
        return views, None
    rows = rejects.position.tolist()
    return views, replace(
        rejects,
        position=np.array([offsets[row] for row in rows], np.int64),
        detail=[flaws.get(row, detail) for row, detail in zip(rows, rejects.detail, strict=True)],
        text=[as_text(values[row]) for row in rows],
    )
