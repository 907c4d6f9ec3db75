"""Infers a table's frequency: the step at which its rows come. Times are in epoch milliseconds."""

from dataclasses import dataclass

import numpy as np

from flowgauge.arrays import Bools, Ints

STANDARD_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 604800)
MAX_GAP_WINDOWS = 1000
"""A gap of more windows than this is left out."""

_HOUR, _DAY = 3_600_000, 86_400_000
_MAX_JITTER = 0.25
_MIN_RUN = 20


@dataclass(frozen=True)
class RegularStep:
    """Each row lies within `jitter` milliseconds of `slot * seconds + offset` seconds."""

    seconds: int
    offset: int
    slot: Ints
    jitter: int


@dataclass(frozen=True)
class IrregularStep:
    """`row` is off the `usual` step, in milliseconds. That is 0 if each series has only one time."""

    row: int
    usual: int


def infer_step(time: Ints, key: Ints, *, sparse: bool = False) -> RegularStep | IrregularStep:
    """The step of rows whose series have the codes `key`. If they are `sparse`, most steps may have no row.

    The candidates are the standard step nearest to the typical gap, the modal gap, the typical gap, and the gaps'
    greatest common divisor. Of those that fit, the one with the least jitter wins, and then the longest.
    """
    order = np.lexsort((time, key))
    later = (np.diff(key[order]) == 0) & (np.diff(time[order]) > 0)
    gaps = np.diff(time[order])[later]
    if not len(gaps):
        return infer_step(time, key * 0, sparse=sparse) if key.any() else IrregularStep(0, 0)
    lengths, occurrences = np.unique(gaps, return_counts=True)
    usual = int(np.quantile(gaps, 0.4, method="lower"))
    typical_seconds = gaps[np.abs(gaps - usual) <= 0.5 * usual].mean() / 1000
    candidates = [
        min(STANDARD_STEPS, key=lambda size: abs(size - typical_seconds)),
        round(lengths[occurrences.argmax()] / 1000),
        round(typical_seconds),
    ]
    if (exact := int(np.gcd.reduce(lengths))) % 1000 == 0:
        candidates.append(exact // 1000)
    fits = [_fit_step(time, gaps, seconds, sparse) for seconds in dict.fromkeys(candidates) if seconds]
    if steps := [fit for fit in fits if isinstance(fit, RegularStep)]:
        # Any times fit a tiny step exactly, so one that no two rows are near to being apart comes last.
        best = min(steps, key=lambda step: (2000 * step.seconds < lengths[0], step.jitter, -step.seconds))
        change = None if sparse else _step_change(np.diff(best.slot[order])[later])
        return best if change is None else IrregularStep(int(order[1:][later][change]), best.seconds * 1000)
    misfits = [fit for fit in fits if isinstance(fit, IrregularStep)]
    return misfits[0] if misfits else IrregularStep(int(order[1]), usual)


def _step_change(gaps: Ints) -> int | None:
    """Where a run of equal gaps begins that is too long for chance. Counts there cover more than one step."""
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    runs = starts[(np.diff(starts, append=len(gaps)) >= _MIN_RUN) & (gaps[starts] > 1)]
    return int(runs[0]) if len(runs) else None


def _fit_step(time: Ints, gaps: Ints, seconds: int, sparse: bool) -> RegularStep | IrregularStep:
    """Fit a phase to a step. No time may be off it by more than a quarter step, isolated times apart.

    Half of the gaps must be about one step long. With no jitter a quarter is enough, or none if `sparse`. With
    jitter, a step of over two minutes must be whole minutes.
    """
    size = seconds * 1000
    phase = int(np.quantile(time, 0.5, method="lower"))
    error = (time - phase + size // 2) % size - size // 2
    kept = ~_isolated(time, size)
    low, middle, high = (int(value) for value in np.quantile(error[kept], [0, 0.5, 1], method="lower"))
    deviation = np.abs(error - middle) * kept
    adjacent_share = float((np.abs(gaps - size) <= size // 2).mean())
    is_exact = low == high
    is_odd = not is_exact and seconds > 120 and seconds % 60 > 0
    min_adjacent_share = (0 if sparse else 0.25) if is_exact else 0.5
    if is_odd or deviation.max() > _MAX_JITTER * size or adjacent_share < min_adjacent_share:
        return IrregularStep(int(deviation.argmax()), size)
    # Local midnights move by an hour with the clocks. The later one keeps every window on its own date.
    phase += high if size >= _DAY and high - low == _HOUR else middle
    for unit in size, 60_000, 1000:  # The roundest phase that the jitter allows.
        nearest = (phase + unit // 2) // unit * unit
        if unit == 1000 or (size % unit == 0 and abs(nearest - phase) <= min(high - low, size // 8) and size < _DAY):
            break
    offset = nearest % size
    slot = (time - offset + size // 2) // size
    return RegularStep(seconds, offset // 1000, slot, int(np.abs(time - offset - slot * size)[kept].max()))


def _isolated(time: Ints, size: int) -> Bools:
    """Times far from all others, such as 1970 for "unknown". They need not keep to the step."""
    times = np.unique(time)
    far = np.concatenate([[True], np.diff(times) > MAX_GAP_WINDOWS * size, [True]])
    alone = times[far[1:] & far[:-1]]
    return np.isin(time, alone if 2 * len(alone) < len(times) else [])
