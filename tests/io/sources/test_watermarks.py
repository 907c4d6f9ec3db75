import time

import numpy as np
import pytest

from flowgauge.errors import InputError
from flowgauge.io.logs.parser import Parser
from flowgauge.io.sources.watermarks import WatermarkTracker
from flowgauge.schemas.batches import BEGINNING
from flowgauge.settings import Settings
from tests.reference import line

SETTINGS = Settings()
YEAR_2099 = 4_070_908_800


def late(watermarks, partition, seconds):
    lines = Parser(SETTINGS).parse_each([line(int(second)).encode() for second in seconds])
    flags = watermarks.mark_late(partition, lines, SETTINGS, in_order=True)
    return [second for second, flag in zip(seconds, flags, strict=True) if flag]


def closed(watermarks, **quiet):
    for name, seconds in quiet.items():
        watermarks.partition(name).quiet = seconds
    watermarks.advance_unbounded(SETTINGS, idle=10)
    return watermarks.closed


def test_a_window_closes_exactly_the_lateness_after_its_end():
    watermarks = WatermarkTracker()
    assert late(watermarks, "a", [*range(90), 0]) == []
    assert closed(watermarks) == 0
    assert late(watermarks, "a", [90, 29, 30]) == [29]
    assert closed(watermarks) == 30


@pytest.mark.parametrize("seed", range(5))
def test_lateness_follows_the_partitions_own_order_whatever_the_batches(seed):
    rng = np.random.default_rng(seed)
    delays = rng.integers(0, 40, 1000) + rng.exponential(60, 1000).astype(int) * (np.arange(1000) % 5 == 0)
    seconds = [*range(400, 500), *(np.arange(500, 1500) - delays).tolist()]
    by_hand = [t for i, t in enumerate(seconds) if i and t // 30 * 30 + 30 + 60 <= max(seconds[:i])]
    watermarks, pieces = WatermarkTracker(), np.split(seconds, np.sort(rng.integers(0, 1000, 40)))
    assert (
        late(WatermarkTracker(), "a", seconds)
        == [t for piece in pieces for t in late(watermarks, "a", piece)]
        == by_hand
        != []
    )


@pytest.mark.parametrize("strays", [[1000], [90_000] * 4, [90_000] * 50, [YEAR_2099] * 50])
@pytest.mark.parametrize("before", [0, 200])
def test_lines_from_the_future_move_nothing(strays, before):
    watermarks = WatermarkTracker()
    assert late(watermarks, "a", [*range(before), *strays]) == []
    assert closed(watermarks) <= 120
    assert late(watermarks, "a", range(before, 300)) == []
    assert closed(watermarks) == 210


def test_a_line_from_the_future_is_not_believed_when_all_goes_quiet():
    watermarks = WatermarkTracker()
    late(watermarks, "a", [*range(200), 3600])
    assert closed(watermarks, a=10) == 120


def test_a_real_leap_is_believed_once_lines_agree():
    watermarks = WatermarkTracker()
    late(watermarks, "a", [*range(100), *range(9000, 9060)])
    assert closed(watermarks) == 30
    late(watermarks, "a", range(9060, 9065))
    assert closed(watermarks) == 9000


def test_a_slow_partition_is_waited_for_and_an_idle_one_is_not():
    watermarks = WatermarkTracker()
    late(watermarks, "fast", range(1000))
    late(watermarks, "slow", range(100))
    assert closed(watermarks, empty=9) == BEGINNING
    assert closed(watermarks, empty=10, slow=5) == 30
    assert late(watermarks, "slow", range(100, 200)) == []
    assert closed(watermarks, slow=10) == 930
    assert late(watermarks, "empty", [929, 930]) == [929]


def test_when_traffic_stops_time_runs_on_from_the_newest_event_but_not_for_ever():
    watermarks = WatermarkTracker()
    late(watermarks, "a", [5, 10, 40, 140])
    assert closed(watermarks, a=10) == 90
    assert closed(watermarks, a=100) == 180
    assert 3600 + 140 < closed(watermarks, a=1e6) < 4000
    lately = int(time.time()) - 10
    late(watermarks, "a", [lately])
    assert closed(watermarks, a=10) == (lately - 50) // 30 * 30


def in_turns(rng, skews, flush, length=1800):
    """Each server's two lines a second, sent every `flush` seconds, with its clock's error."""
    sent = [
        (at + rng.random(), [second + skew for second in range(at - flush, at) for _ in range(2)])
        for skew in skews
        for at in range(10_000 + flush, 10_000 + length, flush)
    ]
    return [second for _, batch in sorted(sent) for second in batch]


@pytest.mark.parametrize("flush", [1, 10])
@pytest.mark.parametrize("skew", [40, 58, 65, 90, 300, 3600, 86_400])
def test_a_server_whose_clock_is_fast_makes_nothing_late(skew, flush):
    watermarks, seconds = WatermarkTracker(), in_turns(np.random.default_rng(skew), [0, 0, 0, skew], flush)
    for piece in np.array_split(seconds, 200):
        assert late(watermarks, "a", piece) == []
        closed(watermarks)
    assert 11_680 <= watermarks.closed <= 11_800


def test_a_server_whose_clock_goes_slow_is_waited_for():
    rng, watermarks = np.random.default_rng(0), WatermarkTracker()
    late(watermarks, "a", range(9000, 10_000))
    lost = late(watermarks, "a", in_turns(rng, [0, 0, 0, -300], 5))
    assert 0 < len(lost) <= 2 * 300
    assert max(lost) < 10_000


@pytest.mark.parametrize("before", [0, 1000])
def test_a_server_that_is_days_behind_holds_nothing_back(before):
    rng, watermarks = np.random.default_rng(0), WatermarkTracker()
    late(watermarks, "a", range(210_000 - before, 210_000))
    lost = late(watermarks, "a", in_turns(rng, [0, 200_000, 200_000, 200_000], 2))
    assert max(lost) < 12_000
    assert closed(watermarks) >= 211_680


def test_the_watermark_never_passes_the_wall_clock():
    watermarks, now = WatermarkTracker(), int(time.time())
    assert late(watermarks, "a", range(now - 200, now + 9000)) == []
    assert now - 90 <= closed(watermarks) <= closed(watermarks, a=5000) <= time.time() - 60


def test_closed_windows_in_the_future_are_refused_once_they_would_lose_a_line():
    now = int(time.time())
    watermarks = WatermarkTracker(closed=now + 80_000)
    assert late(watermarks, "a", [now + 80_100]) == []
    with pytest.raises(InputError, match=r"ahead of the present.*--rewind"):
        late(watermarks, "a", [now])


@pytest.mark.parametrize("seed", range(3))
def test_sparse_lines_in_order_are_followed_at_once(seed):
    watermarks = WatermarkTracker()
    late(watermarks, "a", range(100))
    for second in (99 + np.random.default_rng(seed).integers(1, 60, 200).cumsum()).tolist():
        late(watermarks, "a", [second])
        assert closed(watermarks) == (second - 60) // 30 * 30


@pytest.mark.parametrize("gap", [5, 15])
def test_a_fast_clock_makes_nothing_late_on_a_quiet_site(gap):
    rng = np.random.default_rng(0)
    pages = np.cumsum(rng.exponential(gap, 3000)) + 300 * (rng.random(3000) < 0.25)
    assert late(WatermarkTracker(), "a", np.repeat(pages.astype(int), 4).tolist()) == []
