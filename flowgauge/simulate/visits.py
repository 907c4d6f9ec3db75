"""Visitors arrive, browse and leave: the page views, as columns of integers.

All the visits that begin in one span of time make their transitions together. Views that fall after the
span wait for a later one, so memory depends on the rate of traffic and not on its duration.

An event changes the transitions in its scope and as little else as it can. In a drop, a share of the
visitors leave when they would have made such a transition (thinning). In a surge, extra visitors
arrive, and some who would have left make such a transition first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flowgauge.arrays import Array, Floats, Ints
from flowgauge.simulate.catalogue import DIRECT, draw_pages, draw_sources
from flowgauge.simulate.clients import assign_visitors
from flowgauge.simulate.events import Event, plan_events
from flowgauge.simulate.site import EXPECTED_TRANSITIONS, OUTSIDE, TRANSITIONS, VIEWS_PER_VISIT, Cycle, next_nodes

if TYPE_CHECKING:
    from flowgauge.simulate.simulation import Simulation

VIEW = np.dtype([("time", "i8"), ("visitor", "i8"), ("page", "i4"), ("referrer", "i4")])

_NOISE_INTERVAL = 20  # Seconds for which one draw of the noise holds.
_BURN_IN = 1800  # Seconds simulated before the log begins, so that it opens on visits in progress.
_SPAN_VISITS = 12_000
_MAX_SPAN = 6 * 3600
_MEDIAN_DWELL, _DWELL_SIGMA, _MAX_DWELL = 25, 1.1, 900
_SURGE_DWELL_SCALE = 0.4  # A site-wide surge's visitors skim, so that its moves keep up with its entries.
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class _Arrivals:
    time: Ints
    section: Ints
    deadline: Ints  # A visit views nothing from this time on.
    dwell_scale: Floats  # Multiplies its dwell times.


@dataclass(frozen=True)
class Traffic:
    """The page views from `start` up to `end`. Every pass over them gives the same ones."""

    seed: np.random.SeedSequence
    start: int
    end: int
    visit_rate: float  # Visits a second where the cycle is 1.
    overdispersion: float
    events: list[Event]
    cycle: Cycle

    def spans(self) -> Iterator[tuple[int, int, Array]]:
        """Consecutive spans of time: the start, the end and the `VIEW` records of each, in no order."""
        rng = np.random.default_rng(self.seed)
        length = _NOISE_INTERVAL * max(1, int(min(_SPAN_VISITS / self.visit_rate, _MAX_SPAN)) // _NOISE_INTERVAL)
        first_visit = int(rng.integers(1 << 40, 1 << 60))
        return_gap = max(20, round(3600 * self.visit_rate))
        waiting = np.empty(0, VIEW)
        for start in range(self.start - _BURN_IN, self.end, length):
            end = min(start + length, self.end)
            arrivals = self._arrive(start, end, rng)
            visitors = assign_visitors(first_visit + np.arange(len(arrivals.time)), return_gap)
            first_visit += len(visitors)
            views = np.concatenate([waiting, *self._browse(arrivals, visitors, rng)])
            time = views["time"]
            waiting = views.compress((time >= end) & (time < self.end))
            if end > self.start:
                yield max(start, self.start), end, views.compress((time >= self.start) & (time < end))

    def events_in(self, start: int, end: int) -> list[Event]:
        return [event for event in self.events if event.start < end and event.end > start]

    def _arrive(self, start: int, end: int, rng: np.random.Generator) -> _Arrivals:
        """A Cox process: Poisson arrivals whose rate is the cycle times site-wide and per-section gamma noise."""
        intervals = np.arange(start, end, _NOISE_INTERVAL)
        expected = _NOISE_INTERVAL * self.visit_rate * self.cycle(intervals + _NOISE_INTERVAL / 2)
        means = np.outer(expected, TRANSITIONS[OUTSIDE, :OUTSIDE])
        site_noise = _gamma_noise(self.overdispersion, (len(intervals), 1), rng)
        means *= site_noise * _gamma_noise(2 * self.overdispersion, means.shape, rng)

        def draw(means: Floats, start: int, end: int) -> tuple[Ints, Ints]:
            interval, section = np.divmod(np.repeat(np.arange(means.size), rng.poisson(means).ravel()), OUTSIDE)
            time = intervals[interval] + rng.integers(0, _NOISE_INTERVAL, len(interval))
            kept = (time >= start) & (time < end)
            return time[kept], section[kept]

        time, section = draw(means, start, end)
        groups = [(time, section, np.full(len(time), _NEVER), np.ones(len(time)))]
        for event in self.events_in(start, end):
            if event.kind == "surge":
                extra = (event.factor - 1) * means * event.target.mask[OUTSIDE, :OUTSIDE]
                time, section = draw(extra, event.start, min(event.end, end))
                deadline = np.full(len(time), event.end) if event.target.scope == "site" else time + 1
                groups.append((time, section, deadline, np.full(len(time), _SURGE_DWELL_SCALE)))
        columns = [np.concatenate(column) for column in zip(*groups, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return _Arrivals(*(column[order] for column in columns))

    def _browse(self, arrivals: _Arrivals, visitors: Ints, rng: np.random.Generator) -> Iterator[Array]:
        """Every visit's first view, then the second view of those that have one, and so on."""
        time, node, deadline = arrivals.time, arrivals.section.copy(), arrivals.deadline.copy()
        visit = np.arange(len(time))
        origin = np.full(len(time), OUTSIDE)
        referrer = np.where(rng.random(len(time)) < 0.45, DIRECT, draw_sources(len(time), rng))
        # One draw a visit, not a step: thinning step by step would compound along a visit.
        uniform = rng.random(len(time))
        while len(visit):
            for event in self.events_in(int(time.min()), int(time.max()) + 1):
                during = (time >= event.start) & (time < event.end)
                if event.kind == "drop":
                    node[during & event.target.mask[origin, node] & (uniform[visit] >= event.factor)] = OUTSIDE
                elif event.target.scope != "site":
                    leaving = np.flatnonzero(during & (node == OUTSIDE) & (time < deadline[visit]))
                    node[leaving] = next_nodes(event.target.surge_transitions(event.factor), origin[leaving], rng)
                    deadline[visit[leaving]] = time[leaving] + 1

            active = np.flatnonzero((node != OUTSIDE) & (time < deadline[visit]))
            visit, origin = visit[active], node[active]
            views = np.empty(len(visit), VIEW)
            views["time"], views["visitor"] = time[active], visitors[visit]
            views["page"], views["referrer"] = draw_pages(origin, rng), referrer[active]
            yield views

            # At least a second, so that the log's timestamps give the order of a visit's views.
            dwell = _MEDIAN_DWELL * arrivals.dwell_scale[visit] * rng.lognormal(0, _DWELL_SIGMA, len(visit))
            time = views["time"] + np.clip(dwell.round(), 1, _MAX_DWELL).astype(np.int64)
            node, referrer = next_nodes(TRANSITIONS, origin, rng), views["page"]


def plan_traffic(settings: "Simulation", views: float, cycle: Cycle) -> Traffic:
    """Plan the events, and find the rate of visits at which `views` page views are expected."""
    start, duration = settings.start, settings.duration
    level = float(cycle(np.linspace(start, start + duration, 2 + duration // 60)).mean())
    views_at_unit_rate = VIEWS_PER_VISIT * level * duration
    rng = np.random.default_rng([settings.seed, 0])
    events = plan_events(settings.surges, settings.drops, start, duration, views / views_at_unit_rate, cycle, rng)
    for event in events:
        views_in_scope = float(EXPECTED_TRANSITIONS[event.target.mask].sum())
        views_at_unit_rate += (event.factor - 1) * event.baseline_visits(cycle) * views_in_scope
    seed = np.random.SeedSequence([settings.seed, 1])
    return Traffic(seed, start, start + duration, views / views_at_unit_rate, settings.overdispersion, events, cycle)


def _gamma_noise(sd: float, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Gamma multipliers with mean 1 and standard deviation `sd`."""
    return rng.gamma(sd**-2, sd**2, shape) if sd > 1e-9 else np.ones(shape)
