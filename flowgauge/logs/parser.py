"""Applies the page-view rules to a block of lines.

Kernels find the fields. Each rule then runs in Python once for each distinct value, not for each line.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import numpy as np

from flowgauge.arrays import Array, Bools, Bytes, Hashes, Ints
from flowgauge.logs.bots import is_bot
from flowgauge.logs.fields import NO_TIME, read_requests, read_statuses, read_times
from flowgauge.logs.hashing import fingerprints, labels, number
from flowgauge.logs.layout import BLANK, COMBINED, line_bounds, split_fields
from flowgauge.logs.sections import extension_of, section_of
from flowgauge.schemas import batches
from flowgauge.schemas.batches import LATE, MALFORMED, PAGE_VIEW, REASONS, Feed, PageViews, Rejects
from flowgauge.settings import Settings

T = TypeVar("T")

MAX_LINE = 1 << 20

_FLAWS = (
    "its window had closed",
    *(f"cannot find the end of the {name} field" for name, _ in COMBINED.fields),
    "too many fields before the time",
    "the time is not like 10/Oct/2000:13:55:36 -0700, from 1900 to 2199",
    "the status is not three digits",
    "the request has no target",
    f"the line is longer than {MAX_LINE} bytes, and only its start is kept",
)
_SHIFTED, _BAD_TIME, _BAD_STATUS, _NO_TARGET, _TOO_LONG = range(len(_FLAWS) - 5, len(_FLAWS))

_section_of = lru_cache(maxsize=1 << 14)(section_of)
_extension_of = lru_cache(maxsize=1 << 10)(extension_of)


@dataclass(frozen=True)
class Lines:
    """A parsed block, with an entry for every line, in order.

    `time` is `NO_TIME` where there is none. `visitor` and `place` mean something for page views only.
    """

    data: Bytes
    starts: Array
    ends: Array
    reason: Array
    flaw: Array
    time: Ints
    visitor: Hashes
    place: Array
    names: list[str]

    def __len__(self) -> int:
        return len(self.reason)

    def describe(self, line: int) -> str:
        """What is wrong with a malformed line, and how it starts."""
        start = bytes(self.data[self.starts[line] : self.ends[line]][:60]).decode(errors="replace")
        return f"{_FLAWS[self.flaw[line]]} in {start!r}"

    def results(self, source: str, positions: Ints, late: Bools | None = None) -> tuple[PageViews, Rejects | None]:
        """The page views and the rejected lines. A page view is rejected where `late` is true."""
        reason, timed = self.reason, self.time != NO_TIME
        if late is not None:
            reason, timed = np.where(late & (reason == PAGE_VIEW), LATE, reason), timed & ~late
        feed = Feed(
            np.bincount(reason, minlength=len(REASONS)), *np.unique(self.time[timed] // 1000, return_counts=True)
        )
        used, bad = np.flatnonzero(reason == PAGE_VIEW), np.flatnonzero(reason >= MALFORMED)
        views = PageViews(self.names, self.time[used], self.visitor[used], self.place[used], feed)
        if not len(bad):
            return views, None
        raw, bounds = self.data.data, zip(self.starts[bad].tolist(), self.ends[bad].tolist(), strict=True)
        texts = [as_text(raw[start:end]) for start, end in bounds]
        reasons, details = [REASONS[r] for r in reason[bad].tolist()], [_FLAWS[f] for f in self.flaw[bad].tolist()]
        return views, Rejects(source, positions[bad], reasons, details, texts)


def as_text(line: bytes | memoryview) -> str:
    """A line as it is kept among the rejects. Bytes that are not UTF-8 are spelled out."""
    return str(line[:MAX_LINE], "utf-8", "backslashreplace").removesuffix("\r")


def new_salt() -> int:
    return secrets.randbits(64)


@dataclass(frozen=True)
class Parser:
    """Reads common and combined lines. `salt` keys the hash that stands for a visitor."""

    settings: Settings
    salt: int = field(default_factory=new_salt, repr=False)

    def parse(self, block: bytes | memoryview) -> Lines:
        """Parse lines that are separated by newlines."""
        data = np.frombuffer(block, np.uint8)
        return self._parse(data, *line_bounds(data))

    def parse_each(self, lines: list[bytes]) -> Lines:
        """Parse each item as one line, whatever it holds."""
        sizes = np.fromiter(map(len, lines), np.int32, len(lines))
        ends = np.cumsum(sizes, dtype=np.int32)
        return self._parse(np.frombuffer(b"".join(lines), np.uint8), ends - sizes, ends)

    def _parse(self, data: Bytes, starts: Array, ends: Array) -> Lines:
        spans, found = split_fields(data, starts, ends, COMBINED)
        client, user, times, request, status, agent = (
            spans[COMBINED.index(name)] for name in ("client", "user", "time", "request", "status", "agent")
        )
        time, statuses = read_times(data, times), read_statuses(data, status)
        method, head, extension, target = read_requests(data, request)
        rules = self.settings
        wanted_method = self._test(data, method, lambda text: text.decode("latin-1") in rules.methods)

        flaw = np.zeros(len(starts), np.int8)
        flaw[wanted_method & (target[0] == target[1])] = _NO_TARGET
        flaw[statuses < 100] = _BAD_STATUS
        flaw[time == NO_TIME] = _BAD_TIME
        # A user's name may hold spaces, but one that ends in " -" means that the line has a prefix.
        named = np.flatnonzero(user[1] - user[0] > 2)
        flaw[named[(data[user[1, named] - 1] == ord("-")) & (data[user[1, named] - 2] == ord(" "))]] = _SHIFTED
        cut = found < len(COMBINED.fields)
        flaw[cut] = found[cut] + 1
        flaw[ends - starts > MAX_LINE] = _TOO_LONG

        wanted_statuses = np.zeros(1001, np.bool_)
        wanted_statuses[list(rules.statuses)] = True
        reason = np.where(wanted_statuses[statuses], PAGE_VIEW, batches.STATUS).astype(np.int8)
        reason[~wanted_method] = batches.METHOD
        reason[found == BLANK] = batches.COMMENT
        reason[flaw > 0] = MALFORMED
        time[flaw > 0] = NO_TIME

        rows = np.flatnonzero(reason == PAGE_VIEW)
        asset = self._test(data, extension.take(rows, 1), lambda text: _extension_of(text) in rules.assets)
        reason[rows[asset]] = batches.ASSET
        rows = rows[~asset]
        agent = agent.take(rows, 1)
        agent[1] -= (agent[1] - agent[0] == 1) & (data[agent[0]] == ord("-"))  # A dash stands for no agent.
        agents = fingerprints(data, agent[0], agent[1], self.salt)
        if not rules.keep_bots:
            bot = self._test(data, agent, is_bot, agents)
            reason[rows[bot]] = batches.BOT
            rows, agents = rows[~bot], agents[~bot]

        visitor, place = np.zeros(len(starts), np.uint64), np.zeros(len(starts), np.int32)
        visitor[rows] = fingerprints(data, client[0, rows], client[1, rows], self.salt, agents)
        codes, sections = self._distinct(data, head.take(rows, 1), _section_of)
        numbers: dict[str, int] = {}
        place[rows] = np.array([numbers.setdefault(name, len(numbers)) for name in sections], np.int32)[codes]
        return Lines(data, starts, ends, reason, flaw, time, visitor, place, list(numbers))

    def _distinct(
        self, data: Bytes, span: Array, rule: Callable[[bytes], T], hashes: Hashes | None = None
    ) -> tuple[Array, list[T]]:
        """Number a field's distinct values, and apply a rule to each."""
        codes, firsts = number(labels(data, span[0], span[1], self.salt) if hashes is None else hashes)
        raw = data.data
        return codes, [rule(bytes(raw[start:end])) for start, end in zip(*span[:, firsts].tolist(), strict=True)]

    def _test(self, data: Bytes, span: Array, rule: Callable[[bytes], bool], hashes: Hashes | None = None) -> Bools:
        codes, answers = self._distinct(data, span, rule, hashes)
        return np.array(answers, np.bool_).take(codes)
