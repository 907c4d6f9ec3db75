"""The page views and signals that the rules look at, as named columns."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from flowgauge.arrays import Array, Bools, Hashes, Ints
from flowgauge.io.logs.kernels.hashing import combine
from flowgauge.schemas import behaviour
from flowgauge.schemas.batches import PageViews
from flowgauge.schemas.behaviour import LINKS, SIGNAL, TRAITS, as_records
from flowgauge.stages.bot_filter import sliding

HOUR, DAY = 3660, 86_400
"""How far back the rules look, in seconds. The hour has a minute's slack, for a request that is made hourly."""


@dataclass(frozen=True)
class Views:
    """Page views in order of time. The columns are those of `LINKS` and `TRAITS`, and these.

    Attributes:
        index: Each view's place in the batch that it came from.
        visitor: Of the visitor and the client together, since shards hold whole clients.
    """

    index: Ints
    time: Ints
    visitor: Hashes
    client: Hashes
    page: Array
    referrer: Array
    target: Array
    source: Array
    flags: Array

    @staticmethod
    def of(batch: PageViews) -> "Views":
        assert batch.links is not None and batch.traits is not None
        rows = np.argsort(batch.time, kind="stable")
        links, traits = as_records(batch.links, LINKS), as_records(batch.traits, TRAITS)
        client = traits["client"][rows]
        columns = links["page"], links["referrer"], traits["target"], traits["source"], traits["flags"]
        return Views(rows, batch.time[rows], combine(batch.visitor[rows], client), client, *(c[rows] for c in columns))

    def take(self, wanted: Bools) -> Self:
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def has(self, flag: int) -> Bools:
        return np.asarray(self.flags & flag > 0)


class Signals:
    """The signals by kind, each as `SIGNAL` records."""

    def __init__(self, stored: Hashes) -> None:
        kinds = as_records(stored, SIGNAL)["kind"]
        self._by_kind = [as_records(stored.compress(kinds == kind, 0), SIGNAL) for kind in range(behaviour.KINDS)]

    def __getitem__(self, kind: int) -> Array:
        return self._by_kind[kind]

    def loaded_assets(self, views: Views) -> Bools:
        """Whether each view's client has loaded an asset in the past hour."""
        assets = self[behaviour.ASSET]
        return sliding.count_others(views.time, views.client, assets["time"], assets["client"], HOUR) > 0

    def seen_today(self, kind: int, views: Views) -> Bools:
        """Whether there was a signal of a site-wide kind in the day before each view."""
        times = np.sort(self[kind]["time"])
        return np.asarray(np.searchsorted(times, views.time, "right") > np.searchsorted(times, views.time - DAY * 1000))
