"""From a table of counts, events or trips to batches of flow counts. No Beam."""

from flowgauge.series.options import TableOptions
from flowgauge.series.reading import read_table
from flowgauge.series.table import CountTable

__all__ = ["CountTable", "TableOptions", "read_table"]
