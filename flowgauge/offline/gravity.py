"""MCMC for the dependent gravity model (Irie 2016, section 4.4).

Where a run filters each flow alone and maps the rates to effects afterwards, here the effects themselves are gamma
random walks. Given the others, each is a BDFM whose exposure is their product, and is drawn whole.
"""

import numpy as np
from numpy.typing import ArrayLike

from flowgauge.errors import InputError
from flowgauge.models.checks import within
from flowgauge.models.gravity import KINDS, Gravity
from flowgauge.offline.chains import Draws, counts_for, generator, require_chain
from flowgauge.offline.gamma_paths import draw_paths

_SUMMED = (1, 2), (2,), (1,), ()
"""The axes of the (T, I, J) counts that each of the `KINDS` of effect does not have."""

_FLOOR = 0.1


def gravity_mcmc(
    gravity: Gravity,
    counts: ArrayLike,
    discounts: float | tuple[float, float, float, float] = 0.95,
    draws: int = 1000,
    burn: int = 200,
    reference: tuple[int, int] | None = None,
    seed: int = 0,
) -> Draws:
    """Draws of every effect, given all the counts.

    Each effect starts from Ga(1, 1), and the level from the exponential with the mean of all counts. The chain is not
    identified, so each draw's rates are split again in the form of `gravity`.

    Args:
        gravity: How the effects are identified.
        counts: (T, I, J) From each origin to each destination. NaN is missing. A flow that always is, is left out.
        discounts: One for all, or for the level, the origins, the destinations and the affinities.
        draws: How many sweeps to keep.
        burn: How many to run before those.
        reference: The origin and the destination of the reference form's flow.
        seed: Fixes the draws.

    Returns:
        "level" (draws, T), "origin" (draws, T, I), "destination" (draws, T, J), and "affinity" and "rate"
        (draws, T, I, J). NaN is undefined.
    """
    require_chain(draws, burn)
    given = np.asarray(counts, object)
    if given.ndim != 3 or not given.size:
        raise InputError(f"The counts have shape {given.shape}: give (windows, origins, destinations).")
    each = tuple(discounts) if isinstance(discounts, tuple | list) else (discounts,) * 4
    if len(each) != 4 or not all(within(discount, 1e-3, 1) for discount in each):
        raise InputError(f"The discounts cannot be {discounts!r}: give one number from 0.001 to 1, or four.")
    values = counts_for(gravity, Gravity, given.reshape(len(given), -1)).reshape(given.shape)
    rng, seen, values = generator(seed), values >= 0, np.nan_to_num(values)
    totals, usual = [values.sum(axis=axes, keepdims=True) for axes in _SUMMED], max(values[seen].mean(), 0.1)
    effects, rates = [np.ones(total.shape) for total in totals], np.empty((draws, *values.shape))
    for sweep in range(-burn, draws):
        for k, axes in enumerate(_SUMMED):
            a, b, c = effects[:k] + effects[k + 1 :]
            exposure = (seen * a * b * c).sum(axis=axes).reshape(len(values), -1)
            prior = [[1.0], [1.0 if k else 1 / usual]]
            drawn = draw_paths(totals[k].reshape(exposure.shape), exposure, each[k], prior, _FLOOR, rng)
            effects[k] = np.maximum(drawn, 1e-70).reshape(totals[k].shape)
        if sweep >= 0:
            rates[sweep] = effects[0] * effects[1] * effects[2] * effects[3]

    origin, destination = np.nonzero(seen.any(axis=0))
    logs = np.zeros((3, draws * len(values), len(origin)))
    logs[0] = np.log(rates[..., origin, destination]).reshape(logs.shape[1:])
    split = gravity.effects(
        origin, destination, logs, values.sum(0)[origin, destination] >= gravity.min_count, reference
    )
    found = {"rate": np.where(seen.any(axis=0), rates, np.nan)}
    for k, (kind, axes) in enumerate(zip(KINDS, _SUMMED, strict=True)):
        own, table = split.kind == k, np.full((draws, *totals[k].shape), np.nan)
        places = np.maximum(split.origin[own], 0), np.maximum(split.destination[own], 0)
        table[..., *places] = split.estimate[:, own].reshape(draws, len(values), -1)
        found[kind] = table.squeeze(tuple(axis + 1 for axis in axes))
    return found
