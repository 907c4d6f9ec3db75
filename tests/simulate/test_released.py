"""Without a messy part, the log and the truth are those of the release."""

import json
from hashlib import sha256

import pytest

from flowgauge.simulate import Simulation


@pytest.mark.parametrize(
    ("settings", "log", "truth"),
    [
        ({"lines": 20_000}, "0a065c98f94f4ed2", "620029457d139cc6"),
        ({"lines": 50_000, "seed": 3, "duration": 7200, "surges": 2}, "0035ad21c26e3831", "c3488fe9791db2de"),
        ({"lines": 7, "duration": 60, "surges": 0, "drops": 0}, "4a244549e5b070d7", "a92ff978b6af4493"),
    ],
)
def test_released_settings_give_the_same_bytes(settings, log, truth):
    simulation = Simulation(**settings)
    assert sha256(b"".join(simulation.blocks())).hexdigest()[:16] == log
    assert sha256(json.dumps(simulation.truth()).encode()).hexdigest()[:16] == truth
