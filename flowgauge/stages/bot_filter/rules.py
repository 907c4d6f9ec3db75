"""The rules of behaviour. Each is a threshold on counts over the time up to a page view.

A rule gives the indices of the views to drop. When it holds at one view, it drops all that the same visitor or address
made in that window, since a window is counted only once it has ended. So a fast machine is gone from its first view.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.schemas import behaviour
from flowgauge.stages.bot_filter.activity import HOUR, Signals, Views
from flowgauge.stages.bot_filter.sliding import any_by_key, codes_of, count, count_distinct, count_others


class Limits(NamedTuple):
    """The page views in `seconds` that make a scraper.

    Attributes:
        bare: If they are of different pages, and it has sent no Referer and loaded no asset.
        no_assets: If they are of different pages, and it has loaded no asset.
        any: If they are of different pages.
        bare_repeating: If they are of any pages, and one visitor has sent no Referer and loaded no asset.
    """

    seconds: int
    bare: int
    no_assets: int
    any: int
    bare_repeating: int


LIMITS = (
    Limits(30, 8, 16, 30, 20),
    Limits(120, 12, 30, 60, 50),
    Limits(600, 20, 60, 150, 150),
    Limits(HOUR, 40, 150, 400, 600),
)
_DIFFERENT, _BARE_DIFFERENT, _MAX_REFERRED = 0.9, 0.8, 0.1
_CROWD_SOURCES = 3  # Referers from this many sites are a sign of many people behind one address.

_STEADY_VIEWS, _MIN_GAP, _GAP_SLACK, _GAP_SHARE = 5, 5000, 2000, 0.2  # Gaps are in milliseconds.
_BARE_REPEATS, _REPEATS, _REPEAT_SHARE = 10, 30, 0.9
_FAILURES = ((120, 6), (HOUR, 15))  # Seconds, and the different missing pages in them.
_LOGIN_SPANS, _LOGIN_CLIENTS, _LOGIN_RATIO = (120, HOUR), 8, 3

Rule = Callable[[Views, Signals, int], Ints]
"""Its last argument is the window's length in milliseconds."""


def _whole_windows(views: Views, key: Array, holds: Bools, window: int) -> Ints:
    if not holds.any():
        return views.index[:0]
    return views.index[any_by_key(codes_of(key, views.time // window), holds)]


def _busy(views: Views, key: Array, seconds: int, least: int) -> Views:
    """The views of the keys that ever have `least` in `seconds`. Most have not, and need no closer look."""
    codes = codes_of(key)
    return views.take(any_by_key(codes, count(views.time, codes, seconds) >= least))


def _is_crowd(views: Views, key: Array, seconds: int) -> Bools:
    return count_distinct(views.time, key, views.source, seconds, views.source > 0) >= _CROWD_SOURCES


def no_agent(views: Views, signals: Signals, window: int) -> Ints:
    """The agent is blank, on a site that has logged agents in the past day."""
    views = views.take(views.has(behaviour.NO_AGENT))
    return views.index[signals.seen_today(behaviour.HAS_AGENT, views)]


def _over_limits(views: Views, signals: Signals, limits: Limits, by_visitor: bool) -> Bools:
    key = codes_of(views.visitor if by_visitor else views.client)
    pages, different = (
        count(views.time, key, limits.seconds),
        count_distinct(views.time, key, views.target, limits.seconds),
    )
    no_assets = ~signals.loaded_assets(views)
    unreferred = no_assets & (count(views.time, key, limits.seconds, views.source > 0) <= _MAX_REFERRED * pages)
    # No Referer says little on a site whose own pages send none, or whose log leaves them out.
    bare = unreferred & signals.seen_today(behaviour.HAS_REFERRER, views)
    holds = bare & (pages >= limits.bare) & (different >= _BARE_DIFFERENT * pages)
    is_novel = different >= _DIFFERENT * pages
    if by_visitor:
        holds |= bare & (pages >= limits.bare_repeating)
        is_fast = pages >= np.where(no_assets, limits.no_assets, limits.any)
        return np.asarray(holds | (is_fast & is_novel & ~_is_crowd(views, key, limits.seconds)))
    return np.asarray(holds | (unreferred & is_novel & (pages >= limits.any)))


def scrapers(views: Views, signals: Signals, window: int) -> Ints:
    """A visitor over the `LIMITS`. Or an address, whatever its agents, if it sends no Referers and loads no assets."""
    found = []
    for limits in LIMITS:
        busy = _busy(views, views.client, limits.seconds, limits.bare)
        found.append(_whole_windows(busy, busy.client, _over_limits(busy, signals, limits, False), window))
        found.append(_whole_windows(busy, busy.visitor, _over_limits(busy, signals, limits, True), window))
    return np.concatenate(found)


def _is_steady(time: Ints, key: Array) -> Bools:
    """Whether each row ends five with its key in an hour, whose gaps are 5 s or more and agree to 2 s or 20%."""
    order, steady, gaps = np.argsort(key, kind="stable"), np.zeros(len(time), np.bool_), _STEADY_VIEWS - 1
    if len(order) > gaps:
        time, key = time[order], key[order]
        steps = np.lib.stride_tricks.sliding_window_view(np.diff(time), gaps)
        least, spread = steps.min(axis=1), np.ptp(steps, axis=1)
        in_hour = (key[gaps:] == key[:-gaps]) & (time[gaps:] - time[:-gaps] <= HOUR * 1000)
        steady[order[gaps:]] = in_hour & (least >= _MIN_GAP) & (spread <= np.maximum(_GAP_SLACK, _GAP_SHARE * least))
    return steady


def monitors(views: Views, signals: Signals, window: int) -> Ints:
    """A visitor repeats one page: at steady gaps, with no Referer and no assets; or as 90% of its views in an hour.

    For the latter it takes 10 views with no Referer and no assets, or else 30. Only that page's views are dropped.
    """
    views = views.take(_has_repeats(views))
    no_assets, unreferred = ~signals.loaded_assets(views), (views.referrer == 0) | (views.referrer == views.page)
    visitor, page, target = codes_of(views.visitor), *(codes_of(views.visitor, c) for c in (views.page, views.target))
    holds = np.zeros(len(page), np.bool_)
    holds[unreferred] = _is_steady(views.time[unreferred], page[unreferred])
    holds &= no_assets
    repeats, bare_repeats = count(views.time, target, HOUR), count(views.time, target, HOUR, unreferred)
    is_many = (repeats >= _REPEATS) | (no_assets & (bare_repeats >= _BARE_REPEATS))
    holds |= is_many & (repeats >= _REPEAT_SHARE * count(views.time, visitor, HOUR)) & ~_is_crowd(views, visitor, HOUR)
    return _whole_windows(views, page, holds, window)


def _has_repeats(views: Views) -> Bools:
    page = codes_of(views.visitor, views.page)
    return any_by_key(codes_of(views.visitor), np.bincount(page)[page] >= _STEADY_VIEWS)


def scanners(views: Views, signals: Signals, window: int) -> Ints:
    """An address has asked for 6 different missing pages in 2 minutes or 15 in an hour, and for fewer that exist.

    It is tested at the failures too, so that it covers the views before them in their window.
    """
    failures, found = signals[behaviour.FAILURE], [views.index[:0]]
    codes = codes_of(failures["client"])
    failures = failures[np.bincount(codes)[codes] >= _FAILURES[0][1]]
    views = views.take(np.isin(views.client, failures["client"]))
    time, client = np.concatenate([views.time, failures["time"]]), np.concatenate([views.client, failures["client"]])
    for seconds, least in _FAILURES:
        missing = count_others(time, client, failures["time"], failures["client"], seconds, failures["target"])
        holds = (missing >= least) & (missing > count_others(time, client, views.time, views.client, seconds))
        found.append(views.index[any_by_key(codes_of(client, time // window), holds)[: len(views.time)]])
    return np.concatenate(found)


def login_floods(views: Views, signals: Signals, window: int) -> Ints:
    """In 2 minutes or an hour, 8 addresses view a login page, and over 3 times as many as go on from one.

    It drops that window's views of login pages, by addresses with no asset and no other page view in the past hour.
    """
    logins, flooded = signals[behaviour.LOGIN], []
    for seconds in _LOGIN_SPANS:
        viewed, went_on = (
            count_others(logins["time"], logins["kind"] * 0, each["time"], each["kind"] * 0, seconds, each["client"])
            for each in (logins, signals[behaviour.AFTER_LOGIN])
        )
        flooded.append(logins["time"][(viewed >= _LOGIN_CLIENTS) & (viewed > _LOGIN_RATIO * went_on)] // window)
    is_login = views.has(behaviour.LOGIN_PAGE)
    rows = np.flatnonzero(is_login)
    is_suspect = np.zeros(len(is_login), np.bool_)
    is_suspect[rows] = np.isin(views.time[rows] // window, np.concatenate(flooded))
    if not is_suspect.any():
        return views.index[:0]
    suspects = views.take(is_suspect)
    others = count_others(suspects.time, suspects.client, views.time[~is_login], views.client[~is_login], HOUR)
    return np.asarray(suspects.index[(others == 0) & ~signals.loaded_assets(suspects)])


RULES: dict[str, Rule] = {
    "no user agent": no_agent,
    "scanning for missing pages": scanners,
    "many addresses on a login page": login_floods,
    "repeating one page": monitors,
    "too many pages too fast": scrapers,
}
"""By the cause that users are shown. A view has the cause of the first rule that drops it."""
