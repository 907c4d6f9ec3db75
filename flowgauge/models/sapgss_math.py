"""Logs, exponentials and negative binomial probabilities over all the particles at once.

One update needs about twenty of these functions for each particle. A call into the C library handles one number at
a time, so `log` and `exp` are written here as plain arithmetic, which the compiler turns into vector instructions.
"""

import math

import numpy as np

from flowgauge.arrays import Floats
from flowgauge.jit import helper

_LOG2 = math.log(2.0)
_LOG2_HIGH = 0.693145751953125  # Few enough bits that its product with any exponent is exact.
_LOG2_LOW = 1.4286068203094173e-06
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUND = 1.5 * 2.0**52  # Adding this leaves a small number, rounded, in the low bits of the sum.
_ROUND_BITS = int(np.float64(_ROUND).view(np.int64))

LOGIT_LIMIT = 25.0


@helper
def log(x: float) -> float:
    """The log of a positive, normal number: split off a power of 2, then sum the series of 2 atanh(s)."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF) >> 52
    rest = np.int64(bits - (power << 52)).view(np.float64)
    s = (rest - 1.0) / (rest + 1.0)
    s2 = s * s
    s4 = s2 * s2
    low = (2.0 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    high = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15) + s4 * (2 / 17))
    return float((np.int64(power + _ROUND_BITS).view(np.float64) - _ROUND) * _LOG2 + s * (low + s4 * s4 * high))


@helper
def exp(x: float) -> float:
    """The exponential to 12 digits, for x up to 700. Anything below -700 counts as -700."""
    x = x if x > -700.0 else -700.0
    shifted = x * (1.0 / _LOG2) + _ROUND
    power = shifted - _ROUND
    r = x - power * _LOG2_HIGH - power * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800)
    scale = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return float((low + r4 * (middle + r4 * high)) * scale)


@helper
def to_discounts(logits: Floats) -> None:
    """Replace logits by discounts, which stay strictly between 0 and 1."""
    for i in range(len(logits)):
        logit = logits[i] if logits[i] > -LOGIT_LIMIT else -LOGIT_LIMIT
        logits[i] = 1.0 / (1.0 + exp(-logit if logit < LOGIT_LIMIT else -LOGIT_LIMIT))


@helper
def to_weights(logs: Floats) -> float:
    """Replace log weights by weights, the largest of which is 1. Return the log of their mean before scaling."""
    top = logs[0]
    for i in range(len(logs)):
        top = logs[i] if logs[i] > top else top
    for i in range(len(logs)):
        logs[i] = exp(logs[i] - top)
    total = 0.0
    for i in range(len(logs)):
        total += logs[i]
    return float(top + math.log(total / len(logs)))


@helper
def _stirling(z: float) -> float:
    """log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, to 3e-9 when z is at least 4."""
    w = 1.0 / z
    w2 = w * w
    return w * (1 / 12 - w2 * (1 / 360 - w2 * (1 / 1260 - w2 * (1 / 1680))))


@helper
def count_log_probs(count: float, shapes: Floats, means: Floats, out: Floats) -> None:
    """The log probability of a Poisson count under each gamma prior for its rate (eq. 11).

    Both log-gamma terms are moved up by 4, where Stirling's series holds for any shape, and are subtracted on paper
    so that four logs remain. Each has a short loop of its own, which lets the processor overlap the particles.
    """
    constant = count + math.lgamma(count + 1.0)
    for i in range(len(out)):
        r = shapes[i]
        out[i] = _stirling(r + count + 4.0) - _stirling(r + 4.0) - constant
    for i in range(len(out)):
        r = shapes[i]
        n = r + count
        out[i] += log((r * (r + 1.0) * (r + 2.0) * (r + 3.0)) / (n * (n + 1.0) * (n + 2.0) * (n + 3.0)))
    for i in range(len(out)):
        r = shapes[i]
        out[i] += (r + 3.5) * log((r + count + 4.0) / (r + 4.0))
    for i in range(len(out)):
        r = shapes[i]
        out[i] += r * log(r / (r + means[i]))
    if count > 0.0:
        for i in range(len(out)):
            r = shapes[i]
            out[i] += count * log((r + count + 4.0) * means[i] / (r + means[i]))
