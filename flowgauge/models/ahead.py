"""Forecasts several windows ahead, from any model.

A model already knows how to carry its beliefs through a window that it did not see. So its forecast for
K windows later is the one that it makes after K - 1 missing windows, with the occupancy unknown.
"""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar

import numpy as np

from flowgauge.arrays import Floats
from flowgauge.errors import InputError
from flowgauge.models.protocol import Counts, Fit, Forecast, Model, State, Streams

MAX_HORIZON = 300
_PARTS = ("mean", "lower", "upper")


def require_horizon(horizon: int) -> None:
    """Refuse a number of windows that cannot be forecast."""
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or not 1 <= horizon <= MAX_HORIZON:
        raise InputError(
            f"The horizon cannot be {horizon!r}: use a whole number of windows from 1 to {MAX_HORIZON}, "
            "and longer windows to see further."
        )


@dataclass(frozen=True)
class Ahead:
    """A model with the name, state and results of `model`, and its forecasts up to `horizon` windows ahead.

    For K from 2 to `horizon`, the extras `ahead_K_mean`, `ahead_K_lower` and `ahead_K_upper` of a window
    are the forecast, made after it, for the window K later.

    >>> from flowgauge.models import BDFM, fit
    >>> found = fit(Ahead(BDFM(), 20), [12, 9, 14, 11])
    >>> print(found.forecast.upper[-1], found.extras["ahead_20_upper"][-1])
    [20.] [26.]
    """

    name: ClassVar[str]  # Each instance takes its model's.

    model: Model
    horizon: int

    def __post_init__(self) -> None:
        require_horizon(self.horizon)
        if taken := set(self._added()) & set(self.model.extras):
            raise InputError(f"The model {self.model.name} already has an extra {min(taken)}: give it one horizon.")
        object.__setattr__(self, "name", self.model.name)

    @property
    def extras(self) -> tuple[str, ...]:
        return (*self.model.extras, *self._added())

    def init(self, streams: Streams) -> State:
        """The state before any count."""
        return self.model.init(streams)

    def forecast(self, state: State, streams: Streams, occupancy: Floats | None = None) -> Forecast:
        """The coming window's forecast."""
        return self.model.forecast(state, streams, occupancy)

    def update(self, state: State, streams: Streams, counts: Counts) -> tuple[State, Fit]:
        """Learn from the windows in order, and look ahead after each."""
        final, fit = self.model.update(state, streams, counts)
        if self.horizon == 1:
            return final, fit
        length, size, steps = len(counts.windows), len(streams.ids), np.arange(1, self.horizon)
        found, missing = np.empty((len(steps), len(_PARTS), length, size)), np.full((len(steps), size), np.nan)
        for t in range(length):
            state = final if t == length - 1 else self.model.update(state, streams, _window(counts, t))[0]
            # Each look has a call to itself, so that the model is given the true numbers of the coming windows.
            coming = self.model.update(state, streams, Counts(counts.windows[t] + steps, missing))[1].forecast
            for i, part in enumerate(_PARTS):
                found[:, i, t] = getattr(coming, part)[1:]
        added = dict(zip(self._added(), (column for step in found for column in step), strict=True))
        return final, replace(fit, extras={**fit.extras, **added})

    def _added(self) -> list[str]:
        return [f"ahead_{k}_{part}" for k in range(2, self.horizon + 1) for part in _PARTS]


def _window(counts: Counts, t: int) -> Counts:
    occupancy = None if counts.occupancy is None else counts.occupancy[t : t + 2]
    return Counts(counts.windows[t : t + 1], counts.values[t : t + 1], occupancy)
