"""Loopback ports, and whether anything but loopback exists."""

import contextlib
import random
import socket

HOST = "127.0.0.1"
# Below the range that systems give to outgoing connections, so none takes a port while its server is down.
_PORTS = range(12_000, 32_000)
_handed_out: set[int] = set()


def is_isolated() -> bool:
    """True if loopback is the only network interface, as under `infra/isolated`."""
    return [name for _, name in socket.if_nameindex()] == ["lo"]


def is_free(port: int) -> bool:
    with socket.socket() as probe, contextlib.suppress(OSError):
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind((HOST, port))
        return True
    return False


def free_port() -> int:
    """A port that nothing listens on, and that this process has not been given before."""
    while True:
        port = random.SystemRandom().choice(_PORTS)
        if port not in _handed_out and is_free(port):
            _handed_out.add(port)
            return port


def is_listening(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_connection((HOST, port), timeout=1):
        return True
    return False
