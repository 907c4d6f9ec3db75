"""A seeded news site that writes an access log and knows the truth about it."""

from flowgauge.simulate.messy.parts import PARTS
from flowgauge.simulate.messy.requests import LABELS, LabelledBlock
from flowgauge.simulate.simulation import Simulation

__all__ = ["LABELS", "PARTS", "LabelledBlock", "Simulation"]
