"""One hour of a small simulated site, tidy and messy, which every way of running must count alike."""

from functools import cache

from flowgauge.simulate import Simulation

SIMULATION = Simulation(lines=20_000, duration=3600)
LINES = b"".join(SIMULATION.blocks()).decode().splitlines()
START, END = SIMULATION.start, SIMULATION.start + SIMULATION.duration
FEW = "--max-sections=6"
"""For tests that write topics, in which every row is a message."""


@cache
def messy_lines():
    """Four hours, with a burst of each kind of machine."""
    return b"".join(Simulation.messy(lines=36_000, duration=14_400, bursts=4, drops=0).blocks()).decode().splitlines()
