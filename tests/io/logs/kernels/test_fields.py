"""Request lines and dates at the edges of their syntax."""

import numpy as np
import pytest

from flowgauge.io.logs.kernels.requests import read_requests
from flowgauge.io.logs.kernels.timestamps import UNPARSED, parse_timestamps
from tests.fuzz.buffers import alone, packed, text_at


@pytest.mark.parametrize("after", [b"", b"/1.1 200"])
@pytest.mark.parametrize(
    ("request_line", "expected"), [(b"GET /a HTTP/2", b"/a"), (b"GET HTTP/2", b""), (b"GET /a HTTP", b"/a HTTP")]
)
def test_a_protocol_is_looked_for_only_in_its_field(request_line, expected, after):
    (data, spans), (method, target) = packed([request_line, after]), np.zeros((2, 2, 1), np.int32)
    read_requests(data, spans[:, :1].copy(), method, target)
    assert text_at(data, target) == expected


def test_a_month_is_two_digits():
    assert parse_timestamps(*alone(b"2026-1x-02T09:00:00Z"))[1].tolist() == [UNPARSED]
