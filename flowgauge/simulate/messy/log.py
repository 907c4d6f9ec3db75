"""Merges people and machines into a log of an exact number of lines, and gives its truth."""

import heapq
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import itemgetter
from random import Random
from typing import Any

from flowgauge.simulate.messy.assets import assets_of
from flowgauge.simulate.messy.pages import SITE
from flowgauge.simulate.messy.people import people_spans
from flowgauge.simulate.messy.plan import Plan
from flowgauge.simulate.messy.population import Population
from flowgauge.simulate.messy.requests import LABELS, NO_REFERRER, Request

_BLOCK_LINES = 16_384


@dataclass(frozen=True)
class _Census:
    lines: Counter[str]  # By label.
    views: Counter[str]  # By section.
    asset_weight: int
    padding: int  # Extra lines by crawlers, in a log so short that nobody loads assets.


@dataclass(frozen=True)
class MessyLog:
    """A first pass counts people's requests. Static assets then make up the total, in proportion to their weights."""

    plan: Plan

    def batches(self) -> Iterator[list[Request]]:
        """The requests in time order."""
        plan, census = self.plan, self._census
        rng, assets = Random(f"{plan.seed} assets"), census.lines["asset"]
        population = Population(plan.parts, plan.traffic.visit_rate)
        bursts = chain.from_iterable(burst.requests() for burst in plan.bursts)
        padding = plan.machines.crawlers(census.padding, "padding")
        machines = heapq.merge(plan.machines.requests(), bursts, padding, key=itemgetter(0))
        machine, weight, written = next(machines, None), 0, 0
        for end, requests in self._people():
            for view in [request for request in requests if request.asset_weight]:
                weight += view.asset_weight
                count = assets * weight // census.asset_weight - written
                written += count
                sends_referrer = population.person(view.client.person).sends_referrer
                referrer = SITE + view.target if sends_referrer else NO_REFERRER
                requests += assets_of(view, referrer, count, end - 1, plan.parts, rng)
            while machine is not None and machine.time < end:
                requests.append(machine)
                machine = next(machines, None)
            requests.sort(key=itemgetter(0))
            for offset in range(0, len(requests), _BLOCK_LINES):
                yield requests[offset : offset + _BLOCK_LINES]

    def truth(self) -> dict[str, Any]:
        """The keys that only a messy log's truth has."""
        return {
            "bursts": [burst.describe() for burst in self.plan.bursts],
            "lines": {label: self._census.lines[label] for label in LABELS},
            "page_views": dict(self._census.views.most_common()),
        }

    def _people(self) -> Iterator[tuple[int, list[Request]]]:
        """People's requests, up to the lines that the machines leave. Only a very short log can draw more."""
        room = self.plan.lines - self.plan.machine_lines.total()
        for end, requests in people_spans(self.plan.traffic, self.plan.parts, self.plan.seed):
            del requests[room:]
            room -= len(requests)
            yield end, requests

    @cached_property
    def _census(self) -> _Census:
        lines, views, weight = self.plan.machine_lines.copy(), Counter[str](), 0
        for _, requests in self._people():
            lines.update(request.label for request in requests)
            views.update(request.section for request in requests if request.label == "page_view")
            weight += sum(request.asset_weight for request in requests)
        rest = self.plan.lines - lines.total()
        lines["asset" if weight else "crawler"] += rest
        return _Census(lines, views, weight, 0 if weight else rest)
