"""What the parser passes on for the bot filter: each page view's traits, and signals from the other lines.

Both travel and are stored as rows of uint64 values, of which the dtypes here are views. So their layouts, and the
numbers of the flags and kinds, are a stored format.
"""

import math

import numpy as np

from flowgauge.arrays import Array

TRAITS = np.dtype(
    [
        ("client", "<u8"),  # The hash of the address, or with none, of the visitor.
        ("target", "<u4"),  # The hash of the path and the query.
        ("source", "<u2"),  # The hash of the Referer's host. Zero if there is no Referer.
        ("flags", "<u2"),
    ]
)
KEPT = 1
"""A flag of a view that no rule may drop."""
LOGIN_PAGE, NO_AGENT, UNKNOWN_AGENT = 2, 4, 8
CROSSING = 16
"""Its Referer has a path, whose first segment is not the page's."""
INTERNAL = 32
"""It is in a sample of the views whose Referer is another page of this site."""

LINKS = np.dtype([("page", "<u4"), ("referrer", "<u4")])
"""The hashes of a view's path, and of its Referer's, which is zero if there is none."""
ROOT = 1
"""The hash of the path /."""

SIGNAL = np.dtype([("time", "<i8"), ("client", "<u8"), ("target", "<u4"), ("kind", "<u4")])
KINDS = 7
ASSET, FAILURE, LOGIN, AFTER_LOGIN, HAS_AGENT, HAS_BROWSER, HAS_REFERRER = range(KINDS)
"""Kinds. The client loaded an asset; asked for a page that does not exist; viewed a login page; made a request whose
Referer is a login page. Some line had an agent; a browser's; some page view had a Referer with a path."""
SITE_WIDE = LOGIN
"""Signals from this kind on go to every shard."""

_MAX_SLOT_SECONDS = 30


def slot_length(window: int) -> int:
    """In milliseconds. The times of assets and of the `HAS_` signals are rounded down to it, within their window."""
    return 1000 * math.gcd(window, _MAX_SLOT_SECONDS)


def as_records(rows: Array, dtype: np.dtype[np.void]) -> Array:
    """An (n,) view of (n, words) stored rows."""
    return np.ascontiguousarray(rows).view(dtype)[:, 0]


def new_rows(count: int, dtype: np.dtype[np.void]) -> Array:
    return np.zeros((count, dtype.itemsize // 8), np.uint64)


def no_signals() -> Array:
    return new_rows(0, SIGNAL)
