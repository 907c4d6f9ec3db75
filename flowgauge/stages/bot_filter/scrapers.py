"""Scrapers: rate limits on page views, which are the lower the less a client looks like a browser."""

from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.schemas import behaviour
from flowgauge.stages.bot_filter.activity import HOUR, Signals, Views
from flowgauge.stages.bot_filter.sliding import any_by_key, codes_of, count, count_distinct


class Limits(NamedTuple):
    """The page views in `seconds` that make a scraper, if nine in ten are of different pages.

    Attributes:
        bare: With no Referers and no assets. Eight in ten will do.
        unlinked: With few links followed.
        crossing: Counting only those whose Referer is in another first-level folder.
        no_assets: With no assets.
        any: In any case.
        repeating: Of any pages, by one visitor with no Referers and no assets.
    """

    seconds: int
    bare: int
    unlinked: int
    crossing: int
    no_assets: int
    any: int
    repeating: int


LIMITS = (
    Limits(30, 8, 12, 14, 20, 30, 20),
    Limits(120, 12, 16, 18, 40, 60, 50),
    Limits(600, 20, 30, 30, 100, 150, 150),
    Limits(HOUR, 40, 80, 80, 300, 400, 600),
)
_DIFFERENT, _BARE_DIFFERENT = 0.9, 0.8
_MAX_REFERRED, _MAX_LINKED, _CROWD_ARRIVALS = 0.1, 0.3, 0.1


class _Context(NamedTuple):
    """For each view: what holds of its address, of its Referer, and of the site."""

    no_assets: Bools
    linked: Bools
    site_refers: Bools


def _over_limits(
    views: Views, key: Array, context: _Context, is_crowd: Bools, limits: Limits, is_visitor: bool
) -> Bools:
    """An address may be an office, so only the limits for clients that follow few links apply to it."""
    time, seconds = views.time, limits.seconds
    pages, different = count(time, key, seconds), count_distinct(time, key, views.target, seconds)
    unreferred = context.no_assets & (count(time, key, seconds, views.source > 0) <= _MAX_REFERRED * pages)
    # That a client sends no Referer says little on a site whose own pages send none, or whose log leaves them out.
    bare = unreferred & context.site_refers
    unlinked = context.site_refers & (count(time, key, seconds, context.linked) <= _MAX_LINKED * pages)
    holds = bare & (pages >= limits.bare) & (different >= _BARE_DIFFERENT * pages)
    is_fast = (unlinked & (pages >= limits.unlinked)) | (unreferred & (pages >= limits.any))
    if is_visitor:
        holds |= bare & (pages >= limits.repeating)
        is_fast |= pages >= np.where(context.no_assets, limits.no_assets, limits.any)
        is_fast |= count(time, key, seconds, views.has(behaviour.CROSSING)) >= limits.crossing
    return np.asarray(holds | (is_fast & (different >= _DIFFERENT * pages) & ~is_crowd))


def scrapers(views: Views, signals: Signals, window: int) -> Ints:
    """A visitor, or an address whatever its agents, is over the `LIMITS`.

    A crowd, as behind a proxy, is held only to the limits for clients with no Referers. It has many sources, and at
    least one view in ten follows no link, or has a Referer with no path.
    """
    client, is_busy = codes_of(views.client), np.zeros(len(views.time), np.bool_)
    for limits in LIMITS:
        is_busy |= count(views.time, client, limits.seconds) >= limits.bare
    views = views.take(any_by_key(client, is_busy))  # Most addresses need no closer look.
    context = _Context(
        ~signals.loaded_assets(views), views.follow_links(views), signals.seen_today(behaviour.HAS_REFERRER, views)
    )
    found = []
    for column in views.client, views.visitor:
        key = codes_of(column)
        arrivals = count(views.time, key, HOUR, ~context.linked | (views.referrer == behaviour.ROOT))
        is_crowd = views.has_many_sources(key) & (arrivals >= _CROWD_ARRIVALS * count(views.time, key, HOUR))
        holds = np.any(
            [_over_limits(views, key, context, is_crowd, each, column is views.visitor) for each in LIMITS], axis=0
        )
        found.append(views.whole_windows(key, holds, window))
    return np.concatenate(found)
