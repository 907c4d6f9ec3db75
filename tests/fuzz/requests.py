"""Request targets, against `urllib.parse`; and request lines, statuses and hashes, which have only invariants."""

import re
from urllib.parse import urlparse, urlsplit

import numpy as np

from flowgauge.io.logs.kernels.hashing import distinct_keys, fingerprints
from flowgauge.io.logs.kernels.requests import TargetSyntax, read_requests, read_statuses, read_targets
from tests.fuzz.buffers import alone, packed, text_at
from tests.fuzz.mutation import check_each, mutate

SEGMENTS = ("", "a", "news", "en", "en-us", "v2", "2026", "a.b", ".", "..", "x.tar.gz", "%C3%A9", "%", "a;b=c", "a:")
STATUSES = (b"200", b"404", b"200.0", b"200,0", b"2.00E+02", b"-", b"-1", b"0")
# A path or an absolute URL, in printable ASCII. In a request, two slashes do not begin a host.
_COMPARABLE = re.compile(rb"(?:/(?!/)|https?://)[!-Z\\^-~]*")


def _target(rng):
    origin = rng.choice(("", "", "http://example.com", "https://u:p@example.com:8443"))
    path = "".join("/" + rng.choice(SEGMENTS) for _ in range(rng.randrange(not origin, 5)))
    return (origin + path + rng.choice(("", "", "?", "?a=/b.c?d", "?u=http://a/")) + rng.choice(("", "#a?b"))).encode()


def check_target(text):
    data, span = alone(text)
    for syntax in TargetSyntax(1), TargetSyntax(3, parameters=True), TargetSyntax(3, True, True):
        host, prefix, extension, path, query = (text_at(data, part) for part in read_targets(data, span, syntax))
        if _COMPARABLE.fullmatch(text):
            url = (urlparse if syntax.parameters else urlsplit)(text)
            _, dot, after_dot = url.path.rpartition(b"/")[2].rpartition(b".")
            expected = url.netloc, url.path.strip(b"/"), url.query, after_dot if dot else b""
            assert (host, path, query, extension) == expected, (host, path, query, extension)
            longest = re.match(rb"(/*[^/]*/?){%d}" % syntax.depth, url.path.lstrip(b"/"))[0]
            assert longest.startswith(prefix) if syntax.names_only else prefix == longest, prefix


def _results(data, span):
    method, target = np.zeros_like(span), np.zeros_like(span)
    read_requests(data, span, method, target)
    numbers = read_statuses(data, span), fingerprints(data, *span, 1), distinct_keys(data, *span, 1)
    return text_at(data, method), text_at(data, target), *(each.item() for each in numbers)


def check_surroundings(text):
    """A field's result does not depend on the bytes around it."""
    expected = _results(*alone(text))
    for around in b"/1.1 200", b"00000000":
        data, span = packed([around, text, around])
        assert (found := _results(data, span[:, 1:2].copy())) == expected, (found, expected)


def fuzz_targets(rng):
    targets = [_target(rng) for _ in range(100)]
    return check_each(check_target, targets + [mutate(rng, target, targets) for target in targets * 2])


def fuzz_request_lines(rng):
    texts = list(STATUSES)
    for _ in range(50):
        method, target = rng.choice((b"GET", b"POST")), _target(rng)
        texts.append(b"%s %s%s" % (method, target, rng.choice((b"", b" HTTP/1.1", b" HTTP/2", b" HTTP/2.0"))))
        assert _results(*alone(texts[-1]))[:2] == (method, target), texts[-1]
    return check_each(check_surroundings, texts + [mutate(rng, text, texts) for text in texts * 3])
