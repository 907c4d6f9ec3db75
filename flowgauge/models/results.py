"""From a model's own arrays to the protocol's `Fit` and `Forecast`."""

from collections.abc import Sequence

import numpy as np

from flowgauge.arrays import Floats
from flowgauge.models.protocol import Counts, Fit, Forecast, Model, State, Streams

MEAN, MEDIAN, LOWER_COUNT, UPPER_COUNT, LOG_PROB, PIT, BEFORE = range(7)
"""The places of what is reported from before a count, and how many they are."""

RATE, RATE_LOWER, RATE_UPPER, LOG_RATE = range(4)
AFTER = LOG_RATE + 3
"""The same for after it. The log rate has three cumulants, and the model's extras follow them."""


def blank(length: int, size: int, extras: int) -> tuple[Floats, Floats]:
    """Room for what is reported before and after each of `length` windows of `size` streams."""
    return np.empty((length + 1, size, BEFORE)), np.empty((length, size, AFTER + extras))


def to_fit(before: Floats, after: Floats, extras: Sequence[str]) -> Fit:
    mean, median, lower, upper, log_prob, pit = before.transpose(2, 0, 1).copy()
    columns = after.transpose(2, 0, 1).copy()
    return Fit(
        forecast=Forecast(mean, median, lower, upper),
        log_prob=np.minimum(log_prob[:-1], 0.0),  # Rounding can leave the log of a near certainty just above 0.
        pit=np.clip(pit[:-1], 0.0, 1.0),
        rate=columns[RATE],
        rate_lower=columns[RATE_LOWER],
        rate_upper=columns[RATE_UPPER],
        log_rate=columns[LOG_RATE:AFTER],
        extras=dict(zip(extras, columns[AFTER:], strict=True)),
    )


def coming(model: Model, state: State, streams: Streams, occupancy: Floats | None = None) -> Forecast:
    """`Model.forecast` for any model: the last forecast of an update with no windows."""
    opening = None if occupancy is None else np.asarray(occupancy)[None]
    nothing = Counts(np.empty(0, np.int64), np.empty((0, len(streams.ids))), opening)
    found = model.update(state, streams, nothing)[1].forecast
    return Forecast(found.mean[0], found.median[0], found.lower[0], found.upper[0])
