"""Counting 1, and the flows of any page views, done the slow and obvious way. It shares no code with the package."""

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime
from urllib.parse import unquote, urlsplit

ASSETS = (
    "css js mjs map png jpg jpeg gif webp avif svg ico bmp xbm woff woff2 ttf otf eot mp3 mp4 mpg mpeg mov webm wav"
)
QUOTED = r'"((?:[^"\\]|\\.)*)"'
LINE = re.compile(rf'(\S+) \S+ .+? \[([^]]+)\] "(.*?)" (\d{{3}}) \S+(?: {QUOTED} {QUOTED})?\s*')
OUTSIDE = "(outside)"
BROWSER = "Mozilla/5.0 (X11; Linux x86_64)"


def line(second, path="/", client="10.0.0.1", status=200, method="GET", agent=BROWSER, referrer="-"):
    time = datetime.fromtimestamp(second, UTC).strftime("%d/%b/%Y:%H:%M:%S +0000")
    return f'{client} - - [{time}] "{method} {path} HTTP/1.1" {status} 512 "{referrer}" "{agent}"'


def page_views(lines):
    """(visitor, second, section) for each page view. Only agents with "bot" in them are bots."""
    views = []
    for text in lines:
        if not (match := LINE.fullmatch(text)):
            continue
        client, time, request, status, _, agent = match.groups()
        method, _, target = re.sub(r" HTTP/\S+$", "", request.strip()).partition(" ")
        path = urlsplit(target).path if "://" in target[:8] else re.split("[?#]", target)[0].strip()
        if method != "GET" or not (status.startswith("2") or status == "304") or "bot" in (agent or "").lower():
            continue
        if path.lower().endswith(tuple("." + extension for extension in ASSETS.split())):
            continue
        first, slash, _ = path.lstrip("/").partition("/")
        section = "/" if "." in first and not slash else "/" + unquote(first).lower()
        views.append(((client, agent), int(datetime.strptime(time, "%d/%b/%Y:%H:%M:%S %z").timestamp()), section))
    return views


def top_sections(views, most=20):
    visitors = Counter(section for _, section in {(visitor, section) for visitor, _, section in views})
    return sorted(sorted(visitors, key=lambda section: (-visitors[section], section))[:most])


def flows(views, sections, window=30, timeout=300, in_order=False):
    """{(window start, origin, destination): count}. Unless the views are `in_order`, ties go by name."""
    by_visitor, counts = defaultdict(list), Counter()
    for visitor, second, section in views:
        by_visitor[visitor].append((second, section if section in sections else "(other)"))
    for seen in by_visitor.values():
        moves, here, last = [], OUTSIDE, None
        for second, node in seen if in_order else sorted(seen):
            if here != OUTSIDE and second - last > timeout:
                moves.append((last + timeout, here, OUTSIDE))
                here = OUTSIDE
            if node != here:
                moves.append((second, here, node))
            here, last = node, second
        moves.append((last + timeout, here, OUTSIDE))
        for (second, origin, node), following in zip(moves, [*moves[1:], None], strict=True):
            counts[second // window * window, origin, node] += 1
            if node != OUTSIDE:
                for quiet in range(second // window + 1, following[0] // window):
                    counts[quiet * window, node, node] += 1
    end = max(second for _, second, _ in views)
    return {key: count for key, count in counts.items() if key[0] <= end}


def random_log(rng, lines=300, start=1_700_000_000):
    """A small log that is dense in ties, window edges and timeouts."""
    paths = ["/", "/index.html", "/a", "/A/x?y=1.css", "/b/", "/%63/z", "/d/e.f", "/e", "/a/s.PNG"]
    span, step = int(rng.choice([60, 600, 3000])), int(rng.choice([1, 10, 30]))
    return [
        line(
            start // 30 * 30 + int(rng.integers(span)) // step * step,
            rng.choice(paths),
            client=f"10.0.0.{rng.integers(6)}",
            status=rng.choice([200, 200, 200, 304, 404]),
            method=rng.choice(["GET"] * 9 + ["POST"]),
            agent=rng.choice(["Mozilla/5.0 (X11)", "Mozilla/5.0 (Windows)", "Googlebot/2.1"]),
        )
        for _ in range(lines)
    ]
