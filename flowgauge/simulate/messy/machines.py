"""Machines that are at work all day: crawlers, HTTP libraries, health checks, feed readers and monitors."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from random import Random
from typing import NamedTuple

from flowgauge.simulate.clients import BOTS, BROWSERS
from flowgauge.simulate.messy.pages import linked_pages, zipf_choice
from flowgauge.simulate.messy.population import draw_address
from flowgauge.simulate.messy.requests import Client, Request


class Poller(NamedTuple):
    """A machine that repeats one request. Each gap is uniform within `jitter` times the interval of it."""

    interval: int
    jitter: float
    target: str
    agent: str = ""  # A browser's, if empty.
    method: str = "GET"


_HEALTH_CHECKS = (
    Poller(300, 0.01, "/", "Pulsewarden/2.4"),
    Poller(10, 0, "/healthz", "kube-probe/1.31"),
    Poller(30, 0, "/", "ELB-HealthChecker/2.0"),
    Poller(600, 0.02, "/status", "Mozilla/5.0 (compatible; Larkmeter/1.3)"),
    Poller(15, 0, "/", "Blackbox Exporter/0.25.0"),
    Poller(60, 0.05, "/world/", "quillgate-agent/0.9.2 (linux; amd64)"),
    Poller(900, 0, "/", "check_http/v2.4.0 (monitoring-plugins 2.4.0)", "HEAD"),
    Poller(30, 0, "/ping", "Consul Health Check"),
    Poller(60, 0, "/", "-"),
)
_MONITORS = (
    Poller(300, 0.03, "/"),
    Poller(60, 0.05, "/"),
    Poller(600, 0.1, "/weather/"),
    Poller(30, 0, "/markets/"),
    Poller(900, 0.01, "/sport/"),
    Poller(120, 0.25, "/politics/"),
    Poller(420, 0.15, "/local/"),
    Poller(3600, 0.05, "/business/"),
)
_FEED_READERS = (
    Poller(900, 0.1, "/feed/", "Feedly/1.0 (+https://reader.example.org/fetcher; 212 subscribers)"),
    Poller(1800, 0.2, "/feed/", "NetNewsWire (RSS Reader; https://reader.example.net/)"),
    Poller(3600, 0.02, "/feed/atom/", "Mozilla/5.0 (compatible; Miniflux/2.2.9)"),
    Poller(1200, 0.05, "/?feed=rss2", "FreshRSS/1.26.3 (Linux; https://rss.example.org)"),
    Poller(1800, 0.1, "/world/feed/", "Inkferry/3.1"),
    Poller(3600, 0.2, "/comments/feed/", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Thunderbird/140.1"),
    Poller(900, 0.2, "/rss.xml"),
    Poller(1800, 0.2, "/podcasts/rss", "AntennaPod/3.9.0"),
    Poller(120, 0.1, "/feed/", "Tiny Tiny RSS/25.04"),
    Poller(60, 0.1, "/atom.xml", "Newsboat/2.39 (Linux x86_64)"),
)
_LIBRARIES = (
    *("python-requests/2.32.4", "Go-http-client/1.1", "curl/8.9.1", "Marlowfetch/1.8", "okhttp/4.12.0", "node"),
    *("axios/1.10.0", "tessel-sync/4.0 (build 2210)", "Java/21.0.7", "Dart/3.8 (dart:io)", "GuzzleHttp/7", "Ruby"),
    *("Brindlewire", "Dalvik/2.1.0 (Linux; U; Android 14)", "Digest/52 CFNetwork/3826.500.131 Darwin/24.5.0"),
)
_ROBOT_FILES = ("/robots.txt", "/sitemap.xml", "/sitemap_index.xml", "/post-sitemap2.xml.gz", "/ads.txt", "/feed/")

# The largest share of the lines, on a busy site and on a small one.
_CRAWLER_SHARE, _LIBRARY_SHARE = (0.06, 0.18), (0.01, 0.03)
_POLLERS = {
    "health-checks": ("health_check", _HEALTH_CHECKS, (0.03, 0.08)),
    "monitors": ("monitor", _MONITORS, (0.02, 0.08)),
    "feeds": ("feed_reader", _FEED_READERS, (0.01, 0.07)),
}


@dataclass(frozen=True)
class Machines:
    """The machines of a log of `lines` lines from `start` up to `end`."""

    seed: int
    parts: tuple[str, ...]
    start: int
    end: int
    lines: int
    small_site: bool

    def requests(self) -> Iterator[Request]:
        """All their requests in time order. Pollers are taken in the order listed, where their share has room."""
        streams = [self.crawlers(self._budget(_CRAWLER_SHARE), "crawlers")]
        if "libraries" in self.parts:
            streams.append(self._libraries(self._budget(_LIBRARY_SHARE)))
        for part, (label, pollers, shares) in _POLLERS.items():
            budget = self._budget(shares) if part in self.parts else 0
            for poller in pollers:
                count = (self.end - self.start) // poller.interval + 1
                if count <= budget:
                    budget -= count
                    streams.append(islice(self._poll(label, poller), count))
        return heapq.merge(*streams, key=itemgetter(0))

    def crawlers(self, count: int, stream: str) -> Iterator[Request]:
        """`count` requests by crawlers that name themselves, from the random stream of that name."""
        rng, pages = Random(f"{self.seed} {stream}"), linked_pages(self.parts)
        for time in self._uniform_times(count, rng):
            bot = zipf_choice(range(len(BOTS)), rng)
            client = Client(f"203.0.113.{1 + 16 * bot + rng.randrange(16)}", BOTS[bot])
            files: Sequence[str] = _ROBOT_FILES if "feeds" in self.parts else _ROBOT_FILES[:2]
            target = zipf_choice(files, rng) if rng.random() < 0.08 else rng.choice(pages).path
            yield Request(time, client, "crawler", target, status=304 if rng.random() < 0.1 else 200)

    def _budget(self, shares: tuple[float, float]) -> int:
        return int(self.lines * shares[self.small_site])

    def _uniform_times(self, count: int, rng: Random) -> Iterator[int]:
        """Uniform order statistics in turn: the least of k uniform numbers is distributed as 1 - U^(1/k)."""
        time = float(self.start)
        for remaining in range(count, 0, -1):
            time += (self.end - time) * (1 - rng.random() ** (1 / remaining))
            yield min(int(time), self.end - 1)

    def _libraries(self, count: int) -> Iterator[Request]:
        rng, pages = Random(f"{self.seed} libraries"), linked_pages(self.parts)
        clients = [Client(draw_address(rng), agent) for _ in range(20) for agent in _LIBRARIES]
        for time in self._uniform_times(count, rng):
            page = (zipf_choice(pages, rng), rng.choice(pages))[rng.random() < 0.5]
            yield Request(time, zipf_choice(clients, rng), "library", page.path)

    def _poll(self, label: str, poller: Poller) -> Iterator[Request]:
        rng = Random(f"{self.seed} {label} {poller.interval} {poller.target} {poller.agent}")
        client = Client(draw_address(rng), poller.agent or rng.choice(BROWSERS))
        time = self.start + poller.interval * rng.random()
        while time < self.end:
            status = 304 if label == "feed_reader" and rng.random() < 0.6 else 200
            yield Request(int(time), client, label, poller.target, status=status, method=poller.method)
            time += poller.interval * (1 + poller.jitter * rng.uniform(-1, 1))
