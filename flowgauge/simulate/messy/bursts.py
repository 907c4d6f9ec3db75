"""When the scrapers, scanners and botnets come, and for how long."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random
from typing import Any

from flowgauge.simulate.events import Event
from flowgauge.simulate.messy.intruders import Scope, botnet, scanner, scraper
from flowgauge.simulate.messy.requests import Request
from flowgauge.times import format_time

MIN_LINES = 50  # That a burst may have, however small the log.
_KINDS = {"scraper": scraper, "scanner": scanner, "botnet": botnet}
_MIX = ("scraper", "scraper", "scanner", "botnet")
_MIN_LENGTH, _MAX_LENGTH, _MARGIN = 240, 1200, 600
_SLOT = _MAX_LENGTH + _MARGIN


@dataclass(frozen=True)
class Burst:
    """A machine's requests from `start` for `length` seconds. They are drawn again from `seed` when needed."""

    kind: str
    variant: str
    seed: int
    scope: Scope
    lines: int
    length: int
    start: int = 0

    def requests(self) -> Iterator[Request]:
        for request in _KINDS[self.kind](self.scope, Random(self.seed))[1]:
            yield Request(self.start + request.time, *request[1:])

    def describe(self) -> dict[str, Any]:
        """The burst's entry in the truth."""
        start, end = format_time(self.start), format_time(self.start + self.length)
        return {"kind": self.kind, "variant": self.variant, "start": start, "end": end, "lines": self.lines}


def draw_bursts(count: int, lines: int, parts: tuple[str, ...], visit_rate: float, rng: Random) -> list[Burst]:
    """`count` bursts of at most `lines` lines in all. Kinds are drawn from `_MIX` without replacement, repeatedly."""
    mix = [kind for kind in _MIX if f"{kind}s" in parts]
    kinds = [kind for _ in range(count) for kind in rng.sample(mix, len(mix))][:count]
    bursts = []
    for kind in kinds:
        max_lines = max(MIN_LINES, int(lines / count * rng.uniform(0.5, 1)))
        scope, seed = Scope(parts, rng.randint(_MIN_LENGTH, _MAX_LENGTH), max_lines, visit_rate), rng.getrandbits(64)
        variant, requests = _KINDS[kind](scope, Random(seed))
        bursts.append(Burst(kind, variant, seed, scope, len(requests), requests[-1].time + 1))
    return bursts


def free_slots(start: int, end: int, events: list[Event]) -> list[tuple[int, int]]:
    """Intervals that can each hold any burst, and that are the margin away from the events and from each other."""
    starts = [start, *(event.end + _MARGIN for event in events)]
    ends = [*(event.start for event in events), end + _MARGIN]
    slots = []
    for low, high in zip(starts, ends, strict=True):
        count = (high - low) // _SLOT
        bounds = [low + (high - low) * n // count for n in range(count + 1)] if count > 0 else []
        slots += [(bounds[n], bounds[n + 1] - _MARGIN) for n in range(count)]
    return slots


def place_bursts(bursts: list[Burst], slots: list[tuple[int, int]], rng: Random) -> list[Burst]:
    """As many of the bursts as fit, in time order, each at a uniform time in a slot of its own."""
    chosen = sorted(rng.sample(slots, min(len(slots), len(bursts))))
    return [
        replace(burst, start=rng.randint(low, high - burst.length))
        for burst, (low, high) in zip(bursts, chosen, strict=False)
    ]
