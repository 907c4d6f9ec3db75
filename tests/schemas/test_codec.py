import numpy as np
import pytest

from flowgauge.schemas import codec
from flowgauge.schemas.batches import Tick


def test_round_trip():
    arrays = [np.arange(6.0).reshape(2, 3).T, np.empty((0, 4), np.int16), np.array([True, False, True]), np.array(5)]
    found = codec.unpack(codec.pack({"array": arrays, "dict": [Tick(3), "é\0", np.int64(2**62), 0.1]}))
    assert found["dict"] == [Tick(3), "é\0", 2**62, 0.1]
    for ours, theirs in zip(found["array"], arrays, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_any_damage_is_noticed():
    data = codec.pack([Tick(3), np.arange(3)])
    for at in [*range(5), *range(8, len(data))]:
        with pytest.raises(codec.UnreadableError):
            codec.unpack(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        with pytest.raises(codec.UnreadableError):
            codec.unpack(data[:at])


def test_a_newer_format_is_refused():
    with pytest.raises(codec.UnreadableError, match="newer"):
        codec.unpack(b"FLOWG" + bytes([codec.VERSION + 1]) + codec.pack(1)[6:])


def test_objects_are_not_stored():
    with pytest.raises(TypeError):
        codec.pack(np.array([object()]))
