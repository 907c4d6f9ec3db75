"""A seeded news site that writes an access log and knows the truth about it."""

from flowgauge.simulate.simulation import Simulation

__all__ = ["Simulation"]
