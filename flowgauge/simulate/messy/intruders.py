"""Scrapers, scanners and botnets, all with ordinary browsers' agents.

Each function draws a variant, and returns its name and its requests from time 0 up to `length`, in time order.
"""

from collections.abc import Iterator
from itertools import cycle, takewhile
from operator import itemgetter
from random import Random
from typing import NamedTuple

from flowgauge.simulate.clients import BROWSERS
from flowgauge.simulate.messy.assets import assets_of
from flowgauge.simulate.messy.pages import HOME_PAGE, LOGIN_PAGE, linked_pages
from flowgauge.simulate.messy.population import draw_address
from flowgauge.simulate.messy.requests import NO_REFERRER, Client, Request

_SPEEDS = {"slow": (0.15, 0.6), "medium": (1.0, 6.0), "fast": (8.0, 40.0)}  # Pages a second.
_PROBE_FOLDERS = ("", "/admin", "/backup", "/old", "/test", "/app", "/wp", "/blog", "/dev", "/cms", "/vendor")
_PROBE_FILES = (
    *(".env", ".git/config", "phpinfo.php", "config.php.bak", "db.sql", "site.zip", "phpmyadmin/", "info.php"),
    *("actuator/health", "server-status", "login", "setup.php", "web.config", ".DS_Store", "console/", "debug.log"),
)


class Scope(NamedTuple):
    parts: tuple[str, ...]
    length: int  # Seconds.
    max_lines: int
    visit_rate: float  # Roughly, the people who arrive in a second.


def _pick(rng: Random, weights: dict[str, int]) -> str:
    return rng.choices(list(weights), list(weights.values()))[0]


def _times(rate: float, steady: bool, length: int, rng: Random) -> Iterator[int]:
    """Equal gaps, or gamma gaps of shape 2 with a pause of 5 to 30 s about every two minutes."""
    time = 0.0
    while time < length:
        yield int(time)
        time += 1 / rate if steady else rng.gammavariate(2, 0.5 / rate)
        if not steady and rng.random() < 1 / (120 * rate):
            time += rng.uniform(5, 30)


def _finish(requests: list[Request], scope: Scope) -> list[Request]:
    requests.sort(key=itemgetter(0))
    return list(takewhile(lambda request: request.time < scope.length, requests[: scope.max_lines]))


def scraper(scope: Scope, rng: Random) -> tuple[str, list[Request]]:
    """One address fetches each page once, in a shuffled order or section by section."""
    speed = _pick(rng, {"slow": 20, "medium": 50, "fast": 30})
    timing = _pick(rng, {"steady": 40, "jittered": 60})
    referrers = _pick(rng, {"no-referrer": 45, "fake-referrer": 25, "referrer-chain": 30})
    agents = _pick(rng, {"one-agent": 75, "rotating-agents": 25})
    assets = _pick(rng, {"no-assets": 85, "assets": 0 if speed == "fast" else 20})
    order = _pick(rng, {"shuffled": 90, "by-section": 10})

    pages = linked_pages(scope.parts)
    if order == "shuffled":
        rng.shuffle(pages)
    address = draw_address(rng)
    clients = [Client(address, agent) for agent in rng.sample(BROWSERS, 1 if agents == "one-agent" else 20)]
    referrer = rng.choice(("https://www.google.com/", HOME_PAGE.url)) if referrers == "fake-referrer" else NO_REFERRER
    requests: list[Request] = []
    times = _times(rng.uniform(*_SPEEDS[speed]), timing == "steady", scope.length, rng)
    for time, page in zip(times, pages, strict=False):
        if len(requests) >= scope.max_lines:
            break
        requests.append(view := Request(time, rng.choice(clients), "scraper", page.path, referrer))
        if assets == "assets":
            requests += assets_of(view, page.url, rng.randint(1, 4), scope.length, scope.parts, rng)
        if referrers == "referrer-chain":
            referrer = page.url
    return "/".join((speed, timing, referrers, agents, assets, order)), _finish(requests, scope)


def scanner(scope: Scope, rng: Random) -> tuple[str, list[Request]]:
    """One address probes for files. In 10 to 35% of requests it tries a parameter on a real page, and gets 200."""
    speed = _pick(rng, {"medium": 40, "fast": 60})
    agents = _pick(rng, {"one-agent": 70, "rotating-agents": 30})
    address, pages, found = draw_address(rng), linked_pages(scope.parts), rng.uniform(0.1, 0.35)
    clients = [Client(address, agent) for agent in rng.sample(BROWSERS, 1 if agents == "one-agent" else 20)]
    requests = []
    times = _times(rng.uniform(*_SPEEDS[speed]), False, scope.length, rng)
    for time, _ in zip(times, range(scope.max_lines), strict=False):
        if rng.random() < found:
            path = (HOME_PAGE if rng.random() < 0.3 else rng.choice(pages)).path.partition("?")[0]
            target, status = f"{path}?{rng.choice(('id', 'p', 'file', 'q'))}={rng.randrange(100)}%27", 200
        else:
            target = f"{rng.choice(_PROBE_FOLDERS)}/{rng.choice(_PROBE_FILES)}"
            status = 403 if rng.random() < 0.05 else 404
        requests.append(Request(time, rng.choice(clients), "scanner", target, status=status))
    return f"{speed}/{agents}", requests


def botnet(scope: Scope, rng: Random) -> tuple[str, list[Request]]:
    """Many addresses each fetch the login form once or a few times, and in most botnets post a wrong password."""
    action = _pick(rng, {"get-and-post": 75, "get-only": 25})
    agents = _pick(rng, {"one-agent": 50, "many-agents": 50})
    addresses = _pick(rng, {"single-use": 50, "reused": 50})
    rate = max(scope.visit_rate, 0.25) * rng.uniform(1, 4)
    times = [time for time, _ in zip(_times(rate, False, scope.length, rng), range(scope.max_lines), strict=False)]
    choices = rng.sample(BROWSERS, 1 if agents == "one-agent" else 20)
    size = len(times) if addresses == "single-use" else 1 + len(times) // 4
    clients = [Client(draw_address(rng), rng.choice(choices)) for _ in range(size)]
    referrer = rng.choice((NO_REFERRER, LOGIN_PAGE.url))
    requests = []
    for time, client in zip(times, cycle(clients)):
        requests.append(Request(time, client, "botnet", LOGIN_PAGE.path))
        if action == "get-and-post":
            requests.append(Request(time + rng.randrange(3), client, "botnet", LOGIN_PAGE.path, referrer, 200, "POST"))
    return f"{action}/{agents}/{addresses}", _finish(requests, scope)
