"""A site whose sections have the traffic that a test asks for, as page views or as lines."""

import numpy as np

from flowgauge.schemas.batches import LineStats, PageViews
from tests.reference import line

START = 1_772_409_600  # A Monday's midnight.
HOUR, DAY = 3600, 86_400
BASE = {"/": 8, "/world": 6, "/sport": 4, "/shop": 3}


def during(first, end, rate, ramp=1):
    return lambda time: rate * np.clip((time - first) / ramp, 0, 1) * (time < end)


def visits(rates, seconds, tail=2.0, seed=0, pages=3):
    """Each page view's second, visitor and path, in order of time.

    `rates` has the visits a minute that begin in each section: a number, or a function of the seconds since `START`.
    `tail` is the same for 200 small sections together. A visit stays in its section, or goes on to another by its rate.
    """
    random, minutes = np.random.default_rng(seed), np.arange(0, seconds, 60)
    names = np.array([*rates, *(f"/small{n}" for n in range(200))], object)
    levels = [
        np.broadcast_to(rate(minutes) if callable(rate) else rate, len(minutes)) for rate in (*rates.values(), tail)
    ]
    shares = np.cumsum(levels, axis=0)
    minute = np.repeat(np.arange(len(minutes)), random.poisson(shares[-1]))
    time, visitor = minutes[minute] + random.integers(0, 60, len(minute)), np.arange(len(minute))
    place, parts = np.zeros(len(minute), np.int64), []
    while len(time):
        drawn = (random.random(len(time)) * shares[-1, minute] > shares[:, minute]).sum(axis=0)
        drawn += (drawn == len(rates)) * random.integers(0, 200, len(time))
        place = np.where(random.random(len(time)) < (0.5 if parts else 1), drawn, place)
        parts.append((time, visitor, place))
        stays = random.random(len(time)) < 1 - 1 / pages
        time, visitor, place, minute = (column[stays] for column in (time, visitor, place, minute))
        time = time + random.integers(5, 90, len(time))
    time, visitor, place = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(time, kind="stable")[: (time < seconds).sum()]
    return START + time[order], visitor[order], names[place[order]]


def page_views(time, visitor, path):
    numbers = {}
    place = np.array([numbers.setdefault(name, len(numbers)) for name in path], np.int32)
    second, lines = np.unique(time, return_counts=True)
    visitor = (visitor.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return PageViews(list(numbers), time * 1000, visitor, place, LineStats(second=second, lines=lines))


def log_lines(time, visitor, path):
    return [
        line(second, f"{name.rstrip('/')}/", f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}")
        for second, n, name in zip(time.tolist(), visitor.tolist(), path, strict=True)
    ]
