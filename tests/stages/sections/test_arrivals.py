"""Arrivals, against a count made one view at a time."""

from collections import Counter

import numpy as np
import pytest

from flowgauge.schemas.batches import LineStats
from flowgauge.stages.sections.arrivals import ArrivalCounting
from flowgauge.stages.step import ShardState, advance
from tests.changing_site import HOUR, START, page_views

PLACES = np.array(["/", "/a", "/a/b", "/a/b/c", "/a/b/d", "/a/e", "/f/b", "(other)"], object)


def one_at_a_time(views):
    last, found = {}, Counter()
    for time, place, visitor in sorted(views):
        segments = place.strip("/").split("/")
        keys = [(visitor, depth, *segments[:depth]) for depth in (1, 2, 3)]
        if new := [key[1] for key in keys if time - last.get(key, 0) > HOUR]:
            found[time // 30 * 30, place, new[0]] += 1
        last |= dict.fromkeys(keys, time)
    return found


@pytest.mark.parametrize("every", [600, 12 * HOUR])
def test_a_visitor_arrives_once_at_each_folder_until_it_has_been_away_for_an_hour(every):
    random = np.random.default_rng(0)
    time, visitor, place = (
        START + random.integers(0, 72, 900) * 600,
        random.integers(0, 20, 900),
        random.choice(PLACES, 900),
    )
    views, saved, found = page_views(time, visitor, place), ShardState(), Counter()

    def steps(saved):
        for until in range(START + every, START + 12 * HOUR + 1, every):
            arrived = [views.take(visitor % 2 == half, LineStats()) for half in (0, 1)] * (saved.until is None)
            saved = yield from advance(ArrivalCounting(30, True), saved, arrived, until)
        assert saved.state.last.min() >= (START + 11 * HOUR) * 1000

    for batch in steps(saved):
        for start, index, depth, count in zip(batch.start, batch.place, batch.depth, batch.count, strict=True):
            found[start, batch.names[index], depth] += count
    assert found == one_at_a_time(zip(time, place, visitor, strict=True))
