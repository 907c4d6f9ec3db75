"""People's requests, apart from static assets, span by span."""

from collections.abc import Iterator
from random import Random

import numpy as np

from flowgauge.simulate.catalogue import DIRECT
from flowgauge.simulate.messy.browser import Browser
from flowgauge.simulate.messy.habits import EXTRA_VISITS, add_quick_views
from flowgauge.simulate.messy.pages import news_pages
from flowgauge.simulate.messy.population import Population
from flowgauge.simulate.messy.requests import Request
from flowgauge.simulate.visits import Traffic


def people_spans(traffic: Traffic, parts: tuple[str, ...], seed: int) -> Iterator[tuple[int, list[Request]]]:
    """The end of each span, and its requests. A stable sort by time puts them in their true order."""
    browser, population = Browser(parts, Random(f"{seed} people")), Population(parts, traffic.visit_rate)
    rng, pages = np.random.default_rng([seed, 3]), news_pages()
    for start, end, views in traffic.spans():
        for time, visitor, number, previous in views[np.argsort(views["time"], kind="stable")].tolist():
            person = population.person(visitor)
            referrer = pages[previous].url if previous < DIRECT else browser.source(person)
            browser.view(time, person, pages[number], referrer)
            if "tabs" in parts:
                add_quick_views(browser, time, person, pages[number], referrer)

        # Poisson arrivals that follow the cycle and the site-wide events.
        seconds = np.arange(start, end)
        rate = traffic.visit_rate * traffic.cycle(seconds)
        for event in traffic.events_in(start, end):
            if event.target.scope == "site":
                rate[(seconds >= event.start) & (seconds < event.end)] *= event.factor
        for part, (share, visit) in EXTRA_VISITS.items():
            if part in parts:
                for time in np.repeat(seconds, rng.poisson(share * rate)).tolist():
                    visit(browser, time, population.person(browser.rng.getrandbits(62)))

        requests = browser.requests
        browser.requests = [request for request in requests if end <= request.time < traffic.end]
        yield end, [request for request in requests if request.time < end]
