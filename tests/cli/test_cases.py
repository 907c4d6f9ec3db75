"""Small logs in `cases/`, each of a kind that miscounts people if it is taken at face value."""

from pathlib import Path

import pytest

from tests.support import findings, flows, run, summary

CASES = Path(__file__).with_name("cases")
ROOT_FILES = dict.fromkeys(["/", "/about", "/brochure", "/contact", "/pricing", "/wp-login"], 1)
# Page views, assets and bots; each section's visitors; words of each note; and the page views of counting 1.
RESULTS = {
    "baseline": ((4, 1, 1), {"/news": 2, "/": 1, "/shop": 1}, [], 4),
    "nextjs-one-page-load": ((1, 8, 0), {"/": 1}, ["Next-Router-Prefetch"], 8),
    "spa-polling": ((1, 10, 0), {"/dashboard": 1}, ["page-view events"], 11),
    "media-and-json-as-pages": ((1, 6, 0), {"/news": 1}, [], 7),
    "health-checks": ((1, 0, 9), {"/news": 1}, [], 10),
    "facebook-in-app": ((3, 0, 0), {"/news": 3}, [], 1),
    "root-files-are-home": ((6, 2, 0), ROOT_FILES, [], 8),
    "same-second-order": ((2, 0, 0), {"/cart": 1, "/shop": 1}, [], 2),
    "behind-cloudflare-no-xff": ((150, 0, 0), {"/shop": 35, "/": 34, "/news": 31}, ["splitting visitors"], 150),
    "app-context": ((30, 0, 0), {"/app/cart": 10, "/app/news": 10, "/app/shop": 10}, ["--depth 2"], 30),
    "multi-vhost": ((2, 0, 0), {"/admin": 2}, ["2 hosts"], 2),
    "tomcat-jsessionid": ((4, 1, 1), {"/news": 2, "/": 1, "/shop": 1}, [], 5),
}


@pytest.mark.parametrize("name", RESULTS)
def test_inspect(capsys, name):
    lines, sections, notes, older = RESULTS[name]
    found = findings(capsys, CASES / f"{name}.log")
    assert tuple(found["lines"][reason] for reason in ("page_view", "asset", "bot")) == lines
    assert {row["name"]: row["visitors"] for row in found["section_sizes"]} == sections
    assert [words in note for words, note in zip(notes, found["notes"], strict=True)] == [True] * len(notes)
    assert findings(capsys, CASES / f"{name}.log", "--counting=1")["lines"]["page_view"] == older


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_run_agrees(tmp_path, capsys, name):
    run(CASES / f"{name}.log", "--out", tmp_path)
    found = findings(capsys, CASES / f"{name}.log")
    assert [summary(tmp_path)[key] for key in ("lines", "sections", "notes")] == [
        found[key] for key in ("lines", "sections", "notes")
    ]
    moves = {
        "nextjs-one-page-load": [("(outside)", "/")],
        "same-second-order": [("(outside)", "/shop"), ("/shop", "/cart")],
    }
    if name in moves:
        assert {key[1:]: count for key, count in flows(tmp_path).items()} == dict.fromkeys(moves[name], 1)


STANDARD = """fluentbit-nginx-parser.jsonl logstash-legacy-grok.jsonl host-before-referer.log tomcat-jsessionid.log
    xff-last-with-port-azure.log xff-then-peer.log quoted-server-addr-after-agent.log envoy-gateway.jsonl
    cloudwatch-insights.csv nginx-proxy-manager.log s3-website.log journal-short.log caddy-console.log otlp-json.jsonl
    azure-appgw.jsonl azure-frontdoor.jsonl akamai-ds2.jsonl logfmt.log ltsv.log nginx-json-nested.jsonl
    agent-only-no-referer.log vercel-drain.jsonl kong-file-log.jsonl kibana-export.csv"""
EVENTS = "ga4-bigquery.jsonl umami-export.csv posthog.jsonl"
LINES = dict.fromkeys(STANDARD.split(), (4, 1, 1, 1, 1)) | dict.fromkeys(EVENTS.split(), (4, 0, 0, 4, 0))
LINES["heroku-router.log"] = 5, 1, 0, 1, 1


def result(found):
    lines = tuple(found["lines"][reason] for reason in ("page_view", "asset", "bot", "method", "status"))
    return (
        lines,
        found["lines"]["malformed"],
        {row["name"]: row["visitors"] for row in found["section_sizes"]},
        found["span"],
    )


def wanted(lines):
    return (
        lines,
        0,
        {"/news": lines[0] - 2, "/": 1, "/shop": 1},
        {"first": "2026-03-14T10:00:05Z", "last": "2026-03-14T10:00:40Z"},
    )


@pytest.mark.parametrize("name", LINES)
def test_every_shape_of_log_is_read_and_its_config_reads_it_again(tmp_path, capsys, name):
    found = findings(capsys, CASES / name, "--write-config", tmp_path / "a.toml")
    assert result(found) == wanted(LINES[name])
    again = findings(capsys, CASES / name, "--config", tmp_path / "a.toml")
    assert (result(again), again["inferred"]) == (result(found), {"formats": [], "fields": {}, "page_events": []})


@pytest.mark.parametrize(
    "flags",
    [
        ["--log-format", '%h %^[%d:%t %^] "%r" %s %b "%R" "%u"'],
        ["--log-format", '%(h)s %(l)s %(u)s %(t)s "%(r)s" %(s)s %(b)s "%(f)s" "%(a)s"'],
        ["--log-format", "%h %l %u %t &quot;%r&quot; %s %b &quot;%{Referer}i&quot; &quot;%{User-Agent}i&quot;"],
        ["--log-format", "combined"],
    ],
)
def test_other_dialects_of_format(capsys, flags):
    assert result(findings(capsys, CASES / "baseline.log", *flags)) == wanted((4, 1, 1, 1, 1))


def test_a_quoted_format_version(capsys):
    found = findings(capsys, CASES / "baseline.log", "--config", CASES / "quoted-format-version.toml")
    assert (found["settings"]["window"], found["sections"]) == (60, ["/", "/shop", "/stories"])
