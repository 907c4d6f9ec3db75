"""Exports are read with default settings, or refused with the flag that settles them."""

import json
from datetime import date, datetime, timedelta
from pathlib import Path

import pytest

from flowgauge.errors import InputError
from flowgauge.io.tables.series import TableOptions, read_table
from flowgauge.times import MONTH
from tests.io.tables.series.exports import (
    CONSOLE,
    DAILY,
    DAYS,
    GA4_RANGE,
    MONTHLY,
    MONTHS,
    QUERIES,
    ROWS,
    A,
    B,
    counts,
    epoch,
    joined,
    lines,
    starts,
    workbook,
    zipped,
)

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).with_name("cases")
NEW_YEAR = epoch(date(2025, 1, 1))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", TableOptions(**options))

    return read


def noted(table, words):
    return any(words in note for note in table.notes)


@pytest.mark.parametrize(
    ("name", "options", "first", "seconds", "windows", "note"),
    [
        ("monthly-prophet", {}, {"y": 1277}, MONTH, 48, "48 window(s) of 1mo"),
        ("search-console", {}, {"Clicks": 104, "Impressions": 3991}, 86_400, 60, "Left out 'CTR', 'Position'"),
        ("ga4-explore-grand-total", {}, {"Views": 1187}, 86_400, 60, "totals in row(s) 8"),
        ("ga4-nth-day", {}, {"Active users": 1220}, 86_400, 60, "start date, 2025-01-01"),
        ("grafana-increase-fraction", {"round": True}, {"requests": 105}, 60, 90, "Rounded"),
        ("year-month-day-columns", {}, {"views": 1041}, 86_400, 60, "'year', 'month', 'day'"),
        ("year-month-day-columns", {"time": "year,month,day"}, {"views": 1041}, 86_400, 60, "'year', 'month', 'day'"),
        ("dates-across-columns", {}, {"Home": 1233, "News": 1201}, 86_400, 60, "head of 60 columns"),
        ("cumulative", {}, {"requests_total": 5014}, 60, 90, "give --cumulative"),
        ("cumulative", {"cumulative": True}, {"requests_total": None}, 60, 90, "0 counter reset(s)"),
    ],
)
def test_cases(name, options, first, seconds, windows, note):
    table = read_table(CASES / f"series-{name}.csv", TableOptions(**options))
    assert {series: each[0] for series, each in counts(table).items()} == first
    assert (table.seconds, len(table.windows)) == (seconds, windows) and table.observed[1:].all()
    assert starts(table)[0] == (epoch(MONTHS[0]) if seconds == MONTH else NEW_YEAR)
    assert noted(table, note)


@pytest.mark.parametrize("name", DAILY)
def test_daily_exports(read, name):
    content, expected = DAILY[name]
    table = read(content)
    assert counts(table) == expected and starts(table) == list(map(epoch, DAYS))
    assert noted(table, "Left out") or not name.startswith("measures")
    assert noted(table, "Skipped") or not name.startswith("totals")
    assert not noted(table, "--cumulative")


@pytest.mark.parametrize("name", MONTHLY)
def test_monthly_exports(read, name):
    content, expected = MONTHLY[name]
    table = read(content)
    assert counts(table) == expected and starts(table) == list(map(epoch, MONTHS))


@pytest.mark.parametrize(
    ("cells", "first", "months"),
    [
        (["2023-Q4", "2024-Q1", "2024-Q2"], (2023, 10), 3),
        (["Q4 2023", "Q1 2024", "Q2 2024"], (2023, 10), 3),
        (["2023-12-31", "2024-03-31", "2024-06-30"], (2023, 10), 3),
        (["2023-11-01", "2024-02-01", "2024-05-01"], (2023, 11), 3),
        (["2021", "2022", "2023"], (2021, 1), 12),
        (["2021-12-31", "2022-12-31", "2023-12-31"], (2021, 1), 12),
        (["1969-11", "1969-12", "1970-01"], (1969, 11), 1),
    ],
)
def test_quarters_and_years(read, cells, first, months):
    table = read(lines("period,n", (f"{cell},5" for cell in cells)))
    expected = [divmod(first[0] * 12 + first[1] - 1 + step * months, 12) for step in range(3)]
    assert starts(table) == [epoch(date(year, month + 1, 1)) for year, month in expected]
    assert table.seconds == months * MONTH


def test_years_across(read):
    table = read("Source,A census\n\nCountry,2019,2020,2021\nPeru,5,6,7\nChad,1,2,4\n")
    assert counts(table) == {"Peru": [5, 6, 7], "Chad": [1, 2, 4]} and starts(table)[0] == epoch(date(2019, 1, 1))


@pytest.mark.parametrize("days", [28, 30, 91])
def test_a_fixed_step_near_a_month_stays_fixed(read, days):
    assert read(lines("day,n", (f"{DAYS[9] + timedelta(days * n)},5" for n in range(4)))).seconds == days * 86_400


def test_a_month_with_no_row_is_missing(read):
    assert counts(read("month,n\n2024-01,1\n2024-02,2\n2024-04,4\n")) == {"n": [1, 2, None, 4]}


@pytest.mark.parametrize("zone", [None, "Europe/Paris", "America/New_York"])
def test_days_and_hours_summed_into_months(read, zone):
    days = lines("day,n", (f"{date(2024, 1, 20) + timedelta(n)},1" for n in range(110)))
    table = read(days, window=MONTH, timezone=zone)
    assert counts(table) == {"n": [None, 29, 31, 30, None]} and starts(table)[2] == epoch(date(2024, 3, 1))
    hours = lines("time,n", (f"{datetime(2024, 1, 20) + timedelta(hours=n)}Z,1" for n in range(24 * 110)))
    assert counts(read(hours, window=MONTH, timezone=zone))["n"][1:3] == [29 * 24, 31 * 24 - bool(zone)]


def test_months_summed_into_quarters(read):
    table = read(MONTHLY["%Y-%m"][0], window=3 * MONTH)
    assert counts(table)["a"] == [*(sum(A[n : n + 3]) for n in range(0, 39, 3)), None]


@pytest.mark.parametrize(
    ("header", "pattern", "time"),
    [
        ("year,month,day,hour,minute", "%Y,%m,%d,%H,%M", None),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M", None),
        ("date,hour,minute", "%F,%H,%M", None),
        ("p,q,r,s,t", "%Y,%m,%d,%H,%M", "p,q,r,s,t"),
        ("minute,hour,day,month,year", "%M,%H,%d,%m,%Y", "minute,hour,day,month,year"),
    ],
)
def test_times_of_day_in_parts(read, header, pattern, time):
    times = [datetime(2025, 1, 1) + n * timedelta(minutes=45) for n in range(40)]
    table = read(lines(f"{header},a", (f"{t.strftime(pattern)},{a}" for t, a in zip(times, A, strict=True))), time=time)
    assert counts(table) == {"a": A} and starts(table) == [NEW_YEAR + 2700 * n for n in range(40)]


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("year,week", "{0:%G,%V}"),
        ("Year week", "{0:%G%V}"),
        ("Week", "{0} - {1}"),
        ("Date", '"{0},{1}"'),
        ("Week", "{0:%d %b %Y} to {1:%d %b %Y}"),
    ],
)
def test_weeks(read, header, pattern):
    mondays = [date(2020, 12, 21) + timedelta(7 * n) for n in range(4)]
    table = read(lines(f"{header},n", (pattern.format(day, day + timedelta(6)) + ",5" for day in mondays)))
    assert starts(table) == list(map(epoch, mondays)) and noted(table, "ISO") == ("%V" in pattern)


def test_a_short_table_above_stays_a_preamble(read):
    content = "Period,Start,Visits\nThis,2025-01-01,400\nLast,2024-12-01,300\n\n" + DATED
    assert counts(read(content)) == {"a": A, "b": B}


def test_counts_like_years_are_no_header(read):
    table = read(lines(f"{NEW_YEAR + 1 + 60 * n},2001,2002,{2003 + n}" for n in range(9)))
    assert [each[0] for each in counts(table).values()] == [2001, 2002, 2003]


def minutes(header, *columns):
    rows = enumerate(zip(*columns, strict=True))
    return lines(f"time,{header}", (joined(NEW_YEAR + 60 * n, *row) for n, row in rows))


def test_counters_with_resets_and_gaps(read):
    table = read(minutes("a,b", [10, 14, 19, 3, 3, "", 9, 11], [5, 1, 6, 2, 7, 1, 8, 2]), cumulative=True)
    assert counts(table) == {"a": [None, 4, 5, 3, 0, None, None, 2], "b": [5, 1, 6, 2, 7, 1, 8, 2]}
    assert noted(table, "1 counter reset") and noted(table, "no differences of 'b'")


def test_counters_of_a_long_table_in_any_order(read):
    rows = [f"{d},{name},{sum(each[: n + 1])}" for n, d in enumerate(DAYS) for name, each in (("a", A), ("b", B))]
    content = lines("day,page,n", rows[::-1])
    assert noted(read(content), "'a', 'b' hardly ever fall")
    assert counts(read(content, cumulative=True)) == {"a": [None, *A[1:]], "b": [None, *B[1:]]}


def test_a_counter_that_resets_daily_is_noted_and_a_daily_cycle_is_not(read):
    assert noted(read(minutes("a", [10 * (n % 24) for n in range(100)])), "--cumulative")
    assert not noted(read(minutes("a", [10 * abs(n % 24 - 20) + 90 for n in range(100)])), "--cumulative")


def test_rounding(read):
    content = minutes("a,errors,error rate", [1.25, 2.75, 3.5], [0, 0, 0], [0.1, 0.2, 0.3])
    with pytest.raises(InputError, match="give --round"):
        read(content)
    assert counts(read(content, round=True)) == {"a": [1, 3, 4], "errors": [0, 0, 0]}


def test_count_takes_a_rate_and_names_that_are_no_rates_stay(read):
    assert counts(read(DAILY["measures: plausible"][0], count=("bounce_rate",))) == {"bounce_rate": [b // 2 for b in B]}
    names = ["rate limited", "timeouts", "first time visitors", "requests per minute", "/exchange-rate"]
    assert set(counts(read(minutes(joined(names), *[A] * 5)))) == set(names)


def test_labels_like_measures_stay_labels(read):
    for header, labels in ("discount", ["5%", "10%"]), ("position", ["1", "2"]):
        rows = (f"{d},{label},{n}" for d, *both in ROWS for label, n in zip(labels, both, strict=True))
        assert counts(read(lines(f"day,{header},n", rows))) == dict(zip(labels, [A, B], strict=True))


def test_a_column_named_total_stays_with_a_note(read):
    table = read(lines("day,a,b,total", (f"{d},{a},{b},{a + b}" for d, a, b in ROWS)))
    assert set(counts(table)) == {"a", "b", "total"} and noted(table, "'total' is the sum")


TWO_SHEETS = workbook({"Search": CONSOLE, "Web": [["Day", "a", "b"], *ROWS]})
SNAPSHOT = lines(
    *(
        lines(GA4_RANGE, f"Nth day,{name}", (f"{n:04},{c}" for n, c in enumerate(each)))
        for name, each in (("New users", B), ("a", A))
    )
)
TWO_KEYS = json.dumps(
    {"weeks": [{"day": str(d), "n": 1} for d in DAYS[::7]], "days": [{"day": str(d), "a": a} for d, a, _ in ROWS]}
)
TWO_FILES = zipped(
    {"b.csv": "day,b\n2025-01-01,1\n2025-01-02,2\n", "a.csv": lines("day,a", (f"{d},{a}" for d, a, _ in ROWS))}
)


@pytest.mark.parametrize(
    ("content", "sheet"),
    [(TWO_SHEETS, "web"), (TWO_SHEETS, "2"), (SNAPSHOT, "Nth day, a"), (TWO_KEYS, "days"), (TWO_FILES, "a.csv")],
    ids=["name", "number", "text", "json", "zip"],
)
def test_sheet_settles_several_tables(read, content, sheet):
    with pytest.raises(InputError, match="several tables with dates or times; give --sheet one of"):
        read(content)
    assert counts(read(content, sheet=sheet))["a"] == A


DATED = lines("day,a,b", (joined(*row) for row in ROWS))
REFUSALS = {
    "no such sheet": (TWO_SHEETS, {"sheet": "x"}, "no table 'x'; give --sheet one of 'Search', 'Web'"),
    "no sheet with times": (workbook({"A": QUERIES, "B": QUERIES}), {}, "no table with dates.*--sheet"),
    "a sheet of a text": (DATED, {"sheet": "x"}, "leave out --sheet"),
    "a bad cell": (workbook({"S": [["T"], [], ["Day", "a"], [DAYS[0], 1], [DAYS[1], -1]]}), {}, "row 5: '-1'"),
    "a lost date": (DATED + ",1200,90\n", {}, "row 42.* is not a time"),
    "a lost date inside": (DATED.replace("2025-01-20", ""), {}, "row 21.* is not a time"),
    "a wrong date": (DATED + "2025-02-30,9000,900\n", {}, "row 42.* is not a time"),
    "an unquoted comma": (DATED + ",2025-02-10,5,x\n", {}, "row 42 has 4 cells"),
    "no start date": ("Nth day,a\n0000,5\n0001,6\n", {}, "start date.*# Start date"),
    "a day that is none": ("year,month,day,n\n2025,2,28,1\n2025,2,29,1\n2025,3,1,1\n", {}, "row 3.*'month', 'day'"),
    "days with no year": (lines("day,n", (f"{d:%b-%d},1" for d in DAYS)), {}, "no column of dates"),
    "columns that make no time": (DATED, {"time": "a,b,day"}, "--time"),
    "a bad cell across": (lines(joined("Page", DAYS[:3]), "x,1,2.5,3"), {}, "row 2: '2.5' in column '2025-01-02'.*it$"),
    "fractions or thousands": ((CASES / "series-grafana-increase-fraction.csv").read_text(), {}, "--decimal.*--round"),
    "fiscal years": (
        lines(joined("Year", [f"{m:%b}" for m in MONTHS[3:15]]), joined(2021, A[:12]), joined(2022, A[12:24])),
        {},
        "years that start in month 4",
    ),
    "months in an unknown language": ("Year,Month,n\n2024,luty,1\n2024,maj,2\n2025,luty,1\n2025,maj,2\n", {}, "--time"),
    "a document cut short": (TWO_KEYS[:-9], {}, "not valid JSON"),
    "a document in a code fence": (f"```json\n{TWO_KEYS}\n```", {}, "row 1 is not a JSON object"),
    "dates across no rows": ("Page,20250101,20250102,20250103\n", {}, "--time"),
    "no counter": (DATED, {"cumulative": True}, "leave out --cumulative"),
    "days of an unknown zone": (lines("t,n", (f"{d}T00:00+01:00,1" for d in DAYS)), {"window": MONTH}, "--timezone"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals(read, name):
    content, options, message = REFUSALS[name]
    with pytest.raises(InputError, match=message) as caught:
        read(content, **options)
    assert str(caught.value).isprintable()
