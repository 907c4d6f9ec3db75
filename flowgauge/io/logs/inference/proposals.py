"""Proposes declarations for a sample's lines, from the outermost envelope inwards."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from flowgauge.io.logs.aliases import aliases_for, normalise_name, roles_of
from flowgauge.io.logs.fields import ROLES
from flowgauge.io.logs.formats import COMBINED
from flowgauge.io.logs.inference import records, tokens
from flowgauge.io.logs.inference.checks import faults
from flowgauge.io.logs.inference.columns import Column, is_agent, is_request
from flowgauge.io.logs.inference.declarations import Declarations
from flowgauge.io.logs.inference.readings import Sample, read_sample
from flowgauge.io.logs.inference.roles import SAME_TIME, Roles, ambiguity, find_roles, page_events_in, targets
from flowgauge.io.logs.kernels.envelopes import unwrap
from flowgauge.io.logs.lines import line_bounds
from flowgauge.io.logs.parser import MAX_ENVELOPES
from flowgauge.io.logs.readers import ROLE_NAMED
from flowgauge.settings import Settings

_MIN_ROWS = 10
_CHECKED = COMBINED.name, ROLE_NAMED
_NEEDED = {"time": {"time"}, "path": {"request", "path", "url"}, "client": {"client", "forwarded", "visitor"}}
_ESSENTIAL = {"time", "date", "request", "path", "status", "method", "client", "forwarded", "agent", "visitor", "event"}
_WHOLE_LINE = re.compile(r'\s*\{.*"|(?=.*(?:^|[\s"=:|;,])(?:/|https?://))(?:\S+[\s|;,]+){3}', re.DOTALL)


def _block(texts: Sequence[str]) -> bytes:
    return "".join(text.replace("\n", " ") + "\n" for text in texts).encode(errors="replace")


def _unwrapped(texts: list[str]) -> tuple[list[str], bool]:
    """Without the envelopes of syslog and of containers, and whether most had one with a time."""
    has_time = False
    for _ in range(MAX_ENVELOPES):
        data = np.frombuffer(block := _block(texts), np.uint8)
        starts, ends = line_bounds(data)
        starts, kinds, times = unwrap(data, starts, ends)
        if not kinds.any():
            break
        texts = [block[start:end].decode(errors="replace") for start, end in zip(starts, ends, strict=True)]
        has_time |= 2 * int((times[1] > times[0]).sum()) > len(texts)
    return texts, has_time


def _check_rivals(roles: Roles) -> None:
    for role, column in roles.items():
        if column.rival:
            raise ambiguity(role, column)


@dataclass(frozen=True)
class Layer:
    """Some rows of a sample, as they are inside `depth` envelopes. `texts` has an item for every line of the sample.

    Attributes:
        given: The roles that the user has named.
        lacking: Gathers, for each shape that would be a log but for one role, what it lacks.
        has_time: Whether an envelope has given them a time.
    """

    sample: Sample
    settings: Settings
    given: frozenset[str]
    lacking: list[str]
    texts: list[str]
    rows: list[int]
    has_time: bool = False
    depth: int = 0

    def propose(self) -> Iterator[Declarations]:
        """The likeliest first."""
        if not self.depth and (table := records.table_records(self.texts)):
            yield from self._for_records(table)
            return
        texts, has_time = _unwrapped(self.texts)
        layer = replace(self, texts=texts, has_time=self.has_time or has_time)
        for split in records.json_record, records.pair_record:
            found = [split(text) for text in texts]
            if 3 * sum(bool(found[row]) for row in layer.rows) >= len(self.rows):
                yield from layer._for_records(found)
            may_be_text = split is records.pair_record
            rows = [row for row in layer.rows if not found[row] or (may_be_text and not self.sample.readings[row])]
            layer = replace(layer, rows=rows)
        yield from layer._for_text()

    def _is_complete(self, roles: Roles) -> bool:
        has = roles.keys() | self.given | ({"time"} if self.has_time else set())
        missing = [what for what, needed in _NEEDED.items() if not has & needed]
        if len(missing) == 1 and has & {"status", "agent", "event"}:
            self.lacking.append(missing[0])
        return not missing

    def _inside(self, column: Column, rows: list[int], has_time: bool) -> "Layer":
        by_row = dict(zip(rows, column.values, strict=True))
        texts = [by_row.get(row, "") for row in range(len(self.texts))]
        rows = [row for row in rows if texts[row]]
        return replace(self, texts=texts, rows=rows, has_time=self.has_time or has_time, depth=self.depth + 1)

    def _within(self, envelope: Declarations) -> Iterator[Declarations]:
        """The proposals for these payloads, each with what is needed to reach them."""
        return (envelope + each for each in chain(self.propose(), [Declarations()]))

    def _for_records(self, found: Sequence[records.Record]) -> Iterator[Declarations]:
        """Name the field that holds a whole line, if that reads better than the others do. Or else name the others."""
        rows = [row for row in self.rows if found[row]]
        columns = records.columns_of([found[row] for row in rows])
        if self.depth < MAX_ENVELOPES and (proposals := self._for_payload(columns, rows)):
            yield from proposals
            return
        if paths := targets(columns):  # An application's other messages may be among the requests.
            rows = [row for at, row in enumerate(rows) if any(column.values[at] for column in paths)]
            columns = records.columns_of([found[row] for row in rows])
        roles = find_roles(columns, self.settings.page_events, self.given) if rows else {}
        wrong, is_read = faults(self.sample, rows, roles), any(self.sample.readings[row] for row in rows)
        events = page_events_in(roles, self.settings.page_events)
        if (is_read or self._is_complete(roles)) and (wrong & _ESSENTIAL or events):
            wrong |= {role for role in roles.keys() - _ESSENTIAL if not self.sample.column(role, rows).filled}
            needed = {role: roles[role] for role in roles if role in wrong and not self._is_known(role, roles, columns)}
            _check_rivals(needed)
            yield Declarations(fields={role: [column.name] for role, column in needed.items()}, page_events=events)

    def _is_known(self, role: str, roles: Roles, columns: list[Column]) -> bool:
        """Whether the parser would take this column for the role by its name, and no other."""
        aliases = aliases_for(self.settings.mapping)
        found = {column: alias for column in columns if (alias := aliases.get(normalise_name(column.name)))}
        named = [column for column, alias in found.items() if ROLES[alias.role] == role]
        return role not in ("visitor", "event") and named in ([roles[role]], [roles[role].rival])

    def _for_payload(self, columns: list[Column], rows: list[int]) -> Iterator[Declarations] | None:
        """None if no field holds a line that should be read in place of the other fields."""
        has_time = any(column.times is not None for column in columns)
        lines = [c for c in columns if c.coverage > 0.3 and c.share(_WHOLE_LINE.match) > 0.3]
        for column in sorted((c for c in lines if not c.is_mostly(is_agent)), key=lambda c: -sum(map(len, c.filled))):
            inner = self._inside(column, rows, has_time)
            if 2 * sum(self._is_read_from(inner, row) for row in inner.rows) > len(inner.rows):
                return inner.propose()
            alone = read_sample(_block(inner.texts), self.settings)
            is_log = 2 * alone.fitted > len(inner.rows)
            if self._is_worse_than(alone, inner.rows) if is_log else not targets(columns):
                is_named = "line" in self.given or (not is_log and "line" in roles_of(column.name, ()))
                return replace(inner, sample=alone)._within(
                    Declarations(fields={} if is_named else {"line": [column.name]})
                )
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
            is_garbled = "request" in outer.values and is_request(line.values.get("request", ""))
            is_garbled = is_garbled and " HTTP/" in outer.values["request"] and not is_request(outer.values["request"])
            return bool(lacks) or is_garbled or abs(outer.time - line.time) > SAME_TIME

        return 2 * sum(map(is_worse, rows)) > len(rows) or self.sample.column("path", rows).is_log_file

    def _for_text(self) -> Iterator[Declarations]:
        """Unread lines come first, if they are most, or if they may be another shape of an inferred format.

        Of the declared formats, only the combined one is checked, since people add to it and reorder it.
        """
        readings = self.sample.readings
        unread = [row for row in self.rows if not readings[row]]
        checked = [row for row in self.rows if not (found := readings[row]) or found.format.startswith(_CHECKED)]
        is_first = 2 * len(unread) > len(self.rows) or self.settings.log_formats[1:]
        for rows in filter(
            None, [unread if is_first and unread != checked else [], checked * (2 * len(checked) > len(self.rows))]
        ):
            words = tokens.words(self.texts, rows)
            if len(words.columns) > 1 and words.columns[-1].is_mostly(records.json_record):
                yield from self._for_prefix(words)
            for group in (*tokens.delimited(self.texts, rows), words):
                yield from self._for_group(group)

    def _for_group(self, group: tokens.Group) -> Iterator[Declarations]:
        """Words with no status and no agent are no access log: they may be an error log.

        A few lines that are left over from a format are left unread, unless their roles are beyond doubt.
        """
        roles = find_roles(group.columns, (), ()) if targets(group.columns) else {}
        is_log = "time" in roles if group.shape.separator else bool(roles.keys() & {"status", "agent"})
        if 2 * self.sample.fitted > len(self.rows) > 2 * len(group.rows):
            addresses = {tuple(column.values) for column in group.columns if column.addresses}
            is_log &= (len(addresses) == 1 or len(group.rows) >= _MIN_ROWS) and not any(c.rival for c in roles.values())
        if is_log and self._is_complete(roles) and (wrong := faults(self.sample, group.rows, roles) & _ESSENTIAL):
            _check_rivals({role: roles[role] for role in sorted(wrong)})
            yield Declarations(formats=[group.declare(roles)])

    def _for_prefix(self, group: tokens.Group) -> Iterator[Declarations]:
        """For words, with perhaps a time among them, before a JSON object."""
        *prefix, payload = group.columns
        times = [column for column in prefix if column.times is not None]
        roles = {"line": payload} | ({"time": times[0]} if times else {})
        is_read = any(self.sample.readings[row] for row in group.rows)
        envelope = Declarations(formats=[] if is_read else [group.declare(roles)])
        return self._inside(payload, group.rows, bool(times))._within(envelope)
