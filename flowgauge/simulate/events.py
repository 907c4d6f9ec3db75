"""Planted surges and drops: what each one covers, and when and where they are placed."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from flowgauge.arrays import Bools, Floats
from flowgauge.errors import InputError
from flowgauge.simulate.site import EXPECTED_TRANSITIONS, NODES, OUTSIDE, SECTIONS, TRANSITIONS, Cycle
from flowgauge.times import format_duration, format_time

FACTORS = {"surge": 3.0, "drop": 1 / 3}
SCOPES = ("destination", "site", "origin", "flow")
_WINDOW = 30
_MIN_FLOWS = 12  # Flows a window that a target should have: 10, and a margin since surges lower the base rate.
_MIN_DURATION, _MAX_DURATION = 600, 1200
_MIN_SHRUNK_DURATION = 10  # One or two events shrink to this, so that the defaults suit a tiny run.
_RECOVERY = 900


@dataclass(frozen=True)
class Target:
    """The transitions that an event multiplies. An end that is None stands for any section."""

    scope: str
    origin: int | None = None
    destination: int | None = None

    @cached_property
    def mask(self) -> Bools:
        """(origin, destination): whether a transition is in scope. Leaving the site never is."""
        origin, destination = np.indices((NODES, NODES))
        covered: Bools = destination != OUTSIDE
        if self.scope != "site":
            covered &= origin != destination
        if self.origin is not None:
            covered &= origin == self.origin
        if self.destination is not None:
            covered &= destination == self.destination
        return covered

    @cached_property
    def flows_per_visit(self) -> float:
        """The entries and changes of section in scope that the average visit makes."""
        return float(EXPECTED_TRANSITIONS[self.mask & ~np.eye(NODES, dtype=bool)].sum())

    def surge_transitions(self, factor: float) -> Floats:
        """(origin, destination): where those about to leave must go for the moves in scope to grow by `factor`.

        P(j | i) = (factor - 1) T[i, j] / T[i, outside] for j in scope, where T is `TRANSITIONS`. The rest of a row is
        the probability of leaving after all, which is negative if too few leave.
        """
        chain = np.zeros((NODES, NODES))
        chain[:OUTSIDE] = (factor - 1) * (TRANSITIONS * self.mask)[:OUTSIDE] / TRANSITIONS[:OUTSIDE, OUTSIDE:]
        chain[:, OUTSIDE] = 1 - chain.sum(axis=1)
        return chain


@dataclass(frozen=True)
class Event:
    """A surge or a drop from `start` up to `end`, in epoch seconds."""

    kind: str
    target: Target
    start: int
    end: int

    @property
    def factor(self) -> float:
        return FACTORS[self.kind]

    def baseline_visits(self, cycle: Cycle) -> float:
        """The visits that would begin during the event, at one a second where the cycle is 1."""
        return float(cycle(np.arange(self.start, self.end)).sum())

    def describe(self, visit_rate: float, cycle: Cycle) -> dict[str, Any]:
        """The event's entry in the truth."""
        target = self.target
        flows = visit_rate * self.baseline_visits(cycle) * target.flows_per_visit
        return {
            "kind": self.kind,
            "scope": target.scope,
            "origin": None if target.origin is None else SECTIONS[target.origin],
            "destination": None if target.destination is None else SECTIONS[target.destination],
            "start": format_time(self.start),
            "end": format_time(self.end),
            "factor": self.factor,
            "expected_per_30s": round(flows * _WINDOW / (self.end - self.start), 2),
        }


@cache
def _targets(kind: str, scope: str) -> list[Target]:
    sections = range(OUTSIDE)
    if scope == "site":
        return [Target(scope)]
    if scope == "destination":
        targets = [Target(scope, destination=section) for section in sections]
    elif scope == "origin":
        targets = [Target(scope, origin=section) for section in sections]
    else:
        targets = [Target(scope, a, b) for a in sections for b in sections if a != b]
    return [target for target in targets if kind == "drop" or target.surge_transitions(FACTORS[kind]).min() >= 0]


def warm_up_time(duration: int) -> int:
    return min(3600, duration // 3)


def check_capacity(count: int, duration: int) -> None:
    """Refuse more events than fit after the warm-up, each followed by a quiet period as long as itself."""
    available = duration - warm_up_time(duration)
    capacity = max(available // (2 * _MIN_DURATION), min(2, available // (2 * _MIN_SHRUNK_DURATION)))
    if count > capacity:
        raise InputError(
            f"{format_duration(duration)} has room for at most {capacity} surges and drops, not {count}; "
            "lower --surges and --drops, or raise --duration"
        )


def _schedule(
    event: Event, slack: int, choices: list[list[Target]], rate: float, cycle: Cycle, rng: np.random.Generator
) -> Event:
    """Delay an event by up to `slack` seconds, and aim it at a busy target from the first list that has one.

    If nothing is busy enough, it goes to the busiest target at the busiest of the times tried.
    """
    delays = rng.integers(0, slack + 1, 8)
    visits = _WINDOW * rate * cycle(delays + (event.start + event.end) / 2)
    for targets in choices:
        busy = np.outer(visits, [target.flows_per_visit for target in targets]) >= _MIN_FLOWS
        if busy.any():
            when = busy.any(axis=1).argmax()
            target = targets[rng.choice(np.flatnonzero(busy[when]))]
            break
    else:
        when = visits.argmax()
        target = max((target for targets in choices for target in targets), key=lambda t: t.flows_per_visit)
    delay = int(delays[when])
    return replace(event, target=target, start=event.start + delay, end=event.end + delay)


def plan_events(
    surges: int, drops: int, start: int, duration: int, visit_rate: float, cycle: Cycle, rng: np.random.Generator
) -> list[Event]:
    """Events in time order, one in each equal slot of the time after the warm-up."""
    kinds = ["surge"] * surges + ["drop"] * drops
    rng.shuffle(kinds)
    warm_up = warm_up_time(duration)
    slot = (duration - warm_up) // max(len(kinds), 1)
    first_surge = kinds.index("surge") if surges else None
    events = []
    for index, kind in enumerate(kinds):
        if index == first_surge:
            choices = [[Target("destination", destination=SECTIONS.index("/world"))]]
        else:
            choices = [_targets(kind, SCOPES[scope]) for scope in rng.permutation(len(SCOPES))]
        length = min(int(rng.integers(_MIN_DURATION, _MAX_DURATION + 1)), slot // 2)
        earliest = start + warm_up + index * slot
        slack = slot - length - min(_RECOVERY, slot // 2)
        event = Event(kind, choices[0][0], earliest, earliest + length)
        events.append(_schedule(event, slack, choices, visit_rate, cycle, rng))
    return events
