"""Tables to batches, against counts made with plain Python."""

import argparse
from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flowgauge.cli.options.tables import add_table_options, table_options
from flowgauge.errors import InputError
from flowgauge.io.tables.series import TableOptions, read_table
from flowgauge.io.tables.series.table import MAX_BATCH_CELLS
from flowgauge.schemas.batches import MISSING, NODES, OUTSIDE
from flowgauge.times import format_time

pytestmark = pytest.mark.filterwarnings("error")

START, PARIS = 1_704_067_200, ZoneInfo("Europe/Paris")


@pytest.fixture
def read(tmp_path):
    """Reads rows whose first cell is text, or seconds after `START`."""

    def read(header, rows, **options):
        rows = [(row[0] if isinstance(row[0], str) else format_time(START + row[0]), *row[1:]) for row in rows]
        lines = [header, *(",".join("" if cell is None else str(cell) for cell in row) for row in rows)]
        (tmp_path / "table.csv").write_text("\n".join(lines))
        return read_table(tmp_path / "table.csv", TableOptions(**options))

    return read


def seen(table):
    """Each flow's counts from its first entry on, as a model sees them. None is missing."""
    flows = {}
    for batch in table.batches():
        assert (np.diff(batch.row * NODES**2 + batch.flow) > 0).all()
        for row, observed in enumerate(batch.observed):
            here = dict(zip(batch.flow[batch.row == row].tolist(), batch.count[batch.row == row].tolist(), strict=True))
            for flow in {*flows, *here}:
                flows.setdefault(flow, []).append(here.get(flow, 0) if observed and here.get(flow) != MISSING else None)
    names = {flow: (table.names[flow // NODES], table.names[flow % NODES]) for flow in flows}
    return {names[flow][1] if table.network == "series" else names[flow]: flows[flow] for flow in flows}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("steps", [1, 3])
def test_wide_and_long_against_brute_force(read, seed, steps):
    rng = np.random.default_rng(seed)
    cells = {(t, name): int(rng.poisson(2)) for t in range(90) for name in "abc" if rng.random() > 0.1 or t in (0, 89)}
    cells = {(t, name): n for (t, name), n in cells.items() if not 40 <= t < 47 and (name != "c" or t > 20)}
    expected = {}
    for name in "abc":
        parts = [[cells.get((t + part, name)) for part in range(steps)] for t in range(0, 90, steps)]
        sums = [None if None in part else sum(part) for part in parts]
        expected[name] = sums[next(index for index, count in enumerate(sums) if count is not None) :]
    times = rng.permutation(sorted({t for t, _ in cells}))
    jitter = rng.integers(-9, 10, (90, 3)) * (seed % 2)
    wide = [(300 * t + 173 + jitter[t, 0], *(cells.get((t, name)) for name in "abc")) for t in times]
    long = [
        (300 * t + 173 + jitter[t, k], n, cells[t, n]) for t in times for k, n in enumerate("abc") if (t, n) in cells
    ]
    for header, rows in ("Time,a,b,c", wide), ("Time,page,hits", long):
        table = read(header, rows, window=None if steps == 1 else 300 * steps)
        assert seen(table) == expected and table.seconds == 300 * steps
        assert abs(table.offset - 173) <= 9 * (seed % 2)
        assert table.describe()["missing_cells"] == sum(counts.count(None) for counts in expected.values())


def test_trips_against_brute_force(read):
    rng = np.random.default_rng(0)
    trips = [(int(t), *map(int, rng.integers(1, 30, 2))) for t in rng.integers(500, 400 * 900 - 500, 4000)]
    rows = [(t, a, b, int(rng.integers(60, 900))) for t, a, b in trips]
    table = read("start,from id,to id,duration", rows, origin="FROM_ID", destination="to id", window=900)
    batches, found = list(table.batches()), Counter()
    for batch in batches:
        assert batch.observed.all() and len(batch.windows) * len(table.flows) <= MAX_BATCH_CELLS
        for start, flow, count in zip(batch.starts[batch.row], batch.flow, batch.count, strict=True):
            found[start - START, int(table.names[flow // NODES]), int(table.names[flow % NODES])] += count
    assert found == Counter((t - t % 900, a, b) for t, a, b in trips)
    assert len(batches) > 1 and batches[-1].done == 1 and np.flatnonzero(table.partial).tolist() == [0, 399]
    assert read("start,origin,destination,duration", rows[:3000]).seconds == 1800  # 15 trips each, and 7.5 in 15m.


@pytest.mark.parametrize(("count", "gap"), [(2, 0), (50, None)])
def test_absent_pairs_are_zeros_and_a_busy_table_has_gaps(read, count, gap):
    rows = [(0, "(outside)", "a", count), (0, "a", "(other)", 1), (300, "(outside)", "a", count)]
    table = read("window_start,origin,destination,count", [*rows, (900, "a", "(other)", count)])
    assert seen(table) == {("(outside)", "a"): [count, count, gap, 0], ("a", "(other)"): [1, 0, gap, count]}
    assert table.names == ["(other)", "(outside)", "a"] and table.flows[0] // NODES == OUTSIDE


def test_flows_summed_into_longer_windows(read):
    table = read("time,origin,destination,count", [(60 * t, "a", "b", t) for t in range(1, 7)], window=120)
    assert seen(table) == {("a", "b"): [5, 9, None]}


def test_a_column_of_any_name_is_the_count_only_if_trips_could_not_look_so(read):
    rows = [(300 * t, a, b, 7) for t in range(20) for a in "ab" for b in "ab"]
    assert seen(read("time,origin,destination,riders", rows))["a", "b"] == [7] * 20
    assert read("time,origin,destination,age", [*rows, rows[0]]).count.sum() == 81
    with pytest.raises(InputError, match="--count none"):
        read("time,origin,destination,age", rows[::5])


def test_single_sales_are_summed(read):
    minutes = np.random.default_rng(0).integers(0, 600, 500)
    table = read("time,sold", [(60 * minute, 2) for minute in minutes], window=3600)
    assert seen(table) == {"sold": (2 * np.bincount(minutes // 60)).tolist()}


def test_events(read):
    assert seen(read("time", [(t,) for t in (3, 3, 50, 190)], window=60)) == {"events": [3, 0, 0, 1]}
    rows = [(3, "a", 1.5), (70, "b", 2), (130, "a", 9)]
    table = read("time,page,took", rows, window=60, series=("page",), count=("none",))
    assert seen(table) == {"a": [1, 0, 1], "b": [1, 0]}


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("time,region,page,n", lambda t, k: (60 * t, "ab"[k], "x", t), ["a", "b"]),
        ("time,region,page,n", lambda t, k: (60 * t, "ab"[k], "xy"[k], t), ["a / x", "b / y"]),
        ("time,station_id,n", lambda t, k: (60 * t, 7 + k, t), ["7", "8"]),
        ("time,branch,sold", lambda t, k: (60 * t, 7 + k, t), ["7", "8"]),
        ("time,page,in,out", lambda t, k: (60 * t, "ab"[k], t, 1), ["a / in", "a / out", "b / in", "b / out"]),
        ("time,shift,page,n", lambda t, k: (60 * t, "xy"[t % 2], "ab"[k], t), ["a", "b"]),
        ("time,remark,n", lambda t, k: (120 * t + 60 * k, "xy"[k], t), ["n"]),
        ("date,hour,n", lambda t, k: ("2024-01-01", 2 * t + k, t), ["n"]),
        (",time,n", lambda t, k: (str(2 * t + k), START + 120 * t + 60 * k, t), ["n"]),
    ],
)
def test_layouts(read, header, row, names):
    assert read(header, [row(t, k) for t in range(9) for k in (0, 1)]).names[2:] == names


@pytest.mark.parametrize("days", [1, 7])
@pytest.mark.parametrize("pattern", ["%F", "%FT%T%z"])
def test_days_and_weeks_across_clock_changes(read, days, pattern):
    dates = [datetime(2024, 3, 4, tzinfo=PARIS) + timedelta(days=days * step) for step in range(300 // days)]
    table = read("day,n", [(date.strftime(pattern), n) for n, date in enumerate(dates)], timezone="Europe/Paris")
    assert seen(table) == {"n": list(range(len(dates)))}
    starts = next(table.batches()).starts.tolist()
    assert [datetime.fromtimestamp(start, PARIS).date() for start in starts] == [date.date() for date in dates]


@pytest.mark.parametrize(("first", "hours"), [((3, 30), [24, 23, 24]), ((10, 26), [24, 25, 24])])
def test_hours_across_a_clock_change(read, first, hours):
    start = datetime(2024, *first, tzinfo=PARIS).astimezone(UTC)
    clocks = [(start + timedelta(hours=hour)).astimezone(PARIS).strftime("%F %R") for hour in range(sum(hours))]
    rows = [(clock, name, 1) for name in "ab" for clock in clocks]
    assert seen(read("time,page,n", rows, timezone="Europe/Paris"))["b"] == [1] * sum(hours)
    assert seen(read("time,page,n", rows, timezone="Europe/Paris", window=86400)) == {"a": hours, "b": hours}


def test_isolated_times_cost_one_window_each(read):
    table = read("time,n", [("1970-01-01", 1), *((300 * t + 173, 2) for t in range(20)), ("2099-01-01", 3)])
    assert seen(table) == {"n": [1, *[2] * 20, 3]} and any("2 huge gap" in note for note in table.notes)


STEADY = [(60 * t, t, 1) for t in range(9)]


def test_duplicates_are_summed_with_a_window(read):
    assert seen(read("time,a,b", [*STEADY, (60, 5, 1)], window=180))["a"] == [8, 12, 21]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([*STEADY, (540, -1, 1)], {}, "row 11: '-1' in column 'a' is negative.*--count"),
        ([*STEADY, (540, 1, 2.5)], {}, "row 11: '2.5' in column 'b' is not a whole.*--count"),
        ([*STEADY, (540, "x\x1b", 1)], {}, r"'x\\x1b' in column 'a' is not a number"),
        ([*STEADY, ("soon", 1, 1)], {}, "row 11: 'soon'.* is not a time"),
        ([*STEADY, (60, 1, 1)], {}, "row 11.*repeats the time of row 3.*--window"),
        ([*STEADY, (513, 1, 1)], {}, "row 11.*usual step of 1m"),
        ([*STEADY, *((600 + 120 * t, 1, 1) for t in range(21))], {}, "row 11.*usual step of 1m"),
        (STEADY[:1], {}, "only time"),
        (STEADY, {"window": 90}, "multiple of 1m"),
        (STEADY, {"window": 3600}, "covers no window wholly"),
        (STEADY, {"window": 0}, "a window must last"),
        (STEADY, {"count": ("c",)}, "no column 'c'.*'time', 'a', 'b'"),
        (STEADY, {"origin": "a"}, "--destination"),
        ([(f"2024-{month:02}", 1, 1) for month in range(1, 9)], {"window": 30 * 86_400}, "multiple of 1mo"),
        ([(60 * t, f"{t}%", None) for t in range(9)], {}, "no column of counts"),
        ([(t, f"x{t}", "y") for t in range(2000)], {"origin": "a", "destination": "b"}, "2,001 places"),
    ],
)
def test_refusals(read, rows, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read("time,a,b", rows, **options)
    assert str(caught.value).isprintable()


@pytest.mark.slow
def test_damaged_files_give_a_table_or_a_message(tmp_path):
    rng, outcomes = np.random.default_rng(0), Counter()
    clean = "time,page,n\n" + "".join(f"{13 + t}/01/2024 10:00,{page},{t}\n" for t in range(5) for page in "ab")
    for _ in range(200):
        data = bytearray(clean.encode()[: rng.integers(1, 2 * len(clean))])
        for index in rng.integers(0, len(data), rng.integers(1, 4)):
            data[index] = rng.choice(list(b',;"\n\r\0\xe9 -.09e'))
        (tmp_path / "table").write_bytes(data)
        try:
            outcomes[list(read_table(tmp_path / "table").batches())[-1].done] += 1
        except InputError:
            outcomes["refused"] += 1
    assert set(outcomes) == {1, "refused"}


def test_options():
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    assert vars(parser.parse_args([])) == {} and "%d.%m.%Y" in parser.format_help()
    given = table_options(parser.parse_args(["--count", "a,b", "--window", "5m", "--time-format", "dmy"]))
    assert given == TableOptions(count=("a", "b"), window=300, time_format="dmy")
