"""The rules of counting 2, done the slow and obvious way, as docs/counting.md and docs/bots.md state them.

It shares with the package only the list of paths, and the kinds of agent, which have tests of their own. Its sections
are first segments and the dated archive: it is for sites with no languages and no common prefix.
"""

import re
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from functools import cache
from itertools import groupby, pairwise
from math import gcd
from urllib.parse import unquote, urlsplit

from flowgauge.io.logs.rules.agents import identify
from tests import reference
from tests.support import ROOT

HOUR, DAY = 3660, 86_400
RULES = tomllib.loads((ROOT / "flowgauge/io/logs/rules/paths.toml").read_text("utf-8"))["rule"]
LIMITS = {
    30: (8, 12, 14, 20, 30, 20),
    120: (12, 16, 18, 40, 60, 50),
    600: (20, 30, 30, 100, 150, 150),
    HOUR: (40, 80, 80, 300, 400, 600),
}


@dataclass(eq=False)
class Request:
    second: int
    client: str
    agent: str | None
    path: str
    query: str
    source: str | None
    referrer: str | None
    answered: bool
    failed: bool
    raw_path: str
    is_whole: bool
    who: str = ""
    linked: bool | None = None

    @property
    def visitor(self):
        return self.client, self.agent or "-"

    @property
    def target(self):
        return self.path, self.query

    @property
    def section(self):
        first, slash, _ = self.raw_path.lstrip("/").partition("/")
        first = unquote(first, "latin-1").lower()
        if re.fullmatch(r"(index|default)\.\w+", first):
            return "/"
        first = re.sub(r"(?<=.)\.html?$" if slash else r"(?<=[^.])(\.[a-z]\w{0,4}){1,2}$", "", first)
        return "/archive" if re.fullmatch(r"(19|20)\d\d", first) else f"/{first}"


@cache
def kind_of(path, query=""):
    path = re.sub("/+", "/", "/" + unquote(path).lower()).rstrip("/")
    parameters = [unquote(each).lower() for each in query.split("&")]
    for rule in RULES:
        if any(fnmatchcase(path, glob) or fnmatchcase(path + "/", glob) for glob in rule.get("paths", ())):
            return rule["kind"]
        if any(fnmatchcase(p, q) or fnmatchcase(p, q + "=*") for p in parameters for q in rule.get("queries", ())):
            return rule["kind"]
    return "page"


def parse(text):
    if not (match := reference.LINE.fullmatch(text)):
        return None
    client, time, request, status, referrer, agent = match.groups()
    method, _, target = re.sub(r" HTTP/\S+$", "", request.strip()).partition(" ")
    path, _, query = target.partition("#")[0].partition("?")
    path = re.sub(";[^/]*$", "", urlsplit(path).path if "://" in path[:8] else path.strip())
    before = None if referrer in (None, "-", "") else urlsplit(referrer)
    second = int(datetime.strptime(time, "%d/%b/%Y:%H:%M:%S %z").timestamp())
    answered = method == "GET" and (status.startswith("2") or status == "304")
    sent_by = (before.netloc, before.path.strip("/")) if before else (None, None)
    failed = status in ("400", "403", "404", "405", "410")
    return Request(
        second, client, agent, path.strip("/"), query, *sent_by, answered, failed, path, status not in ("204", "206")
    )


def within(requests, second, span):
    return [each for each in requests if second - span <= each.second <= second]


class Site:
    """Sorts the lines into requests for pages, and the evidence that the others give."""

    def __init__(self, lines, window):
        self.window, self.slot = window, gcd(window, 30)
        self.views, self.after_login = [], []
        self.assets, self.failures, self.by_client = defaultdict(set), defaultdict(list), defaultdict(list)
        self.seen = defaultdict(set)
        for request in sorted(filter(None, map(parse, lines)), key=lambda each: each.second):
            self.add(request)
        self.logins = [view for view in self.views if kind_of(*view.target) == "login"]

    def add(self, request):
        slot = request.second // self.slot * self.slot
        if (
            request.path.lower().endswith(tuple(f".{each}" for each in reference.ASSETS.split()))
            and request.raw_path[-1] != "/"
        ):
            self.assets[request.client] |= {slot} if request.answered else set()
            return
        if not (request.answered or request.failed):
            return
        kind, request.who = kind_of(*request.target), identify(request.agent or "").kind
        self.seen["agent"] |= {slot} if request.who != "absent" else set()
        self.seen["browser"] |= {slot} if request.who == "browser" else set()
        if request.who not in ("browser", "absent", "unknown agents"):
            return
        if kind == "machine" or (request.failed and kind in ("page", "login")):
            self.failures[request.client].append(request)
        if request.answered and kind != "login" and request.referrer and kind_of(request.referrer) == "login":
            self.after_login.append(request)
        if request.answered and request.is_whole and kind in ("page", "login"):
            self.seen["referrer"] |= {slot} if request.referrer else set()
            self.views.append(request)
            self.by_client[request.client].append(request)

    def today(self, what, view):
        return any(view.second - DAY <= slot <= view.second for slot in self.seen[what])

    def has_assets(self, view):
        return any(view.second - HOUR <= slot <= view.second for slot in self.assets[view.client])

    def own(self, view):
        return [each for each in self.by_client[view.client] if each.visitor == view.visitor]

    def follows_link(self, view):
        if view.linked is None:
            view.linked = any(each.path == view.referrer for each in within(self.own(view), view.second, HOUR))
        return view.linked

    def is_scraping(self, view, views, is_visitor):
        if len(hour := within(views, view.second, HOUR)) < 8:
            return False
        arrivals = sum(not (each.referrer and self.follows_link(each)) for each in hour)
        is_crowd = len({each.source for each in hour}) >= 3 and arrivals >= 0.1 * len(hour)
        for span, (bare, unlinked, crossing, no_assets, anyhow, repeating) in LIMITS.items():
            recent = within(views, view.second, span)
            if (pages := len(recent)) < bare:
                continue
            different, site_refers = len({each.target for each in recent}), self.today("referrer", view)
            unreferred = not self.has_assets(view) and sum(each.source is not None for each in recent) <= 0.1 * pages
            if unreferred and site_refers and (different >= 0.8 * pages or (is_visitor and pages >= repeating)):
                return True
            fast = site_refers and pages >= unlinked and sum(map(self.follows_link, recent)) <= 0.3 * pages
            fast |= unreferred and pages >= anyhow
            if is_visitor:
                crossed = sum(
                    bool(each.referrer) and each.referrer.split("/")[0] != each.path.split("/")[0] for each in recent
                )
                fast |= pages >= (anyhow if self.has_assets(view) else no_assets) or crossed >= crossing
            if fast and different >= 0.9 * pages and not is_crowd:
                return True
        return False

    def is_repeating(self, view):
        recent = within(own := self.own(view), view.second, HOUR)
        if len(own) < 5:
            return False
        bare = [] if self.has_assets(view) else [each for each in own if each.referrer in (None, each.path)]
        if view in bare:
            page = [each for each in bare[: bare.index(view) + 1] if each.path == view.path]
            gaps = [b.second - a.second for a, b in pairwise(within(page, view.second, 6 * 3600)[-5:])]
            if (
                len(gaps) == 4
                and min(gaps) >= 5
                and max(gaps) - min(gaps) <= max(2, min(gaps) * (0.25 if min(gaps) < 60 else 1.25))
            ):
                return True
        same = [each for each in recent if each.target == view.target]
        is_many = len(same) >= 30 or sum(each in bare for each in same) >= 10
        return is_many and len(same) >= 0.9 * len(recent) and len({each.source for each in recent}) < 3

    def is_scanning(self, request):
        for span, least in (120, 6), (HOUR, 15):
            missing = len({each.target for each in within(self.failures[request.client], request.second, span)})
            if missing >= least and missing > len(within(self.by_client[request.client], request.second, span)):
                return True
        return False

    def is_flood(self, login):
        for span in 120, HOUR:
            viewed, left = (
                {r.client for r in within(each, login.second, span)} for each in (self.logins, self.after_login)
            )
            if len(viewed) >= 8 and len(viewed) > 3 * len(left):
                return True
        return False

    def people(self):
        def window(request):
            return request.second // self.window

        failures = [request for each in self.failures.values() for request in each]
        machines = {(window(each), each.client) for each in (*self.views, *failures) if self.is_scanning(each)}
        for view in self.views:
            if self.is_scraping(view, self.by_client[view.client], False):
                machines.add((window(view), view.client))
            if self.is_scraping(view, self.own(view), True):
                machines.add((window(view), view.visitor))
            if self.is_repeating(view):
                machines.add((window(view), (view.visitor, view.path)))
        floods = {window(login) for login in self.logins if self.is_flood(login)}
        for view in self.views:
            if machines & {(window(view), key) for key in (view.client, view.visitor, (view.visitor, view.path))}:
                continue
            if view.who == "absent" and view.agent is not None and self.today("agent", view):
                continue
            if view.who == "unknown agents" and self.today("browser", view):
                continue
            if window(view) in floods and kind_of(*view.target) == "login" and not self.has_assets(view):
                earlier = within(self.by_client[view.client], view.second, HOUR)
                if all(kind_of(*each.target) == "login" for each in earlier):
                    continue
            yield view


def page_views(lines, window=30):
    """The people's `Request`s, in order of time."""
    return list(Site(lines, window).people())


def top_sections(views, most=20):
    return reference.top_sections([(view.visitor, view.second, view.section) for view in views], most)


def _in_order(tied, node_of, here):
    if len(tied) > 32:
        return sorted(tied, key=node_of)
    ordered = []
    while tied:
        ready = [
            view for view in tied if view.referrer == view.path or view.referrer not in [each.path for each in tied]
        ]
        if not ready:
            ranks = [(node_of(view) == here, view.referrer != "", node_of(view)) for view in tied]
            ready = [view for view, rank in zip(tied, ranks, strict=True) if rank == min(ranks)]
        ordered += sorted(ready, key=node_of)
        tied, here = [view for view in tied if view not in ready], node_of(ordered[-1])
    return ordered


def flows(views, sections, window=30, timeout=300):
    def node_of(view):
        return view.section if view.section in sections else "(other)"

    ordered, last = [], {}
    for (visitor, second), tied in groupby(
        sorted(views, key=lambda v: (v.visitor, v.second)), lambda v: (v.visitor, v.second)
    ):
        then, here = last.get(visitor, (second, None))
        ordered += [
            (visitor, second, node_of(view))
            for view in _in_order(list(tied), node_of, second - then <= timeout and here)
        ]
        last[visitor] = second, ordered[-1][2]
    return reference.flows(ordered, sections, window, timeout, in_order=True)


def random_log(rng, start=1_700_000_000):
    """A small log whose clients are near the limits of the rules, and whose views often share a second."""
    folders, lines = ["", "news/", "shop/", "2019/", "help/"], []
    for number in range(14):
        client, second, page = f"10.0.0.{number % 11}", start + int(rng.integers(4000)), None
        gap, jitter = rng.choice([0.3, 1, 3, 8, 20, 70, 400, 2500]), rng.choice([0, 0.15, 1])
        pages, agents, style = (
            rng.choice([1, 3, 10**6]),
            rng.choice([1, 1, 9]),
            rng.choice(["none", "link", "fake", "mixed"]),
        )
        assets, missing = rng.choice([0, 0, 0.3]), rng.choice([0, 0, 0, 0.6])
        for _ in range(rng.choice([4, 9, 22, 45, 70])):
            second += gap * (1 + jitter * rng.uniform(-1, 1))
            item, agent = rng.integers(pages), f"{reference.BROWSER} Firefox/{100 + rng.integers(agents)}.0"
            sources = {
                "none": "-",
                "link": f"https://example.com{page}" if page else "-",
                "fake": "https://example.org/",
            }
            referrer = sources.get(style) or rng.choice([*sources.values(), "https://example.net/"])
            page = f"/{folders[item % 5]}" + (f"page-no-{item}" if item % 5 else "")
            status = 404 if rng.random() < missing else 200
            lines.append(reference.line(int(second), page, client, status, agent=agent, referrer=referrer))
            lines += [reference.line(int(second) + 1, "/a.css", client, agent=agent)] * int(rng.random() < assets)
    went_on, span = rng.choice([0, 0.3, 1]), rng.choice([100, 3000])
    for number in range(rng.choice([7, 12, 30])):
        client, second = f"10.0.{number % 2}.{number}", start + 1000 + int(rng.integers(span))
        lines.append(reference.line(second, "/wp-login.php", client))
        if rng.random() < went_on:
            lines.append(reference.line(second + 9, "/shop/", client, referrer="https://example.com/wp-login.php"))
    for agent in "-", "Intranet", "curl/8.0":
        lines.append(reference.line(start + int(rng.integers(-50, 200)), "/about.html", "10.0.2.1", agent=agent))
    return [*lines, reference.line(start + 300_000, "/", "10.0.3.1")]
