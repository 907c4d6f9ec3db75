"""Forward filtering and backward sampling of gamma random walks, which three of the samplers repeat."""

import numpy as np
from numpy.typing import ArrayLike

from flowgauge.arrays import Floats
from flowgauge.jit import kernel
from flowgauge.models.gamma_backward import CARRIED, RATE, SHAPE, TRACK_FIELDS, sample
from flowgauge.offline.chains import words


@kernel
def _forward(counts: Floats, exposures: Floats, discounts: Floats, priors: Floats, floor: float, out: Floats) -> None:
    for s in range(counts.shape[1]):
        shape, rate = priors[0, s], priors[1, s]
        for t in range(len(counts)):
            seen = exposures[t, s] > 0.0
            kept = discounts[t, s] if seen else min(max(discounts[t, s], floor / shape), 1.0)
            shape, rate = max(kept * shape + counts[t, s], floor), kept * rate + exposures[t, s]
            out[t, s, 0, SHAPE], out[t, s, 0, RATE] = shape, rate
            if t:
                out[t - 1, s, 0, CARRIED] = kept


def draw_paths(
    counts: Floats, exposures: Floats, discounts: ArrayLike, priors: ArrayLike, floor: float, rng: np.random.Generator
) -> Floats:
    """One (T, S) draw of rates, whose counts are Poisson with the mean rate x exposure.

    Args:
        counts: (T, S) 0 where missing.
        exposures: (T, S) 0 where missing.
        discounts: Into each window, as anything that broadcasts to (T, S).
        priors: The shapes and the rates before the first window, as anything that broadcasts to (2, S).
        floor: The least shape after a window.
        rng: The source of the draw.
    """
    (length, size), tracks = counts.shape, np.zeros((*counts.shape, 1, TRACK_FIELDS))
    counts, exposures, each = (np.full(counts.shape, part, np.float64) for part in (counts, exposures, discounts))
    _forward(counts, exposures, each, np.full((2, size), priors, np.float64), float(floor), tracks)
    out, (rates, means) = np.empty((length, size, 2)), np.zeros((2, size, 1))
    sample(tracks, np.ones((size, 1), np.int64), words(rng, counts.shape), rates, means, np.empty((2, 1)), out)
    return out[..., 0]
