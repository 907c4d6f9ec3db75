"""Clients' addresses, against `ipaddress`; and HAProxy's captured headers, against what was written."""

from ipaddress import IPv4Address, IPv6Address, ip_address

import numpy as np

from flowgauge.io.logs.kernels.addresses import read_captures, read_clients
from tests.fuzz.buffers import alone, text_at
from tests.fuzz.mutation import check_each, mutate

_ABSENT = np.zeros((2, 1), np.int32)
# In the order of the arguments of `read_captures`.
_CAPTURES = (b"Mozilla/5.0 (X11; Linux)", b"203.0.113.9, 10.0.0.1", b"www.example.com", b"https://example.com/a")


def _address(rng):
    """An address, and one way to write it."""
    if rng.random() < 0.5:
        address = IPv4Address(rng.getrandbits(32))
        return address, rng.choice(("", "", "::ffff:", "::FFFF:", "0:0:0:0:0:ffff:")) + str(address)
    groups = [rng.choice((0, 0, rng.getrandbits(4), rng.randrange(0xFFFF))) for _ in range(8)]
    address = IPv6Address(":".join(f"{group:x}" for group in groups))
    return address, rng.choice((address.compressed, address.exploded, address.compressed.upper()))


def _client(text, has_port=False):
    data, span = alone(text)
    return text_at(data, read_clients(data, span, _ABSENT, _ABSENT, has_port, True))


def _forwarded(text):
    data, span = alone(text)
    return text_at(data, read_clients(data, _ABSENT, span, _ABSENT, False, True))


def _captured(text):
    (data, span), headers = alone(text), [_ABSENT.copy() for _ in _CAPTURES]
    read_captures(data, span, *headers)
    return [text_at(data, header) for header in headers]


def check(text):
    """Any text gives spans inside it, and a bare address is kept, or is reduced to the IPv4 address at its end."""
    data, span = alone(text)
    text_at(data, read_clients(data, _ABSENT, _ABSENT, span, False, True))
    _captured(text), _client(text, has_port=True)
    found = _client(text), _forwarded(text)
    try:
        address = ip_address(text.decode())
    except ValueError:
        return
    if b"%" not in text:  # A zone may hold any text.
        expected = str(IPv4Address(address.packed[-4:])).encode() if b"." in text else text
        assert found == (expected, expected), found


def fuzz(rng):
    texts = []
    for _ in range(100):
        (address, bare), port = _address(rng), rng.randrange(65536)
        written = rng.choice((bare, f"[{bare}]", f"[{bare}]:{port}") if ":" in bare else (bare, f"{bare}:{port}"))
        items = [*rng.choices(("unknown", "-", "", "_hidden"), k=rng.randrange(3)), written, _address(rng)[1]]
        listed = rng.choice((",", ", ", ",+", " , ")).join(items[: rng.choice((-1, None))])
        found = _client(written.encode()), _client(f"{bare}:{port}".encode(), True), _forwarded(listed.encode())
        assert [ip_address(text.decode()) for text in found] == [address] * 3, (bare, listed, found)

        headers = [rng.choice((header, header, b"")) for header in _CAPTURES]
        captures = b"|".join(rng.sample(headers, len(headers)))
        assert _captured(captures) == headers, captures
        texts += [bare.encode(), listed.encode(), f' "{listed}"'.encode(), captures]
    return check_each(check, texts + [mutate(rng, text, texts) for text in texts])
