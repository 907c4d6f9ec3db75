"""Times in every format, against the standard library's."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.dates import NO_TIME
from flowgauge.io.tables.sheets.sheet import Sheet
from flowgauge.io.tables.sheets.times import read_times
from flowgauge.times import find_zone

MOMENTS = [datetime(2023, 12, 25, tzinfo=UTC) + step * timedelta(hours=7, minutes=1) for step in range(300)]
INDIA, PARIS = timezone(timedelta(hours=5, minutes=30)), ZoneInfo("Europe/Paris")
PATTERNS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%Y-%m-%d %H:%M:%S,%f", "%Y-%m-%dT%H:%M:%S.%f000Z", "%Y%m%dT%H%M%SZ"),
    *("%Y%m%d%H%M", "%Y%m%d%H%M%S", "%G-W%V-%uT%H:%M", "%Y/%m/%d %H:%M", "%Y-%m-%d %H:%M:%S UTC", "%Y年%m月%d日 %H:%M"),
    *("%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M", "%m/%d/%y %H:%M", "%d/%m/%y %H:%M", "%d.%m.%Y %H.%M", "%d-%m-%Y %Hh%M"),
    *("%d-%b-%y %H:%M", "%B %d, %Y at %I:%M%p", "%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y"),
    *("[%d/%b/%Y:%H:%M:%S +0000]", "%A, %d %B %Y, %H:%M", "%y-%m-%d %H:%M"),
    *("%b %d, %Y @ %H:%M:%S.000", "%a %b %e %H:%M:%S UTC %Y", "%a %b %e %H:%M:%S %Y GMT", "%a %b %e %I:%M:%S %p %Y"),
]


def read(*columns, **options):
    named = {str(number): pa.array(cells) for number, cells in enumerate(columns)}
    return read_times(Sheet("t", named, np.arange(len(columns[0])) + 2), tuple(named), **options)


def millis(moments):
    return [round(moment.timestamp() * 1000) for moment in moments]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_formats(pattern):
    assert read([moment.strftime(pattern) for moment in MOMENTS]).time.tolist() == millis(MOMENTS)


@pytest.mark.parametrize(
    "write",
    [
        *(lambda moment, scale=scale: int(moment.timestamp()) * scale for scale in (1, 10**3, 10**6, 10**9)),
        lambda moment: f"{moment.timestamp():,.0f}",
        lambda moment: f"{moment.timestamp():.3f}",
        lambda moment: f"{moment.timestamp() / 86400 + 25569:.6f}".replace(".", ","),
        lambda moment: moment.astimezone(INDIA).isoformat(),
        lambda moment: moment.astimezone(PARIS).strftime("%d.%m.%Y %H:%M %Z"),
        lambda moment: moment.astimezone(INDIA).strftime("%a %b %d %Y %H:%M:%S GMT%z (India Standard Time)"),
        lambda moment: moment.astimezone(INDIA).strftime("%a %b %e %H:%M:%S %Y %z"),
        lambda moment: moment.astimezone(INDIA).strftime("%a %b %d %H:%M:%S %z %Y"),
        lambda moment: moment.astimezone(PARIS).strftime("%a %b %e %H:%M:%S %Z %Y"),
        lambda moment: moment.astimezone(INDIA).strftime("%a, %d %b %Y %H:%M:%S %z"),
        lambda moment: moment.astimezone(PARIS),
        lambda moment: moment.replace(tzinfo=None),
    ],
)
def test_numbers_offsets_and_types(write):
    assert read([write(moment) for moment in MOMENTS]).time.tolist() == millis(MOMENTS)


def test_separate_columns_and_patterns():
    dates, clocks = ([moment.strftime(part) for moment in MOMENTS] for part in ("%d/%m/%Y", "%I:%M %p"))
    assert read(dates, clocks).time.tolist() == millis(MOMENTS)
    assert read([m.strftime("%H%M %j %Y") for m in MOMENTS], time_format="%H%M %j %Y").time.tolist() == millis(MOMENTS)
    assert read(["3. März 2024", "3 mars 2024", "Mar 3rd, 2024"]).time.tolist() == millis(
        [datetime(2024, 3, 3, tzinfo=UTC)] * 3
    )


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_the_step_settles_day_and_month(pattern):
    moments = [datetime(2024, 2, 3, tzinfo=UTC) + timedelta(hours=hour) for hour in range(72)]
    assert read([moment.strftime(pattern) for moment in moments]).time.tolist() == millis(moments)


@pytest.mark.parametrize("cells", [["03/02/2024 10:00", "03/02/2024 11:00"], [f"0{d}/02/2024" for d in range(3, 9)]])
def test_ambiguous_dates(cells):
    with pytest.raises(InputError, match=r"row 2.*day/month.*--time-format"):
        read(cells)
    assert read(cells, time_format="mdy").time[0] - read(cells, time_format="dmy").time[0] == 28 * 86_400_000


@pytest.mark.parametrize(
    "cell", ["2023-02-29", "2024-01-01 25:00", "2024-01-01 7", "2024-01-01 13:00 PM", "2024-01-01 1:00 CST", None]
)
def test_impossible_times_are_not_read(cell):
    assert (read(["2024-01-01", cell]).time == NO_TIME).tolist() == [False, True]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_hour(minutes, direction):
    moments = [datetime(2024, 10, 26, 20, tzinfo=UTC) + step * timedelta(minutes=minutes) for step in range(40)]
    clocks = [moment.astimezone(PARIS).strftime("%F %R") for moment in moments[::direction]]
    assert read(clocks, zone=PARIS).time.tolist() == millis(moments[::direction])
    shuffled = read(np.random.default_rng(0).permutation(clocks).tolist(), zone=PARIS)
    assert shuffled.ambiguous.sum() == 120 // minutes


def test_the_skipped_hour_and_zones():
    times = read(["2024-03-31 02:30", "2024-03-31 03:30"], zone=find_zone("europe/paris"))
    assert times.nonexistent.tolist() == [True, False] and times.time[0] == times.time[1]
    assert find_zone("+05:30") == INDIA
    with pytest.raises(InputError, match="not a time zone"):
        find_zone("Europe")
