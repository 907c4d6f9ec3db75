"""One request with its label, and blocks of them in the combined log format."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.simulate.lines import day_field

PEOPLE_LABELS = ("page_view", "navigation", "asset", "background", "other")
MACHINE_LABELS = ("crawler", "feed_reader", "health_check", "library", "monitor", "scraper", "scanner", "botnet")
LABELS = (*PEOPLE_LABELS, *MACHINE_LABELS)
NO_PERSON = -1
NO_REFERRER = "-"


class Client(NamedTuple):
    address: str
    agent: str
    person: int = NO_PERSON


class Request(NamedTuple):
    time: int
    client: Client
    label: str
    target: str
    referrer: str = NO_REFERRER
    status: int = 200
    method: str = "GET"
    section: str = ""  # Of a page view or a client-side navigation.
    asset_weight: int = 0  # The assets that follow the request are in proportion to this.


@dataclass(frozen=True)
class LabelledBlock:
    """Whole lines of the log, and columns with an element for each. A person's views are in their true order."""

    data: bytes
    time: Ints  # Epoch seconds.
    label: Array  # One of `LABELS`.
    person: Ints  # `NO_PERSON` on a machine's line.
    section: Array  # The true section of a `page_view` or a `navigation`, and otherwise "".

    @classmethod
    def of(cls, requests: Sequence[Request]) -> "LabelledBlock":
        return cls(
            format_lines(requests),
            np.array([request.time for request in requests], np.int64),
            np.array([request.label for request in requests]),
            np.array([request.client.person for request in requests], np.int64),
            np.array([request.section for request in requests]),
        )

    def select(self, chosen: Bools) -> bytes:
        """The lines at which `chosen` is true."""
        return b"".join(compress(self.data.splitlines(keepends=True), chosen))


def format_lines(requests: Sequence[Request]) -> bytes:
    """The combined format. A response's size follows from its status and the length of its target."""
    lines = [
        f'{client.address}{_time_field(time)} "{method} {target} HTTP/1.1" {status} '
        f"{0 if status in (101, 204, 304) or method == 'HEAD' else _size(status, len(target))} "
        f'"{referrer}" "{client.agent}"\n'
        for time, client, _, target, referrer, status, method, _, _ in requests
    ]
    return "".join(lines).encode("ascii")


def _size(status: int, length: int) -> int:
    return 900 + length * 7919 % 60_000 if status < 300 else status + 120


_day_field = lru_cache(maxsize=2)(day_field)


@lru_cache(maxsize=2)
def _time_field(time: int) -> str:
    day, second = divmod(time, 86_400)
    return f"{_day_field(day)}{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02} +0000]"
