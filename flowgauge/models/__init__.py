"""Count models and the gravity model, on NumPy arrays. Beam is never imported."""

from flowgauge.models.ahead import Ahead
from flowgauge.models.auto import Auto
from flowgauge.models.bdfm import BDFM
from flowgauge.models.fitting import fit, fit_row
from flowgauge.models.gravity import KINDS, Effects, Gravity
from flowgauge.models.protocol import Counts, Fit, Forecast, Model, State, Streams
from flowgauge.models.registry import create, names, register
from flowgauge.models.sapgss import SAPGSS

__all__ = [
    "BDFM",
    "KINDS",
    "SAPGSS",
    "Ahead",
    "Auto",
    "Counts",
    "Effects",
    "Fit",
    "Forecast",
    "Gravity",
    "Model",
    "State",
    "Streams",
    "create",
    "fit",
    "fit_row",
    "names",
    "register",
]
