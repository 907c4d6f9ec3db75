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

HOUR, SIX_HOURS, DAY = 3660, 21_600, 86_400
"""How far back the rules look, in seconds. The hour has a minute's slack."""
_CROWD_SOURCES = 3


def is_unreferred(page: Array, referrer: Array) -> Bools:
    """Whether a view has no Referer, or its own page for one."""
    return np.asarray((referrer == 0) | (referrer == page))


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

    def follow_links(self, earlier: "Views", slack: int = 0) -> Bools:
        """Whether each view's Referer is a page that its visitor has, among the `earlier`, viewed in the past hour.

        That hour ends `slack` seconds after the view.
        """
        wanted, viewed = combine(self.visitor, self.referrer), combine(earlier.visitor, earlier.page)
        return sliding.count_others(self.time + slack * 1000, wanted, earlier.time, viewed, HOUR) > 0

    def has_many_sources(self, key: Array) -> Bools:
        """Whether each view's key has come from three sites in the past hour, with no Referer counting as one.

        That is a sign of many people behind one address.
        """
        return sliding.count_distinct(self.time, key, self.source, HOUR) >= _CROWD_SOURCES

    def whole_windows(self, key: Array, holds: Bools, window: int) -> Ints:
        """The `index` of each view that shares its key and its window with one for which a rule holds."""
        if not holds.any():
            return self.index[:0]
        return self.index[sliding.any_by_key(sliding.codes_of(key, self.time // window), holds)]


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
