"""Ten products' logs, with all their other fields. None of them is declared."""

import csv
import io
import json
import random
import uuid
from datetime import timedelta
from http import HTTPStatus

HOST = "www.example.com"


def dice(requests):
    """Each request with a random source of its own, the same on every run."""
    return [(r, random.Random(f"{n} {r.second}")) for n, r in enumerate(requests)]


def uid(d):
    return str(uuid.UUID(int=d.getrandbits(128), version=4))


def hexes(d, n):
    return f"{d.getrandbits(4 * n):0{n}x}"


def own(r):
    """A random source that is the same for every request of one client."""
    return random.Random(r.client)


def split(r):
    path, _, query = r.path.partition("?")
    return path, query


def viewed(r):
    return r.method == "GET" and r.status in (200, 304)


def size(r, d):
    return 0 if r.status == 304 else d.randint(180, 60000)


def referrer(d, none=""):
    return d.choice([none, none, f"https://{HOST}/", f"https://{HOST}/start/here", "https://search.example.org/"])


def country(r):
    return own(r).choice(["DE", "US", "FR", "JP", "BR"])


def title(r):
    return split(r)[0].strip("/").replace("/", " ").title() or "Home"


def compact(record):
    return json.dumps(record, separators=(",", ":"))


def row(cells):
    out = io.StringIO()
    csv.writer(out, lineterminator="").writerow(cells)
    return out.getvalue()


def railway(requests):
    lines = []
    for r, d in dice(requests):
        took = d.randint(2, 700)
        lines.append(
            compact(
                {
                    "timestamp": f"{r.iso}.{d.randrange(10**9):09}Z",
                    "method": r.method,
                    "path": split(r)[0],
                    "httpStatus": r.status,
                    "totalDuration": took + d.randint(0, 5),
                    "requestId": hexes(d, 22),
                    "host": HOST,
                    "clientUa": r.agent,
                    "srcIp": r.client,
                    "edgeRegion": d.choice(["us-west2", "europe-west4"]),
                    "txBytes": size(r, d),
                    "rxBytes": d.randint(200, 900),
                    "upstreamRqDuration": took,
                    "upstreamAddress": f"http://[2001:db8:aa::{d.randint(1, 3)}]:3000",
                    "upstreamProto": "HTTP/1.1",
                    "downstreamProto": "HTTP/2.0",
                    "upstreamErrors": "",
                    "responseDetails": "",
                    "deploymentId": uid(random.Random(1)),
                    "deploymentInstanceId": uid(random.Random(d.randint(2, 4))),
                }
            )
        )
    return lines


def edgeone(requests):
    lines = []
    for r, d in dice(requests):
        path, query = split(r)
        took, edge = d.randint(2, 600), d.randint(240, 249)
        lines.append(
            compact(
                {
                    "ClientState": "-",
                    "EdgeResponseTime": took + d.randint(0, 40),
                    "RequestID": str(d.getrandbits(64)),
                    "ClientRegion": country(r),
                    "RemotePort": r.port,
                    "RequestHost": HOST,
                    "RequestMethod": r.method,
                    "RequestUrlQueryString": query or "-",
                    "RequestUrl": path,
                    "RequestProtocol": "HTTP/2.0",
                    "EdgeServerID": hexes(random.Random(edge), 32),
                    "RequestTime": f"{r.iso}Z",
                    "EdgeCacheStatus": d.choice(["hit", "miss", "dynamic"]),
                    "EdgeResponseBytes": size(r, d) + 310,
                    "EdgeResponseStatusCode": r.status,
                    "ClientIP": r.client,
                    "RequestReferer": referrer(d, "-"),
                    "RequestUA": r.agent,
                    "EdgeServerIP": f"198.51.100.{edge}",
                    "RequestRange": "-",
                    "EdgeInternalTime": took,
                    "RequestBytes": d.randint(200, 900),
                }
            )
        )
    return lines


def adobe_aem_cdn(requests):
    return [
        compact(
            {
                "timestamp": f"{r.iso}+0000",
                "ttfb": d.randint(1, 600),
                "cli_ip": r.client,
                "cli_country": country(r),
                "rid": hexes(d, 8),
                "req_ua": r.agent,
                "host": HOST,
                "url": r.path,
                "method": r.method,
                "res_ctype": "text/css" if r.path.endswith(".css") else "text/html;charset=utf-8",
                "cache": d.choice(["HIT", "MISS", "PASS"]),
                "status": r.status,
                "res_age": d.randint(0, 300),
                "pop": d.choice(["FRA", "IAD", "NRT"]),
                "rules": "",
            }
        )
        for r, d in dice(requests)
    ]


def amplitude(requests):
    lines = []
    for n, (r, d) in enumerate(dice(requests)):
        path, milli = split(r)[0], d.randrange(1000)
        at, sent, got, stored, done = (
            f"{r.time + timedelta(milliseconds=milli + late):%Y-%m-%d %H:%M:%S.%f}"
            for late in (0, 1010, 1090, 1100, d.randint(1500, 4000))
        )
        lines.append(
            compact(
                {
                    "$insert_id": uid(d),
                    "$insert_key": None,
                    "$schema": None,
                    "amplitude_id": own(r).getrandbits(39),
                    "app": 481516,
                    "city": None,
                    "client_event_time": at,
                    "client_upload_time": sent,
                    "country": own(r).choice(["Germany", "Japan", "Brazil"]),
                    "data": {"group_first_event": {}, "group_ids": {}, "path": "/2/httpapi"},
                    "data_type": "event",
                    "device_family": "Windows",
                    "device_id": uid(own(r)),
                    "device_type": "Windows",
                    "event_id": n,
                    "event_properties": {
                        "[Amplitude] Page Counter": d.randint(1, 9),
                        "[Amplitude] Page Domain": HOST,
                        "[Amplitude] Page Location": f"https://{HOST}{r.path}",
                        "[Amplitude] Page Path": path,
                        "[Amplitude] Page Title": title(r),
                        "[Amplitude] Page URL": f"https://{HOST}{path}",
                        "referrer": referrer(d),
                    },
                    "event_time": at,
                    "event_type": "[Amplitude] Page Viewed" if viewed(r) else "[Amplitude] Element Clicked",
                    "group_properties": {},
                    "groups": {},
                    "ip_address": r.client,
                    "language": "English",
                    "library": "amplitude-ts/2.14.0",
                    "os_name": "Chrome",
                    "os_version": "131",
                    "platform": "Web",
                    "processed_time": done,
                    "server_received_time": got,
                    "server_upload_time": stored,
                    "session_id": r.second // 1800 * 1800000 + own(r).randrange(1000),
                    "user_id": None,
                    "user_properties": {},
                    "uuid": uid(d),
                }
            )
        )
    return lines


def goatcounter(requests):
    lines = [
        "2Path,Title,Event,UserAgent,Browser,System,Session,Bot,Referrer,Referrer scheme,Screen size,Location,"
        "FirstVisit,Date"
    ]
    seen = set()
    for r, d in dice(requests):
        path, came = r.path if viewed(r) else "button-press", referrer(d).removeprefix("https://")
        session = hexes(own(r), 32)
        lines.append(
            row(
                [
                    path,
                    title(r),
                    str(not viewed(r)).lower(),
                    "",
                    "Chrome 131",
                    "Windows 10",
                    f"{session[:16]}-{session[16:]}",
                    0,
                    came,
                    "h" if came else "",
                    own(r).choice(["1920,1080,1", "1440,900,2"]),
                    country(r),
                    str((r.client, path) not in seen).lower(),
                    f"{r.iso}Z",
                ]
            )
        )
        seen.add((r.client, path))
    return lines


def simple_analytics(requests):
    header = (
        "added_iso,country_code,datapoint,document_referrer,hostname,lang_language,lang_region,path,query,"
        "screen_height,screen_width,session_id,user_agent,uuid"
    )
    return [header] + [
        row(
            [
                f"{r.iso}.{d.randrange(1000):03}Z",
                country(r),
                "pageview" if viewed(r) else "button_press",
                referrer(d),
                HOST,
                "en",
                "gb",
                *split(r),
                *own(r).choice([(1080, 1920), (900, 1440)]),
                uid(random.Random(r.client + r.agent)),
                r.agent,
                uid(d),
            ]
        )
        for r, d in dice(requests)
    ]


def fortiweb(requests):
    lines = []
    for n, (r, d) in enumerate(dice(requests)):
        server = f"10.4.0.{d.randint(11, 13)}"
        lines.append(
            f"date={r.time:%Y-%m-%d} time={r.time:%H:%M:%S} devname=waf-1 log_id=30001000 msg_id={5120400 + n:012} "
            'device_id=FVVM020000000042 vd="root" timezone="(GMT)Greenwich Mean Time: Dublin,Edinburgh,Lisbon,London" '
            'type=traffic subtype="https" pri=notice proto=tcp service=https/tls1.2 status=success reason=none '
            f"policy=site original_src={r.client} src={r.client} src_port={r.port} dst={server} dst_port=80 "
            f"http_request_time={d.randint(0, 3)} http_response_time={d.randint(0, 500)} "
            f"http_request_bytes={d.randint(200, 900)} http_response_bytes={size(r, d)} "
            f'http_method={r.method.lower()} http_url="{r.path}" http_host="{HOST}" http_agent="{r.agent}" '
            f'http_retcode={r.status} msg="HTTPS {r.method.lower()} request from {r.client}:{r.port} to {server}:80" '
            'original_srccountry="Reserved" srccountry="Reserved" content_switch_name="none" server_pool_name="web" '
            f'user_name="Unknown" http_refer="{referrer(d, "none")}" http_version="1.x" dev_id=none'
        )
    return lines


def oauth2_proxy(requests):
    return [
        f"{r.socket} - {uid(d)} - user{own(r).randrange(10**6)}@example.com [{r.time:%Y/%m/%d %H:%M:%S}] {HOST} "
        f'{r.method} / "{r.path}" HTTP/1.1 "{r.agent}" {r.status} {size(r, d)} {d.random() / 2:.3f}'
        for r, d in dice(requests)
    ]


def barracuda_waf(requests):
    lines = []
    for r, d in dice(requests):
        path, query = split(r)
        took, none = d.randint(2, 600), '"-"'
        lines.append(
            f"{r.time:%Y-%m-%d %H:%M:%S}.{d.randrange(1000):03} +0000  waf1 TR 198.51.100.250 443 {r.client} {r.port} "
            f'"-" "-" {r.method} TLSv1.3 {HOST} HTTP/1.1 {r.status} {size(r, d)} {d.randint(200, 900)} 0 '
            f"{took + d.randint(0, 30)} 10.4.0.{d.randint(11, 13)} 80 {took} REQ-0+RES-0  SERVER DEFAULT PASSIVE VALID "
            f'{path} {query or none} {referrer(d, none)} sid={hexes(own(r), 16)} "{r.agent}" {r.client} {r.port} '
            '"-" "-" "-" "-"'
        )
    return lines


def gitea_router(requests):
    handlers = ["web/home.go:35(web.Home)", "repo/view_home.go:310(repo.Home)", "user/profile.go:41(user.Profile)"]
    return [
        f"{r.time:%Y/%m/%d %H:%M:%S} HTTPRequest [I] router: completed {r.method} {r.path} for {r.socket}, "
        f"{r.status} {HTTPStatus(r.status).phrase} in {d.random() * 300:.1f}ms @ {d.choice(handlers)}"
        for r, d in dice(requests)
    ]


FORMATS = {
    write.__name__: write
    for write in (
        railway,
        edgeone,
        adobe_aem_cdn,
        amplitude,
        goatcounter,
        simple_analytics,
        fortiweb,
        oauth2_proxy,
        barracuda_waf,
        gitea_router,
    )
}
ABSENT = {name: set() for name in FORMATS} | {
    "amplitude": {"agent", "status", "method"},
    "goatcounter": {"agent", "status", "method"},
    "simple_analytics": {"status", "method"},
    "gitea_router": {"agent"},
}
