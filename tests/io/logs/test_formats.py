"""The same visits give the same page views, whatever wrote them and however they were saved."""

import csv
import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flowgauge.errors import InputError
from flowgauge.io.logs.file_reader import read_log
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.logs.inputs import find_logs, fit_files, list_files
from flowgauge.io.logs.parse_errors import MAX_JSON_DEPTH, MESSAGES
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.batches import MALFORMED, REASONS, PageViews
from flowgauge.settings import Settings
from flowgauge.site_layout import SiteLayout
from tests import reference
from tests.io.logs import writers as w

REQUESTS = w.requests()


def factorized(views):
    """Each visitor as the index of its first view."""
    first = {}
    return [(first.setdefault(visitor, len(first)), second, section) for visitor, second, section in views]


EXPECTED = factorized(reference.page_views(map(w.clf, REQUESTS)))


def read(path, **settings):
    fitter = Fitter(Settings(**settings), salt=1)
    parser = fit_files(files := list_files([str(path)]), fitter)
    (log,), _ = find_logs(files, fitter)
    assert not fitter.declarations, "a known format needs no inference"
    return PageViews.join([batch for batch in read_log(log, parser) if isinstance(batch, PageViews)])


def visits(tmp_path, content, **settings):
    (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    views = read(tmp_path / "a", **settings)
    assert views.feed.reasons[MALFORMED] == 0
    return factorized(
        zip(
            views.visitor,
            (views.time // 1000).tolist(),
            [SiteLayout().fold(views.names[p]) for p in views.place],
            strict=True,
        )
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", w.FILES)
@pytest.mark.parametrize("counting", [1, 2])
def test_every_format_gives_the_same_visits(tmp_path, name, counting):
    assert len(EXPECTED) > 250
    assert visits(tmp_path, w.FILES[name](REQUESTS), counting=counting) == EXPECTED


@pytest.mark.parametrize("name", ["combined", "iis", "caddy", "csv", "snowplow tsv", "google, as an array", "haproxy"])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("latin-1", "\r")])
def test_every_reader_takes_files_as_windows_saves_them(tmp_path, name, encoding, newline):
    text = w.FILES[name](REQUESTS).replace("\r\n", "\n").replace("\n", newline)
    assert visits(tmp_path, text.encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "form", "views"),
    [
        ("advertools-nginx_default.log", "common or combined", None),
        ("lnav-apache_combined.log", "common or combined", 2),
        ("lnav-caddy_json.log", "Caddy", None),
        ("lnav-cloudflare_logpush_epoch.json", "Cloudflare Logpush", None),
        ("lnav-cloudflare_logpush_rfc3339.json", "Cloudflare Logpush", 0),
        ("lnav-haproxy_http.log", "HAProxy, in syslog", None),
        ("lnav-iis_w3c.log", "W3C", 0),
        ("webreadr-apache_common.log", "common or combined", 1),
        ("webreadr-cloudfront.log", "CloudFront", 0),
    ],
)
def test_real_samples(name, form, views, real_data):
    path = real_data(f"formats/{name}")
    found, newer = (read(path, keep_bots=True, counting=counting) for counting in (1, 2))
    requests = [
        line
        for line in path.read_text().splitlines()
        if line[:1] not in "#" and ("haproxy" not in line or "HTTP/" in line)
    ]
    assert found.feed.tallies[f"format: {form}"] == newer.feed.tallies[f"format: {form}"] == len(requests)
    assert views in (None, len(found.time))


@pytest.mark.parametrize("make", [w.event, w.snowplow, w.segment])
def test_parquet(tmp_path, make):
    rows = [make(r) for r in REQUESTS]
    table = pa.table({key: [row.get(key) for row in rows] for key in {key for row in rows for key in row}})
    name = next(name for name in table.column_names if "stamp" in name)
    times = pa.array([r.time for r in REQUESTS], pa.timestamp("ns", "Asia/Tokyo" if make is w.event else None))
    pq.write_table(table.drop_columns(name).append_column(name, times), tmp_path / "b", row_group_size=100)
    assert visits(tmp_path, (tmp_path / "b").read_bytes()) == EXPECTED


def dated(pattern, zone=UTC):
    return [w.event(r) | {"timestamp": r.time.astimezone(zone).strftime(pattern)} for r in REQUESTS]


EVENTS = [w.event(r) for r in REQUESTS]
SAVED = {
    "semicolons and quotes": w.table(EVENTS, ";", quoting=csv.QUOTE_ALL),
    "tabs": w.table(({"": "", **row} for row in EVENTS), "\t"),
    "a title, empty rows and a second header": "sep=,\nVisits, March\n,,,\n"
    + w.table(EVENTS[:99])
    + ",,,,,\n\n"
    + w.table(EVENTS[99:]),
    "other names": w.table(
        {key.upper().replace("_", " "): f" {value} " for key, value in row.items()} for row in EVENTS
    ),
    "a float's status": w.table(
        row | {"status": float(row["status"]), "method": row["method"].lower()} for row in EVENTS
    ),
    "line breaks in cells": w.table({"title": "a\n\nb,\nc" * (n % 3), **row} for n, row in enumerate(EVENTS)),
    "an exponent": w.table(row | {"status": f"{row['status']:.2E}"} for row in EVENTS),
    "names that mean something else": w.table(
        row | {"page": "Home", "request": "9f3c", "user_id": 1} for row in EVENTS
    ),
    "american dates": w.table(dated("%-m/%-d/%Y %-I:%M:%S %p")),
    "european dates": w.table(dated("%d.%m.%y %H:%M:%S"), ";"),
    "named months": w.table(dated("%d-%b-%Y %H:%M:%S")),
    "a date and a time": w.table(
        {"Date": row["timestamp"][:10]} | row | {"timestamp": row["timestamp"][11:]}
        for row in dated("%d/%m/%Y %H:%M:%S")
    ),
    "serial numbers": w.table(w.event(r) | {"timestamp": f"{r.second / 86_400 + 25_569:.8f}"} for r in REQUESTS),
    **{
        f"epoch times {unit}": w.table(w.event(r) | {"timestamp": r.second * unit} for r in REQUESTS)
        for unit in (1, 10**3, 10**6, 10**9)
    },
}


@pytest.mark.parametrize("name", SAVED)
def test_tables_as_spreadsheets_save_them(tmp_path, name):
    assert visits(tmp_path, SAVED[name]) == EXPECTED


def test_a_zone_is_given_to_times_that_have_none(tmp_path):
    local = w.table(dated("%Y-%m-%d %H:%M:%S", ZoneInfo("America/New_York")))
    for text in local, w.FILES["combined"](REQUESTS), w.FILES["iis"](REQUESTS):
        assert visits(tmp_path, text, timezone="America/New_York") == EXPECTED


def test_a_date_that_could_be_either_way_round_needs_the_flag(tmp_path):
    text = "time,ip,path\n03/02/2026 09:00:00,a,/\n03/02/2026 09:00:07,a,/b\n"
    for content in text, '{"time": "03/02/2026 09:00:00", "ip": "a", "path": "/"}':
        with pytest.raises(InputError, match="--time-format"):
            visits(tmp_path, content)
        assert visits(tmp_path, content, time_format="mdy")[0][1] == datetime(2026, 3, 2, 9, tzinfo=UTC).timestamp()


def test_fields_can_be_mapped(tmp_path):
    rows = [
        {
            "when": r.second,
            "who": {"id": f"{r.client}{r.agent}"},
            "ip": r.second,
            "where": r.path,
            "what": "Seen" if r.is_page else "x",
            "ua": r.agent,
        }
        for r in REQUESTS
    ]
    fields = {"time": "when", "visitor": "who.id", "path": "where", "event": "what"}
    for text in w.table(rows), w.joined(map(json.dumps, rows)):
        assert visits(tmp_path, text, fields=fields, page_events=["seen"]) == EXPECTED


CUSTOM = {
    r'LogFormat "%v:%p %h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\"" vhost_combined': lambda r: (
        f"a:80 {w.clf(r)}"
    ),
    r"%{X-Forwarded-For}i %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-agent}i\" %D": lambda r: (
        w.clf(r, f"{r.client}, 10.0.0.1") + " 9"
    ),
    r'"%{%d.%m.%Y %T}t.%{msec_frac}t %{%z}t\t%a\t%m\t%U%q\t%s\t%>s\t%{User-Agent}i"': lambda r: (
        f"{r.time:%d.%m.%Y %T}.000 +0000\t{r.client}\t{r.method}\t{r.path}\t302\t{r.status}\t{r.agent}"
    ),
    "%{msec}t %h:%{remote}p 100%% %r %s %{User-Agent}i": lambda r: (
        f"{r.second}000 {r.client}:{r.port} 100% {r.line} {r.status} {r.agent}"
    ),
    """log_format timed '$time_local|$status|$request_method $scheme://$host$request_uri|'
                        'ua="$http_user_agent" up=$upstream_addr ${remote_addr}';""": lambda r: (
        f'{r.time:%d/%b/%Y:%T %z}|{r.status}|{r.method} {r.url}|ua="{r.agent}" up=a:1, b:2 {r.client}'
    ),
    """log_format j escape=json '{"t":$msec,"r":{"l":"$request","s":$status},'
        '"c":"$remote_addr","a":"$http_user_agent"}';""": lambda r: json.dumps(
        {"t": r.second, "r": {"l": r.line, "s": r.status}, "c": r.client, "a": r.agent}
    ),
    f"#Fields: {w.IIS_OTHER}": lambda r: w.iis(r, w.IIS_OTHER),
    "time;ip;request;status;agent": lambda r: f'{r.second};{r.client};{r.line};{r.status};"{r.agent}"',
}


@pytest.mark.parametrize("template", CUSTOM, ids=range(len(CUSTOM)))
def test_a_format_is_taken_as_it_stands_in_a_config(tmp_path, template):
    lines = [CUSTOM[template](r) for r in REQUESTS]
    lines[1::2] = [json.dumps({"log": line}) for line in lines[1::2]]
    assert visits(tmp_path, w.joined(lines), log_formats=[template]) == EXPECTED


def test_a_cookie_can_be_the_visitor(tmp_path):
    text = w.joined(f"{w.clf(r, w.PROXY)} {r.client}/{len(r.agent)}" for r in REQUESTS)
    template = '%h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-Agent}i" %{uid}C'
    assert visits(tmp_path, text, log_formats=[template], fields={"visitor": "uid"}) == EXPECTED


def test_forwarded_addresses_can_be_ignored(tmp_path):
    text = w.joined(f'{w.clf(r)} "10.0.0.{r.second % 50}"' for r in REQUESTS)
    assert visits(tmp_path, text, ignore_forwarded=True) == EXPECTED != visits(tmp_path, text)


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("$remote_addr $request", "no time"),
        ("%t %h", "no request"),
        ("%t %r", "no client"),
        ("fancy", "not a log format"),
        ("%h %t %r x", "does not fit"),
    ],
)
def test_a_format_that_cannot_work_is_refused(tmp_path, template, cause):
    with pytest.raises(InputError, match=cause):
        visits(tmp_path, w.clf(REQUESTS[0]), log_formats=[template])


def nested(depth):
    return json.dumps(w.event(REQUESTS[0]))[:-1] + f', "a": {"[" * (depth - 1)}{"]" * (depth - 1)}}}'


@pytest.mark.parametrize(
    ("line", "detail"),
    [
        (nested(MAX_JSON_DEPTH), None),
        (nested(MAX_JSON_DEPTH + 1), "nested"),
        (w.caddy(REQUESTS[0])[:-1], "not valid JSON"),
        (w.caddy(REQUESTS[0]) + w.caddy(REQUESTS[0]), "not valid JSON"),
        ('{"level": "info", "ts": 1773446100, "msg": "serving"}', "no path"),
        (w.clf(REQUESTS[0])[:-9], "ends early"),
        (w.clf(REQUESTS[0]).replace("/Mar/", "/Xyz/"), "no time"),
        ("hello", "no format"),
    ],
)
def test_a_reject_says_why(line, detail):
    lines = Parser(Settings()).parse_each([line.encode()])
    assert detail in MESSAGES[lines.error[0]] if detail else lines.reason[0] != MALFORMED


def mangled(rng, line):
    text = bytearray(line.encode())
    for _ in range(rng.integers(4)):
        at = rng.integers(len(text) + 1)
        text[at : at + rng.choice([0, 1, 9, 200])] = rng.choice(
            list(b' \t"\\[]{}:,/.%u0\0\xff-'), rng.integers(3)
        ).tolist()
    return bytes(text)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_bytes_are_accounted_for_and_lines_do_not_affect_each_other(seed):
    rng = np.random.default_rng(seed)
    custom = [*CUSTOM] * (seed % 2)
    writers = [*w.LINES.values(), *CUSTOM.values()]
    lines = [mangled(rng, write(r)) for r in w.requests(60, seed) for write in writers]
    lines += [rng.bytes(size).replace(b"\n", b"") for size in rng.integers(60, size=300)]
    parser, order = (
        Parser(Settings(log_formats=[*custom, "auto"], timezone="Europe/Paris"), 1),
        rng.permutation(len(lines)),
    )
    together = parser.parse(b"\n".join(lines) + b"\n")
    parts = [parser.parse_each([lines[at] for at in part]) for part in np.array_split(order, 8)]
    for column in "reason", "error", "time", "visitor":
        assert getattr(together, column)[order].tolist() == np.concatenate([getattr(p, column) for p in parts]).tolist()
    views, rejects = together.results("x", np.arange(len(lines)))
    counts = dict(zip(REASONS, views.feed.reasons, strict=True))
    assert sum(counts.values()) == len(lines)
    assert counts["page_view"] == len(views.time) > 300
    assert counts["malformed"] == len(rejects.text) > 300


@pytest.mark.parametrize("seed", range(3))
def test_json_is_read_as_the_standard_library_reads_it(seed):
    rng, alphabet = np.random.default_rng(seed), 'ab"\\\t{}[],: \u00e9\u4e16\U0001f600'

    def text():
        return "".join(rng.choice(list(alphabet), rng.integers(1, 6)))

    def value(depth):
        kind = rng.integers(5 if depth else 3)
        items = [value(depth - 1) for _ in range(rng.integers(3) * (kind > 2))]
        return [text(), -1.5e-9, None, items, {text(): item for item in items}][kind]

    rows = [{"x": value(3), "time": 1773446100, "ip": "a", "path": f"/{text()}/", "y": value(3)} for _ in range(500)]
    lines = [json.dumps(row, ensure_ascii=bool(n % 2), indent=n % 3 or None).encode() for n, row in enumerate(rows)]
    parsed = Parser(Settings()).parse_each(lines)
    assert [parsed.names[section] for section in parsed.section] == [row["path"][:-1] for row in rows]
    cut = Parser(Settings()).parse_each([line[: rng.integers(1, len(line))] for line in lines])
    assert (cut.reason == MALFORMED).all()
