"""Divides a messy log's lines between people and machines, and places its events and bursts."""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from flowgauge.errors import InputError
from flowgauge.simulate.events import warm_up_time
from flowgauge.simulate.messy.bursts import MIN_LINES, Burst, draw_bursts, free_slots, place_bursts
from flowgauge.simulate.messy.machines import Machines
from flowgauge.simulate.messy.parts import BURST_PARTS
from flowgauge.simulate.messy.people import people_spans
from flowgauge.simulate.site import VIEWS_PER_VISIT, daily_cycle, weekly_cycle
from flowgauge.simulate.visits import Traffic, plan_traffic

if TYPE_CHECKING:
    from flowgauge.simulate.simulation import Simulation

_BURSTS_PER_DAY = (12, 1.5)  # On a busy site and on a small one.
_BURST_SHARE = 0.25  # The largest share of the lines.
_ASSETS_PER_WEIGHT = 1.0
_LINES_PER_VISIT = 15  # Roughly. It only scales the botnets.


@dataclass(frozen=True)
class Plan:
    seed: int
    lines: int
    parts: tuple[str, ...]
    traffic: Traffic
    machines: Machines
    bursts: list[Burst]
    machine_lines: Counter[str]  # By label, with the bursts.


def make_plan(settings: "Simulation") -> Plan:
    """The machines take their lines first, and people arrive at the rate that is expected to fill the rest."""
    seed, lines, parts, start = settings.seed, settings.lines, settings.parts, settings.start
    end, rng = start + settings.duration, Random(f"{seed} bursts")
    machines = Machines(seed, parts, start, end, lines, settings.small_site)
    counts = Counter(request.label for request in machines.requests())

    budget, earliest = int(_BURST_SHARE * lines), start + warm_up_time(settings.duration)
    count = min(_wanted_bursts(settings), budget // MIN_LINES, len(free_slots(earliest, end, [])))
    bursts = draw_bursts(count, budget, parts, lines / settings.duration / _LINES_PER_VISIT, rng)

    views = (lines - counts.total() - sum(burst.lines for burst in bursts)) / _lines_per_view(parts)
    traffic = plan_traffic(settings, views, weekly_cycle if "weekly" in parts else daily_cycle)
    bursts = place_bursts(bursts, free_slots(earliest, end, traffic.events), rng)
    if len(bursts) < (settings.bursts or 0):
        raise InputError(
            f"this log has room for at most {len(bursts)} bursts, not {settings.bursts}; "
            "lower --bursts, or raise --duration and --lines"
        )
    for burst in bursts:
        counts[burst.kind] += burst.lines
    return Plan(seed, lines, parts, traffic, machines, bursts, counts)


def _wanted_bursts(settings: "Simulation") -> int:
    if settings.bursts is not None:
        return settings.bursts
    if not set(settings.parts) & set(BURST_PARTS):
        return 0
    return max(1, round(_BURSTS_PER_DAY[settings.small_site] * settings.duration / 86_400))


@cache
def _lines_per_view(parts: tuple[str, ...]) -> float:
    """People's lines for each view of the Markov chain, estimated from a pilot run of about 2,000 visits."""
    duration, visits = 21_600, 2000
    pilot = Traffic(np.random.SeedSequence(0), 0, duration, visits / duration, 0, [], lambda time: np.ones(len(time)))
    requests = [request for _, span in people_spans(pilot, parts, 0) for request in span]
    lines = len(requests) + _ASSETS_PER_WEIGHT * sum(request.asset_weight for request in requests)
    return lines / (visits * VIEWS_PER_VISIT)
