"""The pipeline's stages, as Beam PTransforms.

    source -> CountFlows -> ForecastFlows -> GravityEffects

The elements between them are private columnar batches. `ToTables` or `ToRows` after any of them gives
that stage's table.
"""

from flowgauge.settings import Settings
from flowgauge.transforms.sinks import ToRows, ToTables
from flowgauge.transforms.sources import ParseLines, ReadLogs
from flowgauge.transforms.stages import CountFlows, ForecastFlows, GravityEffects

__all__ = ["CountFlows", "ForecastFlows", "GravityEffects", "ParseLines", "ReadLogs", "Settings", "ToRows", "ToTables"]
