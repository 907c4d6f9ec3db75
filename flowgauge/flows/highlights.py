"""What stands out in a whole run."""

from typing import NamedTuple

import numpy as np
from scipy import special

from flowgauge.flows.tally import Ledger
from flowgauge.models.gravity import KINDS, Gravity
from flowgauge.schemas.batches import NODES, OUTSIDE


class Flow(NamedTuple):
    origin: str
    destination: str
    total: int


class Affinity(NamedTuple):
    flow: Flow
    estimate: float
    lower: float
    upper: float


def _flow(ledger: Ledger, index: int) -> Flow:
    origin, destination = divmod(int(ledger.flow[index]), NODES)
    return Flow(ledger.pending.names[origin], ledger.pending.names[destination], int(ledger.total[index]))


def busiest(ledger: Ledger, most: int, entries: bool) -> list[Flow]:
    """The largest flows into the site, or else between two of its nodes. Stays and exits only echo them."""
    origin, destination = np.divmod(ledger.flow, NODES)
    chosen = np.flatnonzero(((origin == OUTSIDE) == entries) & (destination != OUTSIDE) & (origin != destination))
    return [_flow(ledger, index) for index in chosen[np.argsort(-ledger.total[chosen], kind="stable")][:most]]


def strongest_affinities(ledger: Ledger, most: int) -> list[Affinity]:
    """The moves that are most surely above what their ends explain, from the run's total counts."""
    gravity = Gravity()
    origin, destination = np.divmod(ledger.flow, NODES)
    active = ledger.total >= gravity.min_count
    if not active.any():
        return []
    log_rate = special.polygamma(np.arange(3)[:, None, None], ledger.total.astype(np.float64))
    effects = gravity.effects(origin, destination, log_rate, active)
    affinities = effects.kind == KINDS.index("affinity")
    estimate, lower, upper = (values[0, affinities] for values in (effects.estimate, effects.lower, effects.upper))
    chosen = np.flatnonzero(
        active & (lower > 1) & (origin != destination) & (origin != OUTSIDE) & (destination != OUTSIDE)
    )
    order = chosen[np.argsort(-lower[chosen], kind="stable")][:most]
    return [Affinity(_flow(ledger, i), estimate[i], lower[i], upper[i]) for i in order]
