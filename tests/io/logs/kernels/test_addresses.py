"""HAProxy's captured headers."""

import numpy as np
import pytest

from flowgauge.io.logs.kernels.addresses import read_captures
from tests.fuzz.buffers import alone, text_at


@pytest.mark.parametrize("captures", [b"https://a.example/b||Mozilla/5.0", b"|Mozilla/5.0|https://a.example/b||"])
def test_a_header_that_was_not_sent_replaces_no_other(captures):
    (data, span), headers = alone(captures), np.zeros((4, 2, 1), np.int32)
    read_captures(data, span, *headers)
    assert [text_at(data, header) for header in headers] == [b"Mozilla/5.0", b"", b"", b"https://a.example/b"]
