"""Finds each visitor's own address: without its port, and from behind any proxies."""

import numpy as np

from flowgauge.arrays import Array, Bytes
from flowgauge.io.logs.kernels.intrinsics import Pointer, byte, find, pointer, wide
from flowgauge.io.logs.kernels.scanning import skip_trailing
from flowgauge.jit import helper, kernel

_SPACE, _QUOTE, _COMMA, _DOT, _COLON, _PLUS, _OPEN, _CLOSE, _BAR, _SLASH = b' ",.:+[]|/'
_ZERO, _NINE, _A, _F, _Z, _M = b"09afzM"
_LOWER_CASE = 0x20


@helper
def _parse_address(data: Pointer, at: int, end: int, has_port: bool) -> tuple[int, int, bool]:
    """The span of a list item without padding, brackets and port, and whether it looks like an IP address."""
    while at < end and (byte(data, at) == _SPACE or byte(data, at) == _PLUS):
        at += 1
    end = skip_trailing(data, at, end, _SPACE)
    if at < end and byte(data, at) == _OPEN:
        at, end, has_port = at + 1, find(data, at, end, _CLOSE), False
    colons, dots, last_colon, previous_colon, is_hex = 0, 0, end, at, True
    for j in range(at, end):
        char = byte(data, j)
        if char == _COLON:
            colons, previous_colon, last_colon = colons + 1, last_colon, j
        elif char == _DOT:
            dots += 1
        else:
            is_hex &= _ZERO <= char <= _NINE or _A <= char | _LOWER_CASE <= _F
    if colons and (has_port or (colons == 1 and dots)):
        end, last_colon, colons = last_colon, previous_colon, colons - 1
    if is_hex and colons > 1 and dots == 3:  # An IPv4-mapped IPv6 address.
        at = last_colon + 1
    return at, max(at, end), is_hex and (dots == 3 or colons > 1)


@helper
def _first_address(data: Pointer, at: int, end: int, has_port: bool) -> tuple[int, int, bool]:
    """`_parse_address` of the first IP address in a comma-separated list, or else of its last item."""
    while True:
        comma = find(data, at, end, _COMMA)
        start, stop, is_address = _parse_address(data, at, comma, has_port)
        if is_address or comma == end:
            return start, stop, is_address
        at = comma + 1


@helper
def _is_bare(data: Pointer, at: int, end: int) -> bool:
    """Whether a field has only digits and dots, and so nothing to be taken off. Most have, and this is quick."""
    is_bare = True
    for j in range(at, end):
        is_bare &= (byte(data, j) >= _DOT) & (byte(data, j) <= _NINE)
    return is_bare


@kernel
def _find_clients(
    block: Bytes, client: Array, forwarded: Array, extra: Array, has_port: bool, use_forwarded: bool, out: Array
) -> None:
    data = pointer(block)
    for i in range(client.shape[1]):
        at, end, is_address = wide(forwarded[0, i]), wide(forwarded[1, i]), False
        extra_start, extra_end = wide(extra[0, i]), wide(extra[1, i])
        if extra_start + 2 < extra_end and byte(data, extra_start + 1) == _QUOTE:
            at, end = extra_start + 2, find(data, extra_start + 2, extra_end, _QUOTE)
        start = stop = 0
        if at < end and (use_forwarded or client[0, i] == client[1, i]):
            start, stop, is_address = _first_address(data, at, end, False)
            # After a combined line, an address with a port is an upstream's.
            if extra_start != extra_end and stop < end:
                is_address &= byte(data, stop) != _COLON and byte(data, stop) != _CLOSE
        if not is_address:
            start, stop = wide(client[0, i]), wide(client[1, i])
            if not _is_bare(data, start, stop):
                start, stop, _ = _first_address(data, start, stop, has_port)
        out[0, i], out[1, i] = start, stop


def read_clients(
    data: Bytes, client: Array, forwarded: Array, extra: Array, has_port: bool, use_forwarded: bool
) -> Array:
    """The span of each line's address.

    With `use_forwarded`, or with no client, that is the first IP address in X-Forwarded-For, if there is one. A quoted
    field at the start of `extra` is taken as that header.
    """
    out = np.empty_like(client)
    _find_clients(data, client, forwarded, extra, has_port, use_forwarded, out)
    return out


@kernel
def _assign_captures(
    block: Bytes, captures: Array, agent: Array, forwarded: Array, host: Array, referrer: Array
) -> None:
    data = pointer(block)
    for i in range(captures.shape[1]):
        at, end = wide(captures[0, i]), wide(captures[1, i])
        while at < end:
            stop = find(data, at, end, _BAR)
            slash, space = find(data, at, stop, _SLASH), find(data, at, stop, _SPACE)
            is_url = slash < space and (slash == at or byte(data, slash - 1) == _COLON)
            if at < stop and _first_address(data, at, stop, False)[2]:
                forwarded[0, i], forwarded[1, i] = at, stop
            elif min(slash, space) == stop and find(data, at, stop, _DOT) < stop:
                host[0, i], host[1, i] = at, stop
            elif is_url:
                referrer[0, i], referrer[1, i] = at, stop
            elif at < stop and byte(data, at) <= _Z and (agent[0, i] == agent[1, i] or byte(data, at) == _M):
                agent[0, i], agent[1, i] = at, stop
            at = stop + 1


def read_captures(data: Bytes, captures: Array, agent: Array, forwarded: Array, host: Array, referrer: Array) -> None:
    """Overwrite the spans `agent`, `forwarded`, `host` and `referrer` with HAProxy's captured headers.

    These have no names, so an IP address is X-Forwarded-For, a dotted word is the host, a URL is the Referer, and other
    text is the agent. A later agent replaces an earlier one only if it starts with M, as Mozilla does.
    """
    _assign_captures(data, captures, agent, forwarded, host, referrer)
