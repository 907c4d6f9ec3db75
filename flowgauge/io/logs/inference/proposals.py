"""Proposes declarations for a sample's lines, from the outermost envelope inwards."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowgauge.io.logs.inference import records, tokens
from flowgauge.io.logs.inference.checks import faults
from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.inference.declarations import Declarations
from flowgauge.io.logs.inference.readings import Sample, read_sample
from flowgauge.io.logs.inference.roles import Roles, find_roles, targets
from flowgauge.io.logs.kernels.envelopes import unwrap
from flowgauge.io.logs.lines import line_bounds
from flowgauge.settings import Settings

_MAX_ENVELOPES = 3
_SAME_TIME = 60_000
_ESSENTIAL = {"time", "date", "request", "path", "status", "method", "client", "forwarded", "agent", "visitor", "event"}
_WHOLE_LINE = re.compile(r'\s*\{.*"|(?=.*(?:^|[\s"=:|;,])(?:/|https?://))(?:\S+[\s|;,]+){3}', re.DOTALL)


def _block(texts: Sequence[str]) -> bytes:
    return "".join(text.replace("\n", " ") + "\n" for text in texts).encode(errors="replace")


def _unwrapped(texts: list[str]) -> tuple[list[str], bool]:
    """Without the envelopes of syslog and of containers, and whether most had one with a time."""
    has_time = False
    for _ in range(_MAX_ENVELOPES):
        data = np.frombuffer(block := _block(texts), np.uint8)
        starts, ends = line_bounds(data)
        starts, kinds, times = unwrap(data, starts, ends)
        if not kinds.any():
            break
        texts = [block[start:end].decode(errors="replace") for start, end in zip(starts, ends, strict=True)]
        has_time |= 2 * int((times[1] > times[0]).sum()) > len(texts)
    return texts, has_time


@dataclass(frozen=True)
class Layer:
    """Some rows of a sample, as they are inside `depth` envelopes. `texts` has an item for every line of the sample.

    Attributes:
        has_time: Whether an envelope has given them a time.
        given: The roles that the user has named.
    """

    sample: Sample
    settings: Settings
    given: frozenset[str]
    texts: list[str]
    rows: list[int]
    has_time: bool = False
    depth: int = 0

    def propose(self) -> Declarations:
        if not self.depth and (table := records.table_records(self.texts)):
            return self._for_records(table)
        texts, has_time = _unwrapped(self.texts)
        layer = replace(self, texts=texts, has_time=self.has_time or has_time)
        for split in records.json_record, records.pair_record:
            found = [split(text) for text in texts]
            if 3 * sum(bool(found[row]) for row in self.rows) >= len(self.rows) and (
                declared := layer._for_records(found)
            ):
                return declared
            layer = replace(
                layer,
                rows=[
                    row
                    for row in layer.rows
                    if not found[row] or (split is records.pair_record and not self.sample.readings[row])
                ],
            )
        return layer._for_text() if layer.rows else Declarations()

    def _is_complete(self, roles: Roles) -> bool:
        has = roles.keys() | self.given | ({"time"} if self.has_time else set())
        return "time" in has and bool(has & {"request", "path"}) and bool(has & {"client", "forwarded", "visitor"})

    def _inside(self, column: Column, rows: list[int], has_time: bool) -> "Layer":
        by_row = dict(zip(rows, column.values, strict=True))
        texts = [by_row.get(row, "") for row in range(len(self.texts))]
        rows = [row for row in rows if texts[row]]
        return replace(self, texts=texts, rows=rows, has_time=self.has_time or has_time, depth=self.depth + 1)

    def _for_records(self, found: Sequence[records.Record]) -> Declarations:
        """Name the field that holds a whole line, if that reads better than the others do. Or else name the others."""
        rows = [row for row in self.rows if found[row]]
        columns = records.columns_of([found[row] for row in rows])
        if not self.depth >= _MAX_ENVELOPES and (declared := self._for_payload(columns, rows)) is not None:
            return declared
        if paths := targets(columns):  # An application's other messages may be among the requests.
            rows = [row for at, row in enumerate(rows) if any(column.values[at] for column in paths)]
            columns = records.columns_of([found[row] for row in rows])
        roles = find_roles(columns, self.settings.page_events, self.given) if rows else {}
        wrong = faults(self.sample, rows, roles)
        if not wrong & _ESSENTIAL or (
            wrong == roles.keys()
            and not self._is_complete(roles)
            and not any(self.sample.readings[row] for row in rows)
        ):
            return Declarations()
        absent = {role for role in roles.keys() - _ESSENTIAL if not self.sample.column(role, rows).filled}
        return Declarations(fields={role: [column.name] for role, column in roles.items() if role in wrong | absent})

    def _for_payload(self, columns: list[Column], rows: list[int]) -> Declarations | None:
        """None if no field holds a line that should be read in place of the other fields."""
        has_time = any(column.times is not None for column in columns)
        lines = [
            c
            for c in columns
            if c.coverage > 0.3 and c.share(_WHOLE_LINE.match) > 0.3 and not c.filled[0].startswith("Mozilla")
        ]
        for column in sorted(lines, key=lambda column: -sum(map(len, column.filled))):
            inner = self._inside(column, rows, has_time)
            named = Declarations(fields={} if "line" in self.given else {"line": [column.name]})
            if 2 * sum(self._is_read_from(inner, row) for row in inner.rows) > len(inner.rows):
                return inner.propose()
            alone = read_sample(_block(inner.texts), self.settings)
            if 2 * alone.fitted > len(inner.rows):
                return (
                    named + replace(inner, sample=alone).propose() if self._is_worse_than(alone, inner.rows) else None
                )
            if not targets(columns):
                return named + replace(inner, sample=alone).propose()
        return None

    def _is_read_from(self, inner: "Layer", row: int) -> bool:
        reading = self.sample.readings[row]
        return bool(reading and ", in " in reading.format and reading.values.get("address", "") in inner.texts[row])

    def _is_worse_than(self, inner: Sample, rows: list[int]) -> bool:
        """Whether in most rows the record is rejected, lacks what its line has, or has another time or path."""

        def is_worse(row: int) -> bool:
            outer, line = self.sample.readings[row], inner.readings[row]
            if not (outer and line):
                return bool(line)
            lacks = line.values.keys() - outer.values.keys() & {"status", "agent"}
            return bool(lacks) or abs(outer.time - line.time) > _SAME_TIME

        return 2 * sum(map(is_worse, rows)) > len(rows) or self.sample.column("path", rows).is_log_file

    def _for_text(self) -> Declarations:
        """Unread lines come first. Words with no status and no agent are no access log: they may be an error log."""
        unread = [row for row in self.rows if not self.sample.readings[row]]
        for rows in filter(
            None, [unread if 2 * len(unread) > len(self.rows) or self.settings.log_formats[1:] else [], self.rows]
        ):
            for group in tokens.groups(self.texts, rows):
                if declared := self._for_prefix(group):
                    return declared
                if not targets(group.columns):
                    continue
                roles = find_roles(group.columns, (), ())
                is_log = (
                    self._is_complete(roles)
                    and "time" in roles
                    and bool(group.shape.separator or roles.keys() & {"status", "agent"})
                )
                if is_log and faults(self.sample, group.rows, roles) & _ESSENTIAL:
                    return Declarations(formats=[group.declare(roles)])
        return Declarations()

    def _for_prefix(self, group: tokens.Group) -> Declarations:
        """For words, with perhaps a time among them, before a JSON object."""
        if group.shape.separator or len(group.columns) < 2 or not group.columns[-1].is_mostly(records.json_record):
            return Declarations()
        *prefix, payload = group.columns
        times = [column for column in prefix if column.times is not None]
        roles = {"line": payload} | ({"time": times[0]} if times else {})
        inner = self._inside(payload, group.rows, "time" in roles)
        if any(self.sample.readings[row] for row in group.rows):
            return inner.propose()
        return Declarations(formats=[group.declare(roles)]) + inner.propose()
