"""One hour of a small simulated site, which every way of running must count alike."""

from flowgauge.simulate import Simulation

SIMULATION = Simulation(lines=20_000, duration=3600)
LINES = b"".join(SIMULATION.blocks()).decode().splitlines()
START, END = SIMULATION.start, SIMULATION.start + SIMULATION.duration
FEW = "--max-sections=6"
"""For tests that write topics, in which every row is a message."""
