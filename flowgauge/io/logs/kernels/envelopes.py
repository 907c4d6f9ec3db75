"""Strips the envelope that syslog, Kubernetes or Docker puts in front of a line."""

import numpy as np

from flowgauge.arrays import Array, Bytes
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide, word
from flowgauge.io.logs.kernels.scanning import skip_leading
from flowgauge.jit import helper, kernel

ENVELOPES = ("", "syslog", "Kubernetes", "Docker")
_NONE, _SYSLOG, _KUBERNETES, _DOCKER = range(len(ENVELOPES))
_SPACE, _COLON, _LESS, _MORE, _OPEN, _CLOSE, _BAR, _MINUS, _T, _DOT, _BACKSLASH, _ONE, _NINE = b" :<>[]|-T.\\19"
_A, _Z, _QUOTE, _TAB, _BRACE, _LOWER_CASE = b'az"\t{ '
_STDOUT, _STDERR, _POD = (int.from_bytes(text, "little") for text in (b"stdout F", b"stderr F", b"[pod/"))
_FIVE_BYTES = (1 << 40) - 1
_MIN_LINE_BYTES = 26  # The kernel reads fixed offsets below this without checking.


@helper
def _next_word(data: Pointer, at: int, end: int) -> int:
    return skip_leading(data, find(data, min(at, end), end, _SPACE), end, _SPACE)


@helper
def _skip_inner_tag(data: Pointer, at: int, end: int) -> int:
    """The offset after a second `host program: `, which the journal keeps from nginx's own syslog header; or `at`."""
    second = _next_word(data, at, end)
    stop = find(data, second, end, _SPACE)
    is_tag = second + 1 < stop < end and find(data, at, stop, _COLON) == stop - 1
    is_tag = is_tag and _A <= byte(data, second) | _LOWER_CASE <= _Z and find(data, at, stop, _QUOTE) == stop
    return stop + 1 if is_tag else at


@helper
def _skip_tag(data: Pointer, at: int, end: int) -> int:
    """The offset after syslog's `host program: `, in which the host is optional. Zero if there is no such tag."""
    for _ in range(2):
        stop = find(data, at, end, _SPACE)
        if find(data, at, stop, _QUOTE) < stop or (at < stop and byte(data, at) == _BRACE):
            break
        if stop > at and byte(data, stop - 1) == _COLON:
            return _skip_inner_tag(data, min(stop + 1, end), end)
        at = _next_word(data, at, end)
    return 0


@helper
def _skip_rfc5424_header(data: Pointer, at: int, end: int) -> int:
    """The offset after the version, time, host, program, process id, message id and structured data.

    Heroku leaves the last out.
    """
    for _ in range(6):
        at = _next_word(data, at, end)
    if at < end and byte(data, at) != _OPEN and byte(data, at) != _MINUS:
        return at
    while at < end and byte(data, at) == _OPEN:
        while at < end and byte(data, at) != _CLOSE:
            at += 2 if byte(data, at) == _BACKSLASH else 1
        at += 1
    return _next_word(data, at, end)


@helper
def _skip_timestamped(data: Pointer, at: int, second: int, end: int, kind: int) -> tuple[int, int]:
    """The payload's offset and the envelope of a line whose first word is an ISO 8601 time, or `at` and `kind`."""
    if find(data, at, second, _TAB) < second:
        return at, kind
    if second + 8 <= end and (wide(word(data, second)) == _STDOUT or wide(word(data, second)) == _STDERR):
        return min(second + 9, end), _KUBERNETES
    payload = _skip_tag(data, second, end)
    if payload:  # rsyslog's default.
        return payload, _SYSLOG
    if second - at > 28 and byte(data, at + 19) == _DOT:  # Nanoseconds, which a load balancer's times lack.
        return second, _DOCKER
    return at, kind


@kernel
def _unwrap(block: Bytes, starts: Array, ends: Array, payloads: Array, kinds: Array, times: Array) -> None:
    data = pointer(block)
    for i in range(len(starts)):
        at, end, kind = wide(starts[i]), wide(ends[i]), _NONE
        if at + _MIN_LINE_BYTES > end:
            continue
        space = find(data, at, at + 6, _SPACE)
        if _ONE <= byte(data, at) <= _NINE and space < at + 6 and byte(data, space + 1) == _LESS:
            at = space + 1  # The length that frames a message over TCP, as in RFC 6587.
        if byte(data, at) == _LESS and find(data, at, at + 5, _MORE) < at + 5:  # <190>
            at, kind = find(data, at, at + 5, _MORE) + 1, _SYSLOG
        second = _next_word(data, at, end)
        third = _next_word(data, second, end) if second - at <= 6 else end
        if kind and byte(data, at) == _ONE and second == at + 2:
            times[0, i], times[1, i] = second, find(data, second, end, _SPACE)
            at = _skip_rfc5424_header(data, at, end)
        elif byte(data, at + 4) == _MINUS and byte(data, at + 10) == _T and byte(data, at + 13) == _COLON:
            times[0, i], times[1, i] = at, find(data, at, end, _SPACE)
            at, kind = _skip_timestamped(data, at, second, end, kind)
        elif third + 8 < end and byte(data, third + 2) == _COLON:  # RFC 3164: Mar  2 09:00:00
            payload = _skip_tag(data, _next_word(data, third, end), end)
            at, kind = (payload, _SYSLOG) if payload else (at, kind)
        elif wide(word(data, at)) & _FIVE_BYTES == _POD:  # kubectl logs --prefix
            at, kind = second, _KUBERNETES
        elif second + 1 < end and byte(data, second) == _BAR and byte(data, second + 1) == _SPACE:  # Compose: web-1 |
            at, kind = second + 2, _DOCKER
        payloads[i], kinds[i] = at, kind


def unwrap(data: Bytes, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
    """Where each line's payload begins, its outermost envelope's index in `ENVELOPES`, and the span of its ISO time."""
    payloads, kinds, times = starts.copy(), np.zeros(len(starts), np.int8), np.zeros((2, len(starts)), np.int32)
    _unwrap(data, starts, ends, payloads, kinds, times)
    return payloads, kinds, times * (kinds > 0)
