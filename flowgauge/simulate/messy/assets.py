"""The static assets that a page pulls in."""

from collections.abc import Iterator
from random import Random

from flowgauge.simulate.catalogue import STATIC
from flowgauge.simulate.messy.requests import Request

_NEXT = (
    "/_next/static/chunks/webpack-5c1e07a9.js",
    "/_next/static/chunks/main-b82f64d3.js",
    "/_next/static/css/7e90a1c4.css",
    "/_next/static/media/text-41d7.woff2",
)
_WORDPRESS = (
    "/wp-includes/js/jquery/jquery.min.js?ver=3.7.1",
    "/wp-content/themes/gazette/style.css?ver=6.8",
    "/wp-includes/css/dist/block-library/style.min.css?ver=6.8",
    *STATIC,
)


def assets_of(
    view: Request, referrer: str, count: int, last: int, parts: tuple[str, ...], rng: Random
) -> Iterator[Request]:
    """`count` assets within two seconds of a view and no later than `last`: shared files and pictures in turn."""
    wordpress, draw = "wordpress" in parts, rng.random
    shared = _NEXT if view.section in ("/shop", "/recipes") else _WORDPRESS if wordpress else STATIC
    folder = "/wp-content/uploads/2025/11" if wordpress else "/img"
    label = "asset" if view.label == "page_view" else view.label
    first = int(draw() * 2000)
    for n in range(first, first + count):
        target = shared[n // 2 % len(shared)] if n % 2 else f"{folder}/{1000 + n}.jpg"
        time, status = min(view.time + int(draw() * 2.5), last), 304 if draw() < 0.15 else 200
        yield Request(time, view.client, label, target, referrer, status)
