"""Surrounds page views with the other requests, and writes them all in the combined log format.

A line is seven pieces, each taken from a table of strings, so that no Python runs for each line.
"""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgauge.arrays import Array
from flowgauge.simulate import catalogue, clients

_BLOCK_LINES = 16_384
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def write_span(
    start: int, end: int, views: Array, secondary: int, crawls: int, rng: np.random.Generator
) -> Iterator[bytes]:
    """Blocks of lines in time order: the views, the `secondary` requests that they cause, and `crawls` by bots."""
    count = len(views)
    cause = rng.integers(0, max(count, 1), secondary)
    delay = rng.integers(0, 5, secondary) // 2
    view_time, page = views["time"], views["page"]

    time = np.concatenate([view_time, np.minimum(view_time[cause] + delay, end - 1), rng.integers(start, end, crawls)])
    request = np.concatenate(
        [
            catalogue.revalidated(page, 0.04, rng),
            catalogue.draw_secondary_requests(secondary, rng),
            catalogue.draw_crawls(crawls, rng),
        ]
    )
    referrer = np.concatenate([views["referrer"], page[cause], np.full(crawls, catalogue.DIRECT)])
    network, host, agent = (
        np.concatenate([people, people[cause], bots])
        for people, bots in zip(clients.identify(views["visitor"]), clients.draw_bots(crawls, rng), strict=True)
    )

    # Within a second, lines are shuffled by visitor, and a page stays ahead of what it pulls in.
    order = np.argsort((time - start) << 8 | host & 255, kind="stable")
    first_day = start // 86_400
    days = pa.array([day_field(day) for day in range(first_day, (end - 1) // 86_400 + 1)])
    networks, hosts, *rest = _tables()
    for offset in range(0, len(order), _BLOCK_LINES):
        rows = order[offset : offset + _BLOCK_LINES]
        day, second = np.divmod(time[rows], 86_400)
        numbers = (network[rows], host[rows], day - first_day, second, request[rows], referrer[rows], agent[rows])
        pieces = [table.take(chosen) for table, chosen in zip((networks, hosts, days, *rest), numbers, strict=True)]
        yield _contents(pc.binary_join_element_wise(*pieces, ""))


def day_field(number: int) -> str:
    day = date(1970, 1, 1) + timedelta(days=number)
    return f" - - [{day.day:02}/{_MONTHS[day.month - 1]}/{day.year}:"


@cache
def _tables() -> list[pa.Array]:
    sixty = [f"{n:02}" for n in range(60)]
    clock = [f"{hour}:{minute}:{second} +0000] " for hour in sixty[:24] for minute in sixty for second in sixty]
    tables = (clients.networks(), clients.hosts(), clock, catalogue.requests(), catalogue.referrers(), clients.AGENTS)
    return [pa.array(table, pa.string()) for table in tables]


def _contents(strings: pa.Array) -> bytes:
    """The strings end to end, which is how Arrow already holds them."""
    _, offsets, data = strings.buffers()
    return bytes(memoryview(data)[: np.frombuffer(offsets, np.int32)[len(strings)]])
