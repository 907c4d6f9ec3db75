import subprocess
import sys
from datetime import UTC, datetime, timedelta, timezone

import crawleruseragents
import numpy as np
import pytest

from flowgauge.io.files.decoding import MAX_LINE
from flowgauge.io.logs.bots import is_bot
from flowgauge.io.logs.kernels.hashing import fingerprints
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.batches import REASONS
from flowgauge.settings import Settings
from flowgauge.site_layout import SiteLayout
from tests.reference import line

GOOD = line(1_700_000_000, "/a")


def parse(*lines, **settings):
    return Parser(Settings(**settings), 7).parse("\n".join(lines).encode("latin-1") + b"\n")


@pytest.mark.parametrize(
    ("path", "section"),
    [
        ("/World/x?y=1", "/world"),
        ("/world", "/world"),
        ("/", "/"),
        ("/index.html", "/"),
        ("/?next=/a/b.css", "/"),
        ("/a#b/c", "/a"),
        ("//a//b", "/a"),
        ("/v1.2/x", "/v1.2"),
        ("/a.css/page", "/a.css"),
        ("/%C3%89t%C3%A9/x", "/été"),
        ("/%C9t%E9/x", "/été"),
        ("/\xc9t\xe9/x", "/été"),
        ("/a b/c d", "/a b"),
        ('/a\\"b/c', '/a"b'),
        ("/\\xC3\\xA9/x", "/é"),
        ("http://example.com/News/1", "/news"),
        ("https://example.com", "/"),
    ],
)
def test_sections(path, section):
    older, lines = parse(line(0, path), counting=1), parse(line(0, path))
    assert (REASONS[older.reason[0]], older.names) == ("page_view", [section])
    assert (REASONS[lines.reason[0]], list(map(SiteLayout().fold, lines.names))) == ("page_view", [section])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (line(0, status=304), "page_view"),
        (line(0, status=206), "page_view"),
        (GOOD + ' "10.1.1.1" 0.003', "page_view"),
        (GOOD.replace("- -", "- Ada L"), "page_view"),
        (GOOD.replace(" HTTP/1.1", ""), "page_view"),
        (GOOD.split(' "-"')[0], "page_view"),
        (line(0, agent='say \\"hi\\" \\\\'), "page_view"),
        (line(0, "/a/B.PNG?v=1"), "asset"),
        (line(0, "/a.woff2", agent="Googlebot/2.1"), "asset"),
        (line(0, agent="Googlebot/2.1"), "bot"),
        (line(0, method="HEAD", status=500), "method"),
        (GOOD.replace("GET /a HTTP/1.1", "-"), "method"),
        (GOOD.replace("GET /a HTTP/1.1", ""), "method"),
        (line(0, "/a.css", status=301), "status"),
        ("", "comment"),
        (" \t\r", "comment"),
        ("# rotated", "comment"),
        (GOOD[:-3], "malformed"),
        (GOOD[:30], "malformed"),
        (GOOD.replace("GET /a", "GET"), "malformed"),
        (GOOD.replace("14/Nov", "31/Nov"), "malformed"),
        (GOOD.replace("Nov", "Xyz"), "malformed"),
        (GOOD.replace("2023", "9999"), "malformed"),
        (GOOD.replace(":22:", ":24:"), "malformed"),
        (GOOD.replace(" +0000", ""), "page_view"),
        (GOOD.replace(" 200 ", " 2000 "), "malformed"),
        ("example.com:443 " + GOOD, "page_view"),
        ("one two three " + GOOD, "malformed"),
        pytest.param(line(0, "/" + "a" * MAX_LINE), "malformed", id="too long"),
    ],
)
def test_reasons(text, reason):
    for counting, wanted in (1, reason), (2, "asset" if " 206 " in text else reason):
        found = parse(GOOD, text, GOOD, counting=counting).reason
        assert [REASONS[code] for code in found] == ["page_view", wanted, "page_view"]


def test_rules_are_configurable():
    lines = line(0, agent="Googlebot"), line(0, method="POST"), line(0, "/a.css", status=404), line(0, "/a.PDF")
    parsed = parse(*lines, keep_bots=True, methods=["get", "post"], statuses=[200, 404], assets=[".pdf"])
    assert [REASONS[code] for code in parsed.reason] == ["page_view"] * 3 + ["asset"]


def test_times_agree_with_datetime():
    rng = np.random.default_rng(0)
    times = [
        (datetime(1900, 1, 2, tzinfo=UTC) + timedelta(milliseconds=int(rng.integers(9.4e12)))).astimezone(
            timezone(timedelta(minutes=int(rng.integers(-48, 57)) * 15))
        )
        for _ in range(3000)
    ]
    stamps = [f"{time:%d/%b/%Y:%H:%M:%S.%f %z}" for time in times]
    parsed = parse(*(f'h - - [{stamp}] "GET / HTTP/1.0" 200 1' for stamp in stamps))
    assert parsed.time.tolist() == [round(time.timestamp() * 1000) for time in times]


def test_a_visitor_is_a_client_and_an_agent():
    pairs = [("a", "bc"), ("ab", "c"), ("a", "c"), ("a", "-"), ("a", "bc")]
    visitors = parse(*(line(0, client=c, agent=a) for c, a in pairs), line(0, client="a").split(' "-"')[0]).visitor
    assert len(set(visitors)) == 4
    assert (visitors[0], visitors[3]) == (visitors[4], visitors[5])
    assert Parser(Settings(), 8).parse(line(0, client="a", agent="bc").encode()).visitor[0] != visitors[0]


def test_fingerprints_are_siphash13():
    if sys.hash_info.algorithm != "siphash13":
        pytest.skip("this Python does not hash with SipHash-1-3")
    code = "print(*(hash(bytes(range(n))) % 2**64 for n in range(1, 40)))"
    expected = subprocess.check_output([sys.executable, "-c", code], env={"PYTHONHASHSEED": "0"}).split()
    ends = np.arange(1, 40, dtype=np.int32)
    found = fingerprints(np.frombuffer(bytes(range(40)), np.uint8), np.zeros_like(ends), ends, 0)
    assert found.tolist() == list(map(int, expected))


def test_every_listed_crawler_is_a_bot():
    agents = [agent for crawler in crawleruseragents.CRAWLER_USER_AGENTS_DATA for agent in crawler["instances"]]
    assert len(agents) > 500
    assert [agent for agent in agents if not is_bot(agent.encode())] == []


VARIABLES = {
    "$remote_addr": "10.0.0.1",
    "$time_iso8601": "2026-03-02T09:00:00+00:00",
    "$request_method": "GET",
    "$request_uri": "/a",
    "$status": "200",
    "$uid": "u1",
    "$host": "example.org",
    "$http_user_agent": "Mozilla/5.0",
    "$http_x_forwarded_for": "10.0.0.2",
}


@pytest.mark.parametrize("last", VARIABLES)
@pytest.mark.parametrize("form", ["text", "columns"])
def test_a_last_line_reads_the_same_with_no_newline_wherever_it_is_cut(form, last):
    names = sorted(VARIABLES, key=last.__eq__)
    layout = "|".join(names) if form == "text" else "|".join(names).replace("$", "")
    parser = Parser(Settings(log_formats=[layout], fields=[("visitor", "uid")]), 7)
    text = "|".join(VARIABLES[name] for name in names).encode()
    assert REASONS[parser.parse(text).reason[0]] == "page_view"
    for end in range(len(text) - len(VARIABLES[last]) - 1, len(text)):
        bare, ended = parser.parse(text[:end]), parser.parse(text[:end] + b"\n")
        for column in "reason", "time", "visitor":
            assert getattr(bare, column).tolist() == getattr(ended, column).tolist(), end
