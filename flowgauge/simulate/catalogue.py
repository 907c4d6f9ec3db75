"""Everything that can be requested, as numbered pieces of log line. It is the same for every seed.

A page's number is also that of its 200 request in `requests()` and of its address in `referrers()`.
"""

from functools import cache
from itertools import product

import numpy as np

from flowgauge.arrays import Array, Ints
from flowgauge.simulate.site import HOME, SECTIONS

_SUBJECTS = ("city", "court", "talks", "vote", "storm", "bank", "team", "study", "film", "rail", "tax", "port", "art")
_VERBS = ("wins", "ends", "opens", "stalls", "grows", "slows", "turns", "rises", "falls", "waits", "leads")
_QUERIES = ("?utm_source=mail", "?ref=rss", "?page=2", "?share=1&via=app")
SOURCES = (
    "https://search.example.org/",
    "https://social.example.net/",
    "https://www.example.org/search?q=news",
    "https://mail.example.net/",
    "https://reader.example.org/top",
    "https://forum.example.net/t/4821",
)
STATIC = (
    "/js/app.js",
    "/css/site.css",
    "/js/vendor.js",
    "/img/logo.svg",
    "/fonts/text.woff2",
    "/favicon.ico",
    "/css/print.css?v=7",
    "/js/player.js?v=12",
    "/img/icons.png",
)
_ROBOT_FILES = ("/robots.txt", "/sitemap.xml", "/feed.xml")

PER_SECTION, _PICTURES, _PER_NON_PAGE = 300, 2000, 50
_PAGES = PER_SECTION * len(SECTIONS)
DIRECT = _PAGES
"""The number of the empty referrer."""

# `requests()` holds pages and assets answered 200, the same answered 304, non-page requests and robots' files.
_CACHEABLE = _PAGES + len(STATIC) + _PICTURES
_NON_PAGE_SHARES = (0.3, 0.1, 0.25, 0.3, 0.05)  # POST, HEAD, 301, 404, 500
_FIRST_NON_PAGE = 2 * _CACHEABLE
_FIRST_ROBOT_FILE = _FIRST_NON_PAGE + _PER_NON_PAGE * len(_NON_PAGE_SHARES)


def draw_zipf(size: int, count: int, rng: np.random.Generator) -> Ints:
    """Draw ranks from 0 with P(k) = log((k + 2) / (k + 1)) / log(size + 1), close to a Zipf distribution."""
    return np.minimum(((size + 1.0) ** rng.random(count)).astype(np.int64), size) - 1


def draw_pages(sections: Ints, rng: np.random.Generator) -> Ints:
    """A page in each section."""
    return sections * PER_SECTION + draw_zipf(PER_SECTION, len(sections), rng)


def draw_sources(count: int, rng: np.random.Generator) -> Ints:
    """Referrers on other sites."""
    return DIRECT + 1 + draw_zipf(len(SOURCES), count, rng)


def revalidated(requests: Array, share: float, rng: np.random.Generator) -> Ints:
    """Requests for pages or assets, with a share of them now answered 304."""
    return np.where(rng.random(len(requests)) < share, requests + _CACHEABLE, requests)


def draw_secondary_requests(count: int, rng: np.random.Generator) -> Ints:
    """Requests that come with a page view and are not one: assets, and a few posts, redirects and errors."""
    uniform = rng.random(count)
    requests = _PAGES + len(STATIC) + draw_zipf(_PICTURES, count, rng)
    static = np.flatnonzero(uniform < 0.5)
    requests[static] = _PAGES + draw_zipf(len(STATIC), len(static), rng)
    requests = revalidated(requests, 0.15, rng)
    non_pages = np.flatnonzero(uniform > 0.95)
    category = rng.choice(len(_NON_PAGE_SHARES), len(non_pages), p=_NON_PAGE_SHARES)
    requests[non_pages] = _FIRST_NON_PAGE + category * _PER_NON_PAGE + rng.integers(0, _PER_NON_PAGE, len(non_pages))
    return requests


def draw_crawls(count: int, rng: np.random.Generator) -> Ints:
    """Requests by bots, which fetch obscure pages as often as popular ones."""
    pages = revalidated(rng.integers(0, _PAGES, count), 0.1, rng)
    return np.where(rng.random(count) < 0.05, _FIRST_ROBOT_FILE + rng.integers(0, len(_ROBOT_FILES), count), pages)


@cache
def page_paths() -> list[str]:
    slugs = [f"{subject}-{verb}" for subject, verb in product(_SUBJECTS, _VERBS)]
    paths = []
    for page in range(_PAGES):
        section, rank = divmod(page, PER_SECTION)
        query = _QUERIES[rank // 7 % len(_QUERIES)] if rank % 7 == 6 else ""
        if section == HOME:
            paths.append(f"/{query}")
        elif rank == 0:
            paths.append(f"{SECTIONS[section]}/")
        else:
            paths.append(f"{SECTIONS[section]}/{slugs[page * 37 % len(slugs)]}-{1000 + page}{query}")
    return paths


@cache
def requests() -> list[str]:
    """The request, status and size fields, each with a space after it."""
    pictures = [f"/img/{1000 + n}.{('jpg', 'webp', 'jpg', 'avif')[n % 4]}" for n in range(_PICTURES)]
    cacheable = [*page_paths(), *STATIC, *pictures]
    articles = page_paths()[PER_SECTION + 1 :: PER_SECTION // 3][:_PER_NON_PAGE]
    rows = [
        *(("GET", path, 200, 4000 + n * 7919 % 80_000) for n, path in enumerate(cacheable)),
        *(("GET", path, 304, 0) for path in cacheable),
        *(("POST", f"/api/comments/{1000 + n}", 201, 64 + n) for n in range(_PER_NON_PAGE)),
        *(("HEAD", path, 200, 0) for path in articles),
        *(("GET", f"/news{path}", 301, 162) for path in articles),
        *(("GET", f"{SECTIONS[1 + n % 8]}/story-{n}", 404, 1530) for n in range(_PER_NON_PAGE)),
        *(("GET", path, 500, 579) for path in articles),
        *(("GET", path, 200, 310 * len(path)) for path in _ROBOT_FILES),
    ]
    return [f'"{method} {path} HTTP/1.1" {status} {size} ' for method, path, status, size in rows]


@cache
def referrers() -> list[str]:
    """The referrer field, with a space after it."""
    return [f'"{url}" ' for url in (*(f"https://example.com{path}" for path in page_paths()), "-", *SOURCES)]
