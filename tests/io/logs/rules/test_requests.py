"""Which single requests are page views: by the built-in rules, by headers, and by the user's rules."""

import json
import re
import tomllib
from importlib import resources

import numpy as np
import pytest

from flowgauge.errors import InputError
from flowgauge.io.logs.diagnostics import left_out
from flowgauge.io.logs.parser import Parser
from flowgauge.io.logs.rules.paths import path_rules
from flowgauge.io.logs.rules.patterns import path_text, query_text
from flowgauge.schemas.batches import REASONS
from flowgauge.settings import Settings
from tests import reference_people
from tests.reference import BROWSER, line


def parse(text, **settings):
    return Parser(Settings(**settings), 1).parse(text.encode())


def reason(text, **settings):
    return REASONS[parse(text, **settings).reason[-1]]


BACKGROUND = """/feed/ /2016/03/a-post/feed /blog/?feed=rss2 /wp-json/wp/v2/posts /wp-admin/admin-ajax.php?action=x
    /blog/wp-includes/x.php /?wc-ajax=get_refreshed_fragments /_nuxt/builds/latest /shop/__data.json /a?x=1&_rsc=1a
    /API/Cart /graphql?query=x /socket.io/?EIO=4 /v/a.m3u8 /v/1.ts /sitemap_index.xml /robots.txt /.well-known/x
    //api//cart/ /%61pi/cart /a.css;jsessionid=1 /api;v=1/cart /a.json;x=1 https://example.com/feed /cdn-cgi/trace"""
PAGES = """/ /feedback /news/feed-prices /tag/rss /health /status /media /apiary/x /docs/api/users /api/intro.html
    /search?q=rss /a?next=/b%3F_rsc=1%26_rsc=2 /a?not_rsc=1 /a.pdf /notes.txt /wp-admin/edit.php /wp-login.php
    /a%0A/feed/x /x?a=%0A_rsc /é/%FF"""


def test_background_requests_and_pages_in_one_block():
    wanted = dict.fromkeys(BACKGROUND.split(), "asset") | dict.fromkeys(PAGES.split(), "page_view")
    wanted |= dict.fromkeys(["/healthz", "/.env", "/xmlrpc.php"], "bot")
    found = parse("\n".join(line(0, path) for path in wanted)).reason
    assert dict(zip(wanted, (REASONS[code] for code in found), strict=True)) == wanted


def test_the_matcher_agrees_with_fnmatch_around_every_pattern():
    rules = tomllib.loads(resources.files("flowgauge.io.logs.rules").joinpath("paths.toml").read_text("utf-8"))["rule"]
    patterns = {key: [each for rule in rules for each in rule.get(key, ())] for key in ("paths", "queries")}
    assert [
        each for found in patterns.values() for each in found if "*" in each.strip("*") or each != each.lower()
    ] == []
    rng, kinds = np.random.default_rng(0), [rule["kind"] for rule in rules] + ["page"]
    paths, queries = (
        [each.replace("*", rng.choice(["", "x", "a/b"])) + end for each in found for end in ("", "x")]
        for found in patterns.values()
    )
    paths = [path.strip("/") for path in paths]
    found = path_rules().by_path(path_text([path.encode() for path in paths], "none"))
    assert [kinds[rule] for rule in found] == [reference_people.kind_of(path) for path in paths]
    found = path_rules().by_query(query_text([f"a=1&{query}".encode() for query in queries], "none"))
    assert [kinds[rule] for rule in found] == [reference_people.kind_of("x", query) for query in queries]


NGINX = '$remote_addr [$time_local] "$request" $status "$http_user_agent" "$http_sec_fetch_dest" '
NGINX += '"$http_sec_purpose" "$sent_http_content_type"'
APACHE = '%h %t "%r" %>s "%{User-Agent}i" "%{Sec-Fetch-Dest}i" "%{Sec-Purpose}i" "%{Content-Type}o"'


def as_text(path, destination, purpose, kind):
    headers = f'"{BROWSER}" "{destination}" "{purpose}" "{kind}"'
    return f'10.0.0.1 [14/Mar/2026:10:00:05 +0000] "GET {path} HTTP/2.0" 200 {headers}'


def as_caddy(path, destination="-", purpose="-", kind="-", **more):
    headers = {"User-Agent": BROWSER, "Sec-Fetch-Dest": destination, "Sec-Purpose": purpose, **more}
    request = {"client_ip": "10.0.0.1", "proto": "HTTP/2.0", "method": "GET", "uri": path}
    request["headers"] = {name: [value] for name, value in headers.items() if value != "-"}
    return json.dumps({"ts": 1.7e9, "request": request, "status": 200, "resp_headers": {"Content-Type": [kind]}})


@pytest.mark.parametrize(
    ("fields", "wanted"),
    [
        (("/news", "-", "-", "-"), "page_view"),
        (("/news", "empty", "-", "text/html"), "asset"),
        (("/news", "iframe", "-", "text/html"), "asset"),
        (("/news", "document", "prefetch;prerender", "text/html"), "asset"),
        (("/api/guide", "document", "-", "application/json"), "page_view"),
        (("/photo.jpg", "document", "-", "image/jpeg"), "page_view"),
        (("/notifications", "-", "-", "application/json; charset=utf-8"), "asset"),
        (("/feed", "-", "-", "Text/HTML; charset=utf-8"), "page_view"),
        (("/wp-admin/admin-ajax.php", "-", "-", "text/html"), "asset"),
        (("/favicon.ico", "-", "-", "text/html"), "asset"),
        (("/report", "-", "-", "application/pdf"), "page_view"),
    ],
)
def test_headers_decide_where_the_log_has_them(fields, wanted):
    assert [reason(as_text(*fields), log_formats=[form]) for form in (NGINX, APACHE)] == [wanted] * 2
    assert reason(as_caddy(*fields)) == wanted
    assert reason(as_caddy(*fields), counting=1) == ("asset" if fields[0].endswith(("jpg", "ico")) else "page_view")


def test_a_line_that_ends_before_the_headers_is_still_read():
    assert reason(as_text("/news", "empty", "-", "-").partition(' "empty"')[0], log_formats=[NGINX]) == "page_view"


def test_a_navigation_counts_where_prefetches_are_marked():
    assert reason(as_caddy("/shop?_rsc=1", "empty", kind="text/x-component")) == "page_view"
    assert reason(as_caddy("/shop?_rsc=1", "empty", **{"Next-Router-Prefetch": "1"})) == "asset"
    form = '$remote_addr - - [$time_local] "$request" $status $size "$http_referer" "$http_user_agent" '
    form += "$http_next_router_prefetch"
    assert [reason(f"{line(0, '/shop?_rsc=1')} {mark}", log_formats=[form]) for mark in "-1"] == ["page_view", "asset"]


@pytest.mark.parametrize(
    ("text", "formats"),
    [
        ("#Fields: date time c-ip cs-uri-stem cs-uri-query sc-status\n2026-03-14 10:00:05 10.0.0.1 /a _rsc=1 200", ()),
        ('{"time": 1700000000, "ip": "10.0.0.1", "uri": "/a", "args": "_rsc=1"}', ()),
        ('{"time": 1700000000, "ip": "10.0.0.1", "path": "/a", "url": "https://example.com/a?_rsc=1"}', ()),
        ("10.0.0.1 1700000000 /a?_rsc=1 200", ["$remote_addr $msec $uri$is_args$args $status"]),
        ("10.0.0.1 1700000000 /a ?_rsc=1 200", ["%h %{sec}t %U %q %s"]),
    ],
)
def test_a_query_is_found_wherever_it_is_logged(text, formats):
    assert [reason(each, log_formats=formats) for each in (text, text.replace("_rsc", "id"))] == ["asset", "page_view"]


def test_an_event_that_calls_itself_a_page_view_is_one():
    assert reason('{"time": 1700000000, "visitor": "a", "path": "/feed", "event": "page_view"}') == "page_view"


ADMIN = "shop.example.com:443 " + line(0, "/Admin/caf%C3%A9/?preview=true&x", "10.1.2.3")


@pytest.mark.parametrize(
    ("rule", "wanted"),
    [
        *(
            (f"path={glob}", "asset")
            for glob in ("/admin/*", "/admin/café", "*/CAF%C3%A9/", "/a*/c*", "*", "/admin/café/*")
        ),
        *((f"path={glob}", "page_view") for glob in ("/admin", "/adm/*", "/", "/[a]dmin/*", "/a*/x*")),
        *((f"query={glob}", "asset") for glob in ("preview", "preview=true", "prev*", "?x", "*=true")),
        *((f"query={glob}", "page_view") for glob in ("review", "preview=false", "true")),
        *((rule, "asset") for rule in ("host=shop.example.com", "host=*.EXAMPLE.com", "host!=www.example.com")),
        *((rule, "page_view") for rule in ("host=example.com", "host!=shop.*", "address=10.1.3.0/24", "address=::/0")),
        *((rule, "bot") for rule in ("agent=linux", "agent=X11*x86", "address=10.1.2.3", "address=10.0.0.0/8")),
        ("path=/admin/* address=10.0.0.0/8", "bot"),
        ("path=/admin/*, address!=10.0.0.0/8", "page_view"),
    ],
)
def test_exclude(rule, wanted):
    assert reason(ADMIN, exclude=[rule]) == wanted


def test_an_address_is_the_visitors_own():
    forwarded = line(0, client="172.16.0.1") + ' "2001:db8::7, 172.16.0.2"'
    assert [reason(forwarded, exclude=[f"address={net}"]) for net in ("2001:db8::/32", "172.16.0.0/12")] == [
        "bot",
        "page_view",
    ]


@pytest.mark.parametrize(
    ("text", "settings", "wanted"),
    [
        (line(0, "/feed"), {"keep": ["path=/feed"]}, "page_view"),
        (line(0, "/up"), {"keep": ["path=/up"]}, "page_view"),
        (line(0, "/feed", agent="Googlebot/2.1"), {"keep": ["path=/feed"]}, "bot"),
        (line(0, "/docs/a.css"), {"keep": ["path=/docs/*"]}, "asset"),
        (line(0, agent="MyApp/2.0"), {"keep": ["agent=myapp"]}, "page_view"),
        (line(0, "/api/x", agent="MyApp/2.0"), {"keep": ["agent=myapp"]}, "asset"),
        (line(0, "/api/x", agent="MyApp/2.0"), {"keep": ["agent=myapp path=/api/*"]}, "page_view"),
        (ADMIN, {"exclude": ["path=/admin/*"], "keep": ["query=preview"]}, "page_view"),
        (ADMIN, {"exclude": ["path=/admin/*"], "keep": ["address=10.1.2.3"]}, "asset"),
        (ADMIN, {"exclude": ["address=10.0.0.0/8"], "keep": ["address=10.1.2.3"]}, "page_view"),
        (ADMIN, {"exclude": ["address=10.0.0.0/8"], "keep_bots": True}, "bot"),
        (line(0, "/healthz", agent="kube-probe/1.30"), {"keep_bots": True}, "page_view"),
        (line(0, "/api/users.json", status=204, agent="okhttp/4.12"), {"api": True}, "page_view"),
        (line(0, "/api/users", agent="kube-probe/1.30"), {"api": True}, "bot"),
        (line(0, "/robots.txt"), {"api": True}, "asset"),
    ],
)
def test_keep(text, settings, wanted):
    assert reason(text, **settings) == wanted


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"exclude": ["/admin"]}, "like path=/admin/*"),
        ({"exclude": ["url=/a"]}, "not a rule"),
        ({"exclude": ["path=admin"]}, "not a path"),
        ({"exclude": ["path=/a?b=1"]}, "query apart"),
        ({"keep": ["agent="]}, "give a pattern"),
        ({"keep": ["address=10.0.0.*"]}, "10.0.0.0/8"),
        ({"keep": ["host=https://example.com"]}, "not a host"),
        ({"keep": "agent=a"}, "a list"),
        ({"counting": 3}, "1 or 2"),
        ({"counting": 1, "exclude": ["path=/a"]}, "--counting 2"),
    ],
)
def test_a_bad_rule_is_refused(settings, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Settings(**settings)


def test_every_line_that_is_left_out_has_a_cause_and_a_path():
    lines = [
        line(0, "/wp-json/a"),
        line(0, "/wp-json/b?key=1"),
        line(0, "/a;sid=7/b", status=404),
        line(0, method="POST"),
        line(0),
        "junk",
    ]
    stats = parse("\n".join([*lines, line(0, "/a", agent="curl/8")])).results("", np.arange(7))[0].feed
    assert [list(row.values()) for row in left_out(stats)] == [
        ["asset", "WordPress", 2, {"/wp-json/*": 2}],
        ["bot", "HTTP libraries", 1, {"/a": 1}],
        ["method", "POST", 1, {"/": 1}],
        ["status", "404", 1, {"/a/*": 1}],
    ]
