"""Declared formats that have no writer of their own, and other programs' format strings. None needs inference."""

import json
from urllib.parse import quote

import pytest

from tests.io.logs import writers as w
from tests.io.logs.test_formats import EXPECTED, REQUESTS, visits


def local(r):
    return f"{r.time:%d/%b/%Y:%H:%M:%S} +0000"


def real_time(r):
    start = [f"{r.second}.123", r.client, "0.001", r.status, 512, r.method, "https", w.HOST, r.path, 99, "LHR5", "id"]
    headers = [quote(r.agent), "-", "-", "-", "Hit", "198.51.100.77"]
    return "\t".join(map(str, [*start, "d1.cloudfront.net", "0.002", "HTTP/2.0", "IPv4", *headers, *"-" * 18]))


def app_service(r):
    request = {"CsMethod": r.method, "CsUriStem": r.path, "CIp": r.client, "ScStatus": r.status, "CsHost": w.HOST}
    return request | {"UserAgent": r.agent.replace(" ", "+")}


def router(r):
    request = f'method={r.method} path="{r.path}" fwd="{r.client},{w.PROXY}"'
    return f'at=info {request} dyno=web.1 status={r.status} ua="{r.agent}"'


LINES = {
    "CloudFront real-time": real_time,
    "App Service": lambda r: json.dumps({"time": f"{r.iso}Z", "properties": app_service(r)}),
    "App Service, as a string": lambda r: json.dumps({"time": f"{r.iso}Z", "properties": json.dumps(app_service(r))}),
    "a Heroku drain": lambda r: f"270 <158>1 {r.iso}.1+00:00 host heroku router - {router(r)}",
    "an app in a Heroku drain": lambda r: f"99 <190>1 {r.iso}.1+00:00 host app web.1 - {w.clf(r)}",
    "Nginx Proxy Manager's other format": lambda r: (
        f'[{local(r)}] {r.status} - {r.method} https {w.HOST} "{r.path}" [Client {r.client}] [Length 5] [Gzip -] '
        f'"{r.agent}" "-"'
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_the_same_visits(tmp_path, name):
    assert visits(tmp_path, w.joined(map(LINES[name], REQUESTS))) == EXPECTED


def test_a_vendors_names_mean_nothing_without_its_signature(tmp_path):
    events = [w.segment(r) for r in REQUESTS]
    for event in events:
        event.setdefault("properties", {}).update(httpStatus=404, httpMethod="POST")
    assert visits(tmp_path, w.joined(map(json.dumps, events))) == EXPECTED


FORMATS = {
    'log-format %d %t %~%h:%^ "%r" %s "%u"': lambda r: f'{r.time:%F %T}   {r.socket} "{r.line}" {r.status} "{r.agent}"',
    r"%x.%^\t~h{, }\t%m\t%U\t%s\t%u": lambda r: (
        f"{r.second}.5\t{r.client}, {w.PROXY}\t{r.method}\t{r.path}\t{r.status}\t{r.agent}"
    ),
    '{"a": "%dT%t+%^", "b": "%h", "c": "%r", "d": %s, "e": "%u"}': lambda r: json.dumps(
        {"a": f"{r.iso}+00:00", "b": r.client, "c": r.line, "d": r.status, "e": r.agent}
    ),
    "access_log_format = '%({x-forwarded-for}i)s %(t)s %(m)s %(U)s %(s)s %(D)s %(a)s'": lambda r: (
        f"{r.client} [{local(r)}] {r.method} {r.path} {r.status} 12 {r.agent}"
    ),
    '<Valve pattern="%a %{yyyy-MM-dd HH:mm:ss}t &quot;%r&quot; %s %{User-Agent}i" />': lambda r: (
        f'{r.client} {r.time:%F %T} "{r.line}" {r.status} {r.agent}'
    ),
}


@pytest.mark.parametrize("text", FORMATS)
def test_other_programs_format_strings(tmp_path, text):
    assert visits(tmp_path, w.joined(map(FORMATS[text], REQUESTS)), log_formats=[text]) == EXPECTED
