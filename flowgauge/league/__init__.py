"""Ranks models by their forecasts of the same counts. No Beam."""

from flowgauge.league.folder import read_folder
from flowgauge.league.standings import League, Standing, compare
from flowgauge.league.subset import affordable

__all__ = ["League", "Standing", "affordable", "compare", "read_folder"]
