"""Reads a messy log back beside its labels, sharing no code with the simulator or the product's parser."""

import re
from datetime import datetime
from functools import cache
from typing import NamedTuple

from flowgauge.simulate import Simulation

_LINE = re.compile(
    r"([0-9a-f.:]+) - - \[(\S+):([0-5]\d) \+0000\] "
    r'"([A-Z]+) (/[!#-~]*) HTTP/1\.1" ([1-5]\d\d) \d+ "([!#-~]+)" "([^"]+)"'
)


class Line(NamedTuple):
    time: int
    address: str
    agent: str
    method: str
    target: str
    status: int
    referrer: str
    label: str
    person: int
    section: str


@cache
def _minute(text: str) -> int:
    return int(datetime.strptime(f"{text} +0000", "%d/%b/%Y:%H:%M %z").timestamp())


def epoch(text: str) -> int:
    return int(datetime.fromisoformat(text).timestamp())


def read(simulation: Simulation) -> list[Line]:
    lines = []
    for block in simulation.labelled_blocks():
        assert block.data.endswith(b"\n")
        columns = (column.tolist() for column in (block.time, block.label, block.person, block.section))
        for text, time, *labels in zip(block.data.decode("ascii").splitlines(), *columns, strict=True):
            match = _LINE.fullmatch(text)
            assert match, text
            address, minute, second, method, target, status, referrer, agent = match.groups()
            assert _minute(minute) + int(second) == time
            lines.append(Line(time, address, agent, method, target, int(status), referrer, *labels))
    return lines


def section_of(target: str) -> str:
    first = target.partition("?")[0].split("/")[1].partition(".")[0]
    return "/archive" if first.isdigit() else "/" + first.removeprefix("index")
