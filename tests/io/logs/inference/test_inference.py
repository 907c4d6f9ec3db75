"""Formats that nothing declares: the same requests give the same page views, and what is unclear is refused."""

import csv
import gzip
import io
import json
import subprocess
import sys
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flowgauge.errors import InputError
from flowgauge.io.logs.file_reader import read_log
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.logs.inputs import find_logs, fit_files, list_files
from flowgauge.schemas.batches import MALFORMED, PageViews
from flowgauge.settings import Settings
from flowgauge.site_layout import SiteLayout
from tests import reference
from tests.io.logs import writers as w
from tests.io.logs.inference import products
from tests.io.logs.test_formats import EXPECTED, REQUESTS, factorized
from tests.support import findings, finish, flows, inspect, lines_read, refusal, run, started, summary, wait_for, write

VIEWS = reference.page_views(map(w.clf, REQUESTS))
FLOWS = reference.flows(VIEWS, reference.top_sections(VIEWS))


def read(path, **settings):
    fitter = Fitter(Settings(**settings), salt=1)
    parser = fit_files(files := list_files([str(path)]), fitter)
    logs, _ = find_logs(files, fitter)
    views = PageViews.join([batch for log in logs for batch in read_log(log, parser) if isinstance(batch, PageViews)])
    sections = [SiteLayout().fold(views.names[place]) for place in views.place]
    return (
        factorized(zip(views.visitor, (views.time // 1000).tolist(), sections, strict=True)),
        views.feed.reasons[MALFORMED],
        fitter.declarations,
    )


def row(*cells, separator=","):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator="").writerow(cells)
    return out.getvalue()


def deep(r):
    """With a decoy for most roles."""
    request = {
        "verb": r.method,
        "target": r.path,
        "peer": {"addr": r.socket},
        "hdr": {"ua": r.agent, "ref": "https://example.org/a"},
    }
    upstream = {"addr": f"10.9.0.{r.second % 3}:8080", "status": 200, "url": "http://10.9.0.1/internal"}
    return {
        "ingested": r.second + 7200,
        "x": {"startedAt": f"{r.iso}Z", "req": request, "res": {"code": r.status, "bytes": 200}},
        "upstream": upstream,
    }


def nameless(r):
    return {"a": r.second * 1000, "b": r.client, "c": r.line, "d": r.status, "e": r.agent, "f": r.second % 977}


def plain(r, without=None):
    record = {"time": r.second, "ip": r.client, "method": r.method, "path": r.path, "status": r.status, "ua": r.agent}
    return {name: value for name, value in record.items() if name != without}


def listed(r):
    pairs = {"http.target": r.path, "http.method": r.method, "net.peer.ip": r.client, "http.user_agent": r.agent}
    attributes = [{"key": key, "value": {"stringValue": value}} for key, value in pairs.items()]
    return {
        "timeUnixNano": f"{r.second}000000000",
        "attributes": [*attributes, {"key": "http.status_code", "value": {"intValue": str(r.status)}}],
    }


def batches(record, wrap):
    return lambda requests: [
        json.dumps(wrap([record(r) for r in requests[at : at + 7]])) for at in range(0, len(requests), 7)
    ]


def each(write_line, header=None):
    return lambda requests: [header] * bool(header) + [write_line(r) for r in requests]


def as_json(record):
    return each(lambda r: json.dumps(record(r)))


SHAPES = {
    "deep JSON": as_json(deep),
    "JSON with meaningless names": as_json(nameless),
    "a list of attributes": as_json(listed),
    "CSV": each(
        lambda r: row(r.iso, r.client, r.method, r.url, r.status, r.agent), "Zeit,Quelle,Art,Ziel,Antwort,Browser"
    ),
    "titles above a header in capitals": each(
        lambda r: row(r.iso, r.client, r.line, f"{r.status:.2E}", r.agent),
        "Report,,,,\nWhen,Who,What,Outcome,How\nTIMEGENERATED,CLIENTIP_S,REQUEST_S,HTTPSTATUS_D,USERAGENT_S",
    ),
    "a date and a time": each(
        lambda r: row(*r.iso.split("T"), r.client, r.line, r.status, r.agent, separator=";"), "d;t;who;what;rc;how"
    ),
    "CSV with no header": each(lambda r: row(r.second, r.client, r.method, r.path, r.status, 512, r.agent)),
    "pipes": each(lambda r: f"{r.status}|{r.iso}Z|web1|{r.client}|{r.line}|{r.agent}"),
    "tabs": each(lambda r: f"{r.time:%Y/%m/%d %H:%M:%S}\t{r.socket}\t{r.method}\t{r.url}\t{r.status}\t{r.agent}"),
    "words": each(
        lambda r: f"{r.time:%Y-%m-%d %H:%M:%S,123} INFO [main] {r.client} {r.method} {r.path} {r.status} 12ms {r.agent}"
    ),
    "a time in words": each(
        lambda r: f'{r.time:%a %b %d %H:%M:%S %Y} {r.status} "{r.line}" from={r.client} "{r.agent}"'
    ),
    "more before a combined line": each(lambda r: f"eu-1 shard7 ok {w.clf(r)}"),
    "pairs": each(
        lambda r: f'lvl=info t={r.iso}Z src={r.socket} m={r.method} u="{r.path}" rc={r.status} b="{r.agent}"'
    ),
    "words, then JSON": each(lambda r: f"{r.iso}Z INFO access " + json.dumps(nameless(r) | {"a": None})),
    "JSON in syslog": each(lambda r: f"<14>1 {r.iso}Z web1 app 7 - - " + json.dumps(nameless(r) | {"a": None})),
    "JSON in JSON": as_json(lambda r: {"meta": {"text": json.dumps(deep(r))}, "seq": 1}),
    "an unknown line in an unknown envelope": as_json(
        lambda r: {"v": f'{r.iso}Z {r.client} "{r.line}" {r.status} "{r.agent}"'}
    ),
    "GELF": as_json(
        lambda r: {"version": "1.1", "host": "web1", "short_message": w.clf(r), "timestamp": r.second + 99}
    ),
    "Kafka Connect": as_json(lambda r: {"schema": {"type": "string", "optional": False}, "payload": w.clf(r)}),
    "journald": as_json(
        lambda r: {"__REALTIME_TIMESTAMP": f"{r.second}000000", "_EXE": "/usr/sbin/nginx", "MESSAGE": w.clf(r)}
    ),
    "a shipper with a path of its own": as_json(
        lambda r: {"time": r.second, "ip": "10.9.0.1", "path": "/var/log/a.log", "raw": w.clf(r)}
    ),
    "OTLP batches": batches(
        lambda r: {"timeUnixNano": "1", "body": {"stringValue": w.clf(r)}},
        lambda some: {
            "resourceLogs": [
                {
                    "resource": {"attributes": [{"key": "log.file.path", "value": {"stringValue": "/a.log"}}]},
                    "scopeLogs": [{"logRecords": some}],
                }
            ]
        },
    ),
    "CloudWatch batches": batches(
        lambda r: {"id": "1", "timestamp": r.second * 1000, "message": w.clf(r)},
        lambda some: {"logGroup": "/ecs/web", "logEvents": some},
    ),
    "batches under any key": batches(deep, lambda some: {"page": 1, "things": some}),
    "one indented batch": lambda requests: [json.dumps({"records": [deep(r) for r in requests]}, indent=1)],
    "a table of lines": each(lambda r: row(r.iso, "stream-1", w.clf(r)), "when,stream,text"),
    "padded columns": each(
        lambda r: (
            f"[web] {r.time:%Y/%m/%d - %H:%M:%S} | {r.status} | {r.second % 999 * 1.3:>9.1f}us "
            f'| {r.client:>20} | {r.method:<7} "{r.path}" "{r.agent}"'
        )
    ),
    "a status inside a word": each(
        lambda r: (
            f"{r.second}.1 {r.second % 1200:6} {r.client} TCP_MISS/{r.status} {r.method} {r.url} "
            f'DIRECT/10.0.0.{r.second % 99} "{r.agent}"'
        )
    ),
    "parentheses": each(
        lambda r: (
            f"{w.PROXY} ({r.client}) {{4 vars}} [{r.time:%a %b %e %H:%M:%S %Y}] {r.method} {r.path} "
            f'(HTTP/1.1 {r.status}) "{r.agent}"'
        )
    ),
    "labels and commas": each(
        lambda r: f'time: {r.iso}Z, client: {r.client}, request: "{r.line}", status: {r.status}, agent: "{r.agent}"'
    ),
    "labels and pipes": each(
        lambda r: f"ts={r.iso}Z|ip={r.client}|m={r.method}|uri={r.path}|status={r.status}|ua={r.agent}"
    ),
    "a printed dictionary": each(lambda r: f"{r.iso}Z {plain(r, 'time')}"),
    "pairs with spaces in them": each(
        lambda r: f"ts={r.time:%F %T} ua={r.agent} ip={r.client} method={r.method} path={r.path} status={r.status}"
    ),
    "a time before pairs": each(
        lambda r: (
            f"I, [{r.iso}.1 #12] INFO -- : method={r.method} path={r.path} "
            f'status={r.status} ip={r.client} ua="{r.agent}"'
        )
    ),
    "a time with no separators": each(lambda r: f'{r.time:%Y%m%d%H%M%S} {r.client} "{r.line}" {r.status} "{r.agent}"'),
    "the time only in the envelope": each(
        lambda r: f'{r.iso}.1Z stdout F INFO: {r.socket} - "{r.line}" {r.status} "{r.agent}"'
    ),
    "a host before the request": each(lambda r: w.clf(r).replace('] "', f'] "{w.HOST}" "')),
    "the size before the status": each(
        lambda r: w.clf(r).replace(f'" {r.status} ', f'" {100 + r.second % 800} {r.status} ')
    ),
    "a file's name before the client": each(lambda r: f"/var/log/access.log.{r.second % 2}:{w.clf(r)}"),
    "a table of one column": each(lambda r: row(w.clf(r)), "text"),
    "a rewritten path": as_json(lambda r: plain(r) | {"path": "/index.php", "original_uri": r.path}),
    "a route beside the path": as_json(lambda r: plain(r, "path") | {"resourcePath": "/{proxy+}", "p": r.path}),
    "one id for all who are not signed in": as_json(lambda r: plain(r, "ip") | {"user_id": 0, "peer": r.client}),
    "a shipper's time beside the server's": as_json(
        lambda r: plain(r) | {"time": r.second + 3000, "nginx": {"at": f"{r.time:%d/%b/%Y:%H:%M:%S} +0000"}}
    ),
    "a status with its reason": as_json(lambda r: plain(r) | {"status": f"{r.status} Fine"}),
    "an agent that is quoted and encoded": as_json(lambda r: plain(r) | {"ua": f'"{quote(r.agent)}"'}),
    "Loki's streams": lambda requests: [
        json.dumps({"data": {"result": [{"stream": {}, "values": [[f"{r.second}000", w.clf(r)] for r in requests]}]}})
    ],
    "the peer, then the client": each(lambda r: f'{w.clf(r, w.PROXY)} 0.012 "{r.client}"'),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_same_visits(tmp_path, name):
    assert read(write(tmp_path / "a", SHAPES[name](REQUESTS)))[:2] == (EXPECTED, 0)


@pytest.mark.parametrize("size", [12, len(REQUESTS)])
@pytest.mark.parametrize("name", products.FORMATS)
def test_undeclared_products(tmp_path, name, size):
    requests = [r._replace(agent="-") if "agent" in products.ABSENT[name] else r for r in REQUESTS[:size]]
    wanted = read(write(tmp_path / "combined", map(w.clf, requests)))[0]
    assert read(write(tmp_path / "a", products.FORMATS[name](requests)))[:2] == (wanted, 0)


def test_parquet_with_its_own_names(tmp_path):
    pq.write_table(pa.Table.from_pylist([deep(r) for r in REQUESTS]), tmp_path / "a")
    assert read(tmp_path / "a")[:2] == (EXPECTED, 0)


def test_parquet_with_lists_of_pairs(tmp_path):
    pq.write_table(pa.Table.from_pylist([listed(r) for r in REQUESTS]), tmp_path / "a")
    assert read(tmp_path / "a")[:2] == (EXPECTED, 0)


@pytest.mark.parametrize(("role", "key"), [("time", "a"), ("path", "c"), ("client", "b")])
def test_a_near_miss_is_told_what_it_lacks(tmp_path, role, key):
    records = [{name: value for name, value in nameless(r).items() if name != key} for r in REQUESTS]
    with pytest.raises(InputError, match=f"nothing that looks like a {role}; name its field with --field {role}="):
        read(write(tmp_path / "a", map(json.dumps, records)))


def test_the_line_can_be_named(tmp_path):
    log = write(
        tmp_path / "a",
        [json.dumps({"old": w.clf(r._replace(path="/wrong/and/longer")), "new": w.clf(r)}) for r in REQUESTS],
    )
    assert read(log, fields=[("line", "new")])[0] == EXPECTED


@pytest.mark.parametrize(
    ("record", "words", "remedy"),
    [
        (
            lambda r: nameless(r) | {"g": r.second - 4000},
            "the time could be 'a' or 'g'; say which with --field time=NAME",
            "a",
        ),
        (
            lambda r: nameless(r) | {"g": 200 + 104 * (r.second % 2)},
            "the status could be 'd' or 'g'; say which with --field status=NAME",
            "d",
        ),
        (
            lambda r: nameless(r) | {"c": r.path, "m": r.method, "g": f"/x{r.path}"},
            "say which with --field path=NAME",
            "c",
        ),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_flag_that_settles_it(tmp_path, record, words, remedy):
    log = write(tmp_path / "a", as_json(record)(REQUESTS))
    with pytest.raises(InputError, match=words):
        read(log)
    assert read(log, fields=[(words.rpartition(" ")[2].partition("=")[0], remedy)])[0] == EXPECTED


def error_line(r):
    failure = '[error] 7#7: *1 open() "/srv/x" failed (2: No such file)'
    return f'{r.time:%Y/%m/%d %H:%M:%S} {failure}, client: {r.client}, server: a, request: "{r.line}"'


def test_other_files_are_not_taken_for_logs(tmp_path, capsys):
    write(tmp_path / "access.log", map(w.clf, REQUESTS))
    write(tmp_path / "error.log", map(error_line, REQUESTS))
    write(tmp_path / "audit.json", as_json(nameless)(REQUESTS))
    visits, malformed, declarations = read(tmp_path)
    assert (visits, malformed, bool(declarations)) == (EXPECTED, 0, False)
    assert "not an access log" in refusal(capsys, tmp_path / "error.log", "--out", tmp_path / "out")


@pytest.mark.parametrize(
    "write_line",
    [
        lambda r: f'{w.clf(r)} "10.9.0.{r.second % 50}:8080"',
        lambda r: f'{w.clf(r, f"172.16.0.{r.second % 200}")} "{r.client}"',
        lambda r: w.clf(r._replace(client="192.0.2.1")) + f" 10.9.0.{r.second % 50}:8080",
        lambda r: w.clf(r._replace(client="192.0.2.1")) + f" 10.9.0.{r.second % 50}",
        lambda r: json.dumps(plain(r) | {"time_paid": r.second - 9000, "next_path": f"/x{r.path}", "status_db": 200}),
    ],
    ids=["upstreams", "many edges", "one client, and upstreams", "upstreams with no ports", "rivals to known names"],
)
def test_a_known_format_that_is_read_rightly_is_left_alone(tmp_path, write_line):
    assert not read(write(tmp_path / "a", map(write_line, REQUESTS)))[2]


def test_inspect_shows_each_roles_field_and_what_is_missing_or_guessed(tmp_path, capsys):
    log = write(
        tmp_path / "a", [json.dumps({"time": r.second, "ip": r.client, "wo": r.path, "ua": r.agent}) for r in REQUESTS]
    )
    found = findings(capsys, log)
    ((roles, missing),) = (fields.values() for fields in found["fields"].values())
    assert {role: (each["field"], each["guessed"]) for role, each in roles.items()} == {
        "time": ("time", False),
        "path": ("wo", True),
        "client": ("ip", False),
        "agent": ("ua", False),
    }
    assert (roles["path"]["example"], missing) == (REQUESTS[0].path, ["status", "method", "referrer"])
    assert [note.split()[4] for note in found["notes"] if note.startswith("The log has no")] == ["status,", "method,"]
    assert "wo (guessed)" in inspect(capsys, log)
    assert "request   field 5" in inspect(capsys, write(log, map(w.clf, REQUESTS)))


@pytest.mark.slow
def test_no_page_view_is_never_a_quiet_success(tmp_path, capsys):
    run(write(tmp_path / "a", [reference.line(0, status=404)]), "--out", tmp_path / "out")
    assert "warning: No line is a page view" in capsys.readouterr().err
    assert summary(tmp_path / "out")["notes"][0].startswith("No line is a page view")


@pytest.mark.slow
def test_a_state_keeps_the_format_for_lines_that_would_not_show_it(tmp_path):
    lines, job = (
        SHAPES["the peer, then the client"](REQUESTS),
        ["--out", tmp_path / "out", "--state", tmp_path / "state", "--lateness=0"],
    )
    (tmp_path / "a.gz").write_bytes(gzip.compress("\n".join([*lines[:590], ""]).encode()))
    run(tmp_path / "a.gz", *job)
    for at in range(590, 600, 5):
        run(write(tmp_path / f"{at}.log", lines[at : at + 5]), *job)
    assert flows(tmp_path / "out") == {key: count for key, count in FLOWS.items() if key[0] < max(FLOWS)[0]}
    assert len(summary(tmp_path / "out")["inferred"]["formats"]) == 1


@pytest.mark.slow
def test_a_pipe_and_a_file_that_starts_empty(tmp_path):
    text = "\n".join([*SHAPES["words"](REQUESTS), ""])
    subprocess.run(
        [sys.executable, "-m", "flowgauge", "run", "-", "--out", tmp_path / "piped"], input=text, text=True, check=True
    )
    assert flows(tmp_path / "piped") == FLOWS
    with started(write(tmp_path / "a.log", []), "--follow", "--out", tmp_path / "out") as process:
        wait_for((tmp_path / "out").exists, process)
        write(tmp_path / "new", text.splitlines()).replace(tmp_path / "a.log")
        wait_for(lambda: lines_read(tmp_path / "out") == len(REQUESTS), process)
        finish(process)
    assert summary(tmp_path / "out")["lines"] == summary(tmp_path / "piped")["lines"]


@pytest.mark.parametrize("name", ["words", "OTLP batches", "deep JSON"])
def test_a_topic(tmp_path, topic, capsys, name):
    topic.send(SHAPES[name](REQUESTS), partition=0)
    run(topic.url, "--stop-at-end", "--out", tmp_path)
    assert flows(tmp_path) == FLOWS
    assert findings(capsys, topic.url)["lines"] == summary(tmp_path)["lines"]


def test_a_topic_that_starts_empty(tmp_path, topic):
    with started(topic.url, "--sections=/,/sport", "--out", tmp_path / "out") as process:
        wait_for((tmp_path / "out").exists, process)
        topic.send(SHAPES["words"](REQUESTS), partition=0)
        wait_for(lambda: lines_read(tmp_path / "out") == len(REQUESTS), process)
        finish(process)
    assert summary(tmp_path / "out")["lines"]["page_view"] == len(VIEWS)
