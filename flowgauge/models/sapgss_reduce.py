"""Merging thousands of gamma distributions into a few, so that their mixture's quantiles are cheap.

The particles are sorted into a grid over log shape and log mean, laid out in standard deviations of the cloud. Each
occupied cell becomes one gamma with the cell's weight, mean and variance. So the mixture keeps its first two moments
exactly, and the few particles with a small shape, which make its tails, keep cells of their own.
"""

import math

import numpy as np

from flowgauge.arrays import Floats, Ints
from flowgauge.jit import helper, kernel

_SHAPE_BINS, _SHAPE_WIDTH = 10, 0.7
_MEAN_BINS, _MEAN_WIDTH = 3, 1.4
_SAMPLE = 512  # Enough particles to lay out the grid.
CELLS = _SHAPE_BINS * _MEAN_BINS


@helper
def _rough_log(x: float) -> float:
    """Read as an integer, a positive number is a piecewise linear function of its log."""
    return float(np.int32(np.float64(x).view(np.int64) >> 32))


@helper
def _add_axis(values: Floats, bins: int, width: float, cells: Ints) -> None:
    """Split each cell into `bins`, each `width` standard deviations of log `values` wide. The outer two are open."""
    origin = _rough_log(values[0])
    stride = 1 + len(values) // _SAMPLE
    seen = total = squares = 0.0
    for i in range(0, len(values), stride):
        offset = _rough_log(values[i]) - origin
        seen += 1.0
        total += offset
        squares += offset * offset
    centre = total / seen
    scale = 1.0 / (width * math.sqrt(max(squares / seen - centre * centre, 1.0)))
    for i in range(len(values)):
        place = np.int32((_rough_log(values[i]) - origin - centre) * scale + 0.5 * bins)
        cells[i] = cells[i] * bins + max(0, min(place, bins - 1))


@kernel
def reduce(shapes: Floats, means: Floats, cells: Ints, out: Floats) -> None:
    """Write the weights, shapes and rates of the merged gammas to the rows of `out`, which is (3, CELLS).

    `cells` is room for one number a particle. An empty cell has weight 0, and shape and rate 1.
    """
    size = len(shapes)
    for i in range(size):
        cells[i] = 0
    _add_axis(shapes, _SHAPE_BINS, _SHAPE_WIDTH, cells)
    _add_axis(means, _MEAN_BINS, _MEAN_WIDTH, cells)

    # Each cell keeps its count, its first mean, and sums about that mean, which do not cancel when shapes are huge.
    sums = np.zeros((CELLS, 4))
    for i in range(size):
        cell = np.uint64(cells[i])
        if sums[cell, 0] == 0.0:
            sums[cell, 1] = means[i]
        offset = means[i] - sums[cell, 1]
        sums[cell, 0] += 1.0
        sums[cell, 2] += offset
        sums[cell, 3] += offset * offset + means[i] * means[i] / shapes[i]
    for k in range(CELLS):
        count = sums[k, 0]
        out[0, k] = count / size
        out[1, k] = out[2, k] = 1.0
        if count > 0.0:
            offset = sums[k, 2] / count
            mean = sums[k, 1] + offset
            rate = mean / (sums[k, 3] / count - offset * offset)
            out[1, k] = mean * rate
            out[2, k] = rate
