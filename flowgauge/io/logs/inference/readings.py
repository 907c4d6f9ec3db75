"""What the parser makes of each line of a sample, role by role."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.io.logs import fields as roles
from flowgauge.io.logs.fields import ROLES, Fields
from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.kernels.requests import TargetSyntax
from flowgauge.io.logs.parse_errors import ParseError
from flowgauge.io.logs.parser import Parser
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.values import values_of
from flowgauge.schemas.batches import COMMENT
from flowgauge.settings import Settings


class Reading(NamedTuple):
    """A line's format, its time, and the text of each role that it has, with the visitor's own `address`."""

    format: str
    time: int
    is_page_event: bool
    values: dict[str, str]


@dataclass(frozen=True)
class Sample:
    """For each line: its text, its reading if it is a request, and whether it is a comment or a header.

    `fitted` counts the requests, and the lines that would be but for a date that could be read two ways.
    """

    texts: list[str]
    readings: list[Reading | None]
    skipped: list[bool]
    fitted: int

    def column(self, role: str, rows: list[int]) -> Column:
        return Column(role, [reading.values.get(role, "") if (reading := self.readings[row]) else "" for row in rows])


def read_sample(block: bytes, settings: Settings) -> Sample:
    found: dict[int, Reading] = {}

    def observe(fields: Fields, rows: Ints, name: str) -> None:
        requests = Requests(fields, settings, TargetSyntax(), 0)
        spans = {role: fields.span(index) for index, role in enumerate(ROLES) if fields.has(index).any()}
        spans |= {ROLES[roles.AGENT]: requests.agent, "address": requests.addresses(np.arange(len(rows)))}
        texts = {role: values_of(fields.data, span) for role, span in spans.items()}
        for at in np.flatnonzero(requests.error == 0).tolist():
            values = {role: each[at].decode(errors="replace") for role, each in texts.items() if each[at]}
            found[int(rows[at])] = Reading(name, int(requests.time[at]), bool(requests.page_event[at]), values)

    lines = Parser(settings, 0).parse(block, observe=observe)
    texts = [
        block[start:end].decode(errors="replace").rstrip("\r")
        for start, end in zip(lines.starts, lines.ends, strict=True)
    ]
    fitted = len(found) + int((lines.error == ParseError.AMBIGUOUS_DATE).sum())
    return Sample(texts, [found.get(row) for row in range(len(lines))], (lines.reason == COMMENT).tolist(), fitted)
