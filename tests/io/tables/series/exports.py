"""The same counts in the shapes that analytics tools and spreadsheets export."""

import io
import json
import zipfile
from datetime import UTC, date, datetime, timedelta

import numpy as np
import xlsxwriter

from flowgauge.schemas.batches import MISSING, NODES

DAYS = [date(2025, 1, 1) + timedelta(day) for day in range(40)]
MONTHS = [date(2021 + month // 12, month % 12 + 1, 1) for month in range(40)]
A, B = np.random.default_rng(0).poisson([[1200], [90]], (2, 40)).tolist()
ROWS = list(zip(DAYS, A, B, strict=True))
MONTH_ROWS = list(zip(MONTHS, A, B, strict=True))


def epoch(day):
    return int(datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp())


def starts(table):
    return [start for batch in table.batches() for start in batch.starts.tolist()]


def counts(table):
    """Each series' count in every window, or None."""
    found = {table.names[flow % NODES]: [None] * len(table.windows) for flow in table.flows}
    for row, flow, count in zip(table.row, table.flow, table.count.tolist(), strict=True):
        found[table.names[flow % NODES]][row] = None if count == MISSING else count
    return found


def lines(*parts):
    """Text from lines, and from sequences of lines."""
    return "".join(f"{line}\n" for part in parts for line in ([part] if isinstance(part, str) else part))


def joined(*parts, separator=","):
    return separator.join(str(cell) for part in parts for cell in (part if isinstance(part, list) else [part]))


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return data.getvalue()


def workbook(sheets, merged=(), hidden=(), **options):
    """`sheets` maps names to rows. The `merged` ranges are of the first, like "A1:C1"."""
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"default_date_format": "d/m/yy", **options}) as book:
        for number, (name, rows) in enumerate(sheets.items()):
            sheet = book.add_worksheet(name)
            for cells in merged if number == 0 else ():
                sheet.merge_range(cells, "")
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    style = book.add_format({"num_format": "[h]:mm:ss"}) if isinstance(cell, timedelta) else None
                    if cell is not None:
                        sheet.write(row, column, cell, style)
            if name in hidden:
                sheet.hide()
    return data.getvalue()


def open_document(header, rows):
    """A spreadsheet in OpenDocument's format, of rows that have a date and then numbers."""
    text, day, number = (
        '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>',
        '<table:table-cell office:value-type="date" office:date-value="{}"/>',
        '<table:table-cell office:value-type="float" office:value="{}"/>',
    )
    cells = [map(text.format, header), *([day.format(row[0]), *map(number.format, row[1:])] for row in rows)]
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in cells)
    content = f'<office:document-content><table:table table:name="S">{body}</table:table></office:document-content>'
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", content)
    return data.getvalue()


GA4_HEAD = (
    "# ----------------------------------------\n# Reports snapshot\n# ----------------------------------------\n#"
)
GA4_RANGE = "# All Users\n# Start date: 20250101\n# End date: 20250209"
CONSOLE = [
    ["Date", "Clicks", "Impressions", "CTR", "Position"],
    *([d, b, a, b / a, 9.125 + b] for d, a, b in ROWS[::-1]),
]
QUERIES = [["Top queries", "Clicks", "Impressions"], ["red shoes", 30, 400], ["blue shoes", 20, 300]]
FILTERS = [["Filter", "Value"], ["Search type", "Web"], ["Date", "Last 3 months"]]
TWO, PAGES = {"a": A, "b": B}, {"Home": A, "News": B}

MEASURES = {
    "plausible": (
        lines(
            "date,visitors,pageviews,views_per_visit,bounce_rate,visit_duration",
            (f"{d},{b},{a},{a / b:.2f},{b // 2},{a // 9}" for d, a, b in ROWS),
        ),
        {"visitors": B, "pageviews": A},
    ),
    "matomo": (
        lines(
            "Date\tVisits\tActions\tActions per Visit\tAvg. Visit Duration (in seconds)\tBounce Rate\tRevenue",
            (f"{d}\t{b}\t{a}\t{a / b:.1f}\t00:0{b % 7}:{b % 50 + 10}\t{b // 2}%\t${a}" for d, a, b in ROWS),
        ).encode("utf-16"),
        {"Visits": B, "Actions": A},
    ),
    "search console in French": (
        lines("Date;Clics;CTR;Position moyenne", (f"{d:%d/%m/%Y};{b};2,{a} %;9,{b}" for d, a, b in ROWS)),
        {"Clics": B},
    ),
    "percentages in a long table": (
        lines(
            "date,page,views,Bounce,Time",
            (
                f"{d},{page},{n},{n % 97}.5%,{n % 5}m {n % 60}s"
                for d, a, b in ROWS
                for page, n in (("Home", a), ("News", b))
            ),
        ),
        PAGES,
    ),
    "a percentage that never changes": (lines("date,a,CTR", (f"{d},{a},0%" for d, a, _ in ROWS)), {"a": A}),
    "a duration like a time of day": (
        lines("date,a,Verweildauer", (f"{d},{a},00:0{b % 7}:{b % 50 + 10}" for d, a, b in ROWS)),
        {"a": A},
    ),
    "a ratio to three places": (lines("date,a,bounceRate", (f"{d},{a},1.{b:03}" for d, a, b in ROWS)), {"a": A}),
    "rows of rates": (
        lines(
            "date,metric,value",
            (f"{d},{name},{n}" for d, a, b in ROWS for name, n in (("a", a), ("b", b), ("ctr", round(b / a, 4)))),
        ),
        TWO,
    ),
    "changes": (lines("date,a,Change", (f"{d},{a},{b - 90}" for d, a, b in ROWS)), {"a": A}),
}
TOTALS = {
    "first": (lines("Date,a,b", f"Totals,{sum(A)},{sum(B)}", (joined(*row) for row in ROWS)), TWO),
    "first, under numeric names": (
        lines("Date,101,102", f"Total,{sum(A)},{sum(B)}", (joined(*row) for row in ROWS)),
        {"101": A, "102": B},
    ),
    "last, with no word": (lines("Date,a,b", (joined(*row) for row in ROWS), f",{sum(A)},{sum(B)}"), TWO),
    "in Finnish": (lines("Date,a,b", (joined(*row) for row in ROWS), f"Yhteensä,{sum(A)},{sum(B)}"), TWO),
    "of distinct visitors": (lines("Date,a,b", "Kaikki,30000,2000", (joined(*row) for row in ROWS)), TWO),
    "an extra cell": (
        lines(
            "Page,Date,Views",
            f",,{sum(A + B)},Gesamtsumme",
            (f"{page},{d:%Y%m%d},{n}" for d, a, b in ROWS for page, n in (("Home", a), ("News", b))),
        ),
        PAGES,
    ),
    "with other statistics": (
        lines("Date,a", (f"{d},{a}" for d, a, _ in ROWS), "", f"Total,{sum(A)}", "Average,1200.5", f"Min,{min(A)}"),
        {"a": A},
    ),
    "a named extra cell": (lines("Date,a", f"All,{sum(A)},Grand total", (f"{d},{a}" for d, a, _ in ROWS)), {"a": A}),
    "dates that became floats": (lines("Date,a", f",{sum(A)}", (f"{d:%Y%m%d}.0,{a}" for d, a, _ in ROWS)), {"a": A}),
    "under two header rows": (
        lines(
            "Page,Home,News\nDate,Views,Views",
            f",{sum(A)},{sum(B)},Grand total",
            (f"{d:%Y%m%d},{a},{b}" for d, a, b in ROWS),
        ),
        PAGES,
    ),
    "subtotals": (
        lines(
            "Page,Date,Views",
            (f"Home,{d},{a}" for d, a, _ in ROWS),
            f"Home Ergebnis,,{sum(A)}",
            (f"News,{d},{b}" for d, _, b in ROWS),
            f"News Ergebnis,,{sum(B)}",
            f"Gesamtergebnis,,{sum(A + B)}",
        ),
        PAGES,
    ),
    "a pivot table": (
        lines(
            "Sum of views,Column Labels,,\nRow Labels,Home,News,Grand Total",
            (f"{d:%d-%b-%y},{a},{b},{a + b}" for d, a, b in ROWS),
            f"Grand Total,{sum(A)},{sum(B)},{sum(A + B)}",
        ),
        PAGES,
    ),
}
SUMS = [a + b for a, b in zip(A, B, strict=True)]
ACROSS = {
    "with totals": (
        lines(
            joined("Page", DAYS, "Total"),
            joined("Home", A, sum(A)),
            joined("News", B, sum(B)),
            joined("Kaikki", SUMS, sum(SUMS)),
        ),
        PAGES,
    ),
    "compact dates": (
        lines(joined("Page", [f"{d:%Y%m%d}" for d in DAYS]), joined("Home", A), joined("News", B)),
        PAGES,
    ),
    "American dates and coordinates": (
        lines(
            joined("Region,Lat", [f"{d.month}/{d.day}/{d:%y}" for d in DAYS]),
            joined("Home,33.9", A),
            joined("News,41.15", B),
        ),
        PAGES,
    ),
    "epoch times": (lines(joined("Page", list(map(epoch, DAYS))), joined("Home", A), joined("News", B)), PAGES),
    "serial dates": (lines(joined("Page", list(range(45658, 45698))), joined("Home", A), joined("News", B)), PAGES),
    "beside a date of each row": (
        lines(joined("Page,Created", DAYS), joined("Home,2020-01-03", A), joined("News,2021-05-06", B)),
        PAGES,
    ),
    "one row": (lines(joined("", DAYS), joined("a", A)), {"a": A}),
    "numbered stores": (lines(joined("store", DAYS), joined(7, A), joined(8, B)), {"7": A, "8": B}),
    "metrics": (
        lines(
            joined("Metric", DAYS),
            joined("Total users", A),
            joined("New users", B),
            joined("CTR", [f"{b / 9:.1f}%" for b in B]),
            joined("Position", [f"{b / 9:.2f}" for b in B]),
        ),
        {"Total users": A, "New users": B},
    ),
}
PARTS = {
    "names of months": (
        lines("Year,Quarter,Month,Day,a", (f"{d.year},Qtr 1,{d:%B},{d.day},{a}" for d, a, _ in ROWS)),
        {"a": A},
    ),
    "beside counts like serial dates": (
        lines("year,month,day,timeouts", (f"{d:%Y,%m,%d},{30 * a}" for d, a, _ in ROWS)),
        {"timeouts": [30 * a for a in A]},
    ),
    "in German": (lines("Tag;Monat;Jahr;a;b", (f"{d:%d;%m;%Y};{a};{b}" for d, a, b in ROWS)), TWO),
    "a month and a day": (lines("month,day,a", (f"{d:%Y-%m},{d.day},{a}" for d, a, _ in ROWS)), {"a": A}),
    "the day of the year": (lines("year,day_of_year,a", (f"{d:%Y,%j},{a}" for d, a, _ in ROWS)), {"a": A}),
    "a month beside the date": (lines("month,date,a", (f"{d:%Y-%m},{d},{a}" for d, a, _ in ROWS)), {"a": A}),
    "nth day in German": (
        lines("# Startdatum: 20250101\n# Enddatum: 20250209\nN-ter Tag,a", (f"{n:04},{a}" for n, a in enumerate(A))),
        {"a": A},
    ),
    "nth day of an exploration": (
        lines(
            "# ----\n# Free form 1\n# 20250101-20250209\n# ----\n\nNth day,a",
            f",{sum(A)},Grand total",
            (f"{n:04},{a}" for n, a in sorted(enumerate(A), key=lambda each: -each[1])),
        ),
        {"a": A},
    ),
}
DOCUMENTS = {
    "wikimedia": (
        {"items": [{"article": "Cat", "timestamp": f"{d:%Y%m%d}00", "views": a} for d, a, _ in ROWS]},
        {"Cat": A},
    ),
    "cloudflare": (
        {
            "data": {
                "viewer": {
                    "zones": [
                        {
                            "httpRequests1dGroups": [
                                {"dimensions": {"date": str(d)}, "sum": {"requests": a}} for d, a, _ in ROWS
                            ]
                        }
                    ]
                }
            },
            "errors": None,
        },
        {"sum.requests": A},
    ),
    "prometheus": (
        {
            "status": "success",
            "data": {
                "resultType": "matrix",
                "result": [
                    {
                        "metric": {"job": "web", "page": page},
                        "values": [[epoch(d), str(n)] for d, n in zip(DAYS, each, strict=True)],
                    }
                    for page, each in PAGES.items()
                ],
            },
        },
        PAGES,
    ),
    "graphite": (
        [
            {"target": page, "datapoints": [[float(n), epoch(d)] for d, n in zip(DAYS, each, strict=True)]}
            for page, each in PAGES.items()
        ],
        PAGES,
    ),
    "cloudwatch": (
        {
            "MetricDataResults": [
                {
                    "Label": page,
                    "Timestamps": [f"{d}T00:00:00Z" for d in DAYS],
                    "Values": each,
                    "StatusCode": "Complete",
                }
                for page, each in PAGES.items()
            ],
            "Messages": [],
        },
        PAGES,
    ),
    "matomo": ({str(d): {"a": a, "b": b, "bounce_rate": f"{b}%"} for d, a, b in ROWS}, TWO),
    "values by date": ({str(d): a for d, a, _ in ROWS}, {"value": A}),
    "umami": (
        {name: [{"x": f"{d} 00:00:00", "y": n} for d, n in zip(DAYS, each, strict=True)] for name, each in TWO.items()},
        TWO,
    ),
    "plausible": (
        {
            "results": [{"metrics": [a, b], "dimensions": [str(d)]} for d, a, b in ROWS],
            "meta": {},
            "query": {"metrics": ["a", "b"], "date_range": ["2025-01-01", "2025-02-09"], "dimensions": ["time:day"]},
        },
        TWO,
    ),
    "google analytics": (
        {
            "dimensionHeaders": [{"name": "date"}],
            "metricHeaders": [{"name": "a", "type": "TYPE_INTEGER"}, {"name": "b", "type": "TYPE_INTEGER"}],
            "rows": [
                {"dimensionValues": [{"value": f"{d:%Y%m%d}"}], "metricValues": [{"value": str(a)}, {"value": str(b)}]}
                for d, a, b in ROWS
            ],
            "rowCount": 40,
        },
        TWO,
    ),
    "search console": (
        {"rows": [{"keys": [str(d)], "clicks": b, "ctr": b / a, "position": 9.125} for d, a, b in ROWS]},
        {"clicks": B},
    ),
    "elasticsearch": (
        {
            "aggregations": {
                "days": {
                    "buckets": [
                        {"key_as_string": f"{d}T00:00:00.000Z", "key": epoch(d) * 1000, "doc_count": a}
                        for d, a, _ in ROWS
                    ]
                }
            }
        },
        {"doc_count": A},
    ),
    "nested buckets": (
        {
            "buckets": [
                {
                    "key": page,
                    "doc_count": 9,
                    "days": {
                        "buckets": [
                            {"key_as_string": str(d), "key": epoch(d), "doc_count": n}
                            for d, n in zip(DAYS, each, strict=True)
                        ]
                    },
                }
                for page, each in PAGES.items()
            ]
        },
        PAGES,
    ),
    "a chart": ({"labels": list(map(str, DAYS)), "datasets": [{"label": n, "data": c} for n, c in TWO.items()]}, TWO),
    "grafana": ({"frames": [{"data": {"values": [[epoch(d) * 1000 for d in DAYS], A]}}]}, {"value": A}),
    "arrays side by side": ({"latitude": 52.5, "daily": {"time": list(map(str, DAYS)), **TWO}}, TWO),
    "columns and data": (
        {"columns": ["day", "a", "b"], "index": list(range(40)), "data": [[str(d), a, b] for d, a, b in ROWS]},
        TWO,
    ),
    "arrays under a header": ([["day", "a", "b"], *([str(d), a, b] for d, a, b in ROWS)], TWO),
    "a data frame": (
        {"day": {str(n): epoch(d) * 1000 for n, d in enumerate(DAYS)}, "a": {str(n): a for n, a in enumerate(A)}},
        {"a": A},
    ),
    "a data frame indexed by time": (
        {name: {str(epoch(d) * 1000): n for d, n in zip(DAYS, each, strict=True)} for name, each in TWO.items()},
        TWO,
    ),
    "a single line with dates of its own": (
        {"start": "2025-01-01", "package": "left", "downloads": [{"downloads": a, "day": str(d)} for d, a, _ in ROWS]},
        {"downloads": A},
    ),
}
SEVERAL = {
    "workbook": (
        workbook({"Queries": QUERIES, "Dates": CONSOLE, "Filters": FILTERS, "Empty": []}),
        {"Clicks": B, "Impressions": A},
    ),
    "archive": (
        zipped(
            {
                f"{name}.csv": lines(joined(*row) for row in rows)
                for name, rows in (("Queries", QUERIES), ("Dates", CONSOLE), ("Filters", FILTERS))
            }
        ),
        {"Clicks": B, "Impressions": A},
    ),
    "text": (
        lines(
            GA4_HEAD,
            GA4_RANGE,
            "Nth day,a",
            (f"{n:04},{a}" for n, a in enumerate(A)),
            "",
            GA4_RANGE,
            "Country,Users\nFR,4\nDE,3",
        ),
        {"a": A},
    ),
}
WORKBOOKS = {
    "titles and totals": (
        workbook(
            {
                "Report": [
                    ["Traffic report"],
                    ["Exported", date(2025, 3, 1)],
                    [],
                    ["Day", "a", "b"],
                    *ROWS,
                    ["Total", sum(A), sum(B)],
                ]
            },
            merged=["A1:C1"],
        ),
        TWO,
    ),
    "away from the corner": (workbook({"S": [[], [], [None, "Day", "a", "b"], *([None, *row] for row in ROWS)]}), TWO),
    "dates from 1904": (workbook({"S": [["Day", "a", "b"], *ROWS]}, date_1904=True), TWO),
    "a hidden sheet": (workbook({"S": [["Day", "a", "b"], *ROWS], "Old": CONSOLE}, hidden=["Old"]), TWO),
    "merged headers": (
        workbook(
            {
                "S": [
                    ["Traffic"],
                    ["Day", "Web", None, "App", None],
                    [None, "Views", "Users", "Views", "Users"],
                    *([d, a, b, b, a] for d, a, b in ROWS),
                ]
            },
            merged=["A1:E1", "A2:A3", "B2:C2", "D2:E2"],
        ),
        {"Web Views": A, "Web Users": B, "App Views": B, "App Users": A},
    ),
    "a heading over some columns": (
        workbook(
            {"S": [["Day", "Web", None, "App"], [None, "Views", "Users"], *([d, a, b, b] for d, a, b in ROWS)]},
            merged=["B1:C1"],
        ),
        {"Web Views": A, "Web Users": B, "App": B},
    ),
    "merged labels": (
        workbook(
            {
                "S": [
                    ["Page", "Day", "Views"],
                    *([None if n else page, d, each[n]] for page, each in PAGES.items() for n, d in enumerate(DAYS)),
                ]
            },
            merged=["A2:A41", "A42:A81"],
        ),
        PAGES,
    ),
    "OpenDocument": (open_document(["Day", "a", "b"], ROWS), TWO),
    "a caption": (workbook({"S": [[None, "Values"], ["Day", "a", "b"], *ROWS]}, merged=["B1:C1"]), TWO),
    "headings that are not merged": (
        workbook(
            {
                "S": [
                    [None, "Day", "Web", None, "App"],
                    [None, None, "V", "U", "V", "U"],
                    *([None, d, a, b, b, a] for d, a, b in ROWS),
                ]
            }
        ),
        {"Web V": A, "Web U": B, "App V": B, "App U": A},
    ),
    "durations": (
        workbook({"S": [["Day", "a", "Time on site"], *([d, a, timedelta(seconds=b)] for d, a, b in ROWS)]}),
        {"a": A},
    ),
    "dates across": (
        workbook(
            {"S": [[None, "Views"], ["Page", *DAYS], ["Home", *A], ["News", *B], ["Total", *SUMS]]}, merged=["B1:AO1"]
        ),
        PAGES,
    ),
}
DAILY = {
    f"{kind}: {name}": export
    for kind, exports in {
        "measures": MEASURES,
        "totals": TOTALS,
        "across": ACROSS,
        "parts": PARTS,
        "json": {name: (json.dumps(document), found) for name, (document, found) in DOCUMENTS.items()},
        "indented json": {
            name: (json.dumps(document, indent=2), found) for name, (document, found) in DOCUMENTS.items()
        },
        "several": SEVERAL,
        "xlsx": WORKBOOKS,
    }.items()
    for name, export in exports.items()
}
"""Each export's content, and the counts of its series on `DAYS`."""

_MONTH_PATTERNS = (
    "%F",
    "%Y-%m",
    "%b %Y",
    "%B %Y",
    "%b-%y",
    "%m/%Y",
    "%Y/%m",
    "%Y%m",
    "%YM%m",
    "%Y %b",
    "%d/%m/%Y",
    "%m/%d/%Y",
)
_GRID = [["Year", *(f"{month:%b}" for month in MONTHS[:12]), "Total"]]
_GRID += [[2021 + n, *(A + [""] * 8)[12 * n : 12 * n + 12], sum(A[12 * n : 12 * n + 12])] for n in range(4)]
_YEARS = {year: [(m, a) for m, a, _ in MONTH_ROWS if m.year == year] for year in range(2021, 2025)}
_YEAR_SUMS = {year: sum(a for _, a in rows) for year, rows in _YEARS.items()}
MONTHLY = {
    "an outline": (
        lines(
            "Row Labels,a",
            *(
                [f"{year},{_YEAR_SUMS[year]}", "Qtr1,", *(f"{m:%b},{a}" for m, a in rows)]
                for year, rows in _YEARS.items()
            ),
            f"Grand Total,{sum(A)}",
        ),
        {"a": A},
    ),
    "years written once": (
        lines(
            "Years,Months,a",
            *(
                [*(f"{year if m.month == 1 else ''},{m:%b},{a}" for m, a in rows), f"{year} Total,,{_YEAR_SUMS[year]}"]
                for year, rows in _YEARS.items()
            ),
        ),
        {"a": A},
    ),
    "with yearly subtotals": (
        lines(
            "Month,a",
            *([*(f"{m:%b-%y},{a}" for m, a in rows), f"{year},{_YEAR_SUMS[year]}"] for year, rows in _YEARS.items()),
        ),
        {"a": A},
    ),
    "months by years": (
        lines("Month,2021,2022,2023,2024", (joined(f"{MONTHS[n]:%B}", (A + [""] * 8)[n::12]) for n in range(12))),
        {"count": A},
    ),
    **{p: (lines("month,a", (f"{m.strftime(p)},{a}" for m, a, _ in MONTH_ROWS)), {"a": A}) for p in _MONTH_PATTERNS},
    "last days": (
        lines("ds,a", (f"{(m + timedelta(31)).replace(day=1) - timedelta(1)},{a}" for m, a, _ in MONTH_ROWS)),
        {"a": A},
    ),
    "middles": (lines("ds,a", (f"{m.replace(day=15)},{a}" for m, a, _ in MONTH_ROWS)), {"a": A}),
    "midnights in Tokyo": (lines("ds,a", (f"{m}T00:00:00+09:00,{a}" for m, a, _ in MONTH_ROWS)), {"a": A}),
    "year and month": (lines("Year,Month,a,b", (f"{m:%Y,%b},{a},{b}" for m, a, b in MONTH_ROWS)), TWO),
    "with a remark on each": (
        lines("ds,season,a", (f"{m},{'xy'[m.month > 6]},{a}" for m, a, _ in MONTH_ROWS)),
        {"a": A},
    ),
    "nth month": (lines("# Start date: 20210115\nNth month,a", (f"{n:04},{a}" for n, a in enumerate(A))), {"a": A}),
    "across": (lines(joined("Page", [f"{m:%b-%y}" for m in MONTHS]), joined("Home", A), joined("News", B)), PAGES),
    "years by months": (lines(joined(*row) for row in _GRID), {"count": A}),
    "years merged over months": (
        workbook(
            {
                "S": [
                    [None, *(m.year if m.month == 1 else None for m in MONTHS)],
                    ["Page", *(f"{m:%b}" for m in MONTHS)],
                    ["Home", *A],
                    ["News", *B],
                ]
            },
            merged=["B1:M1", "N1:Y1", "Z1:AK1", "AL1:AO1"],
        ),
        PAGES,
    ),
}
"""The same for `MONTHS`."""
