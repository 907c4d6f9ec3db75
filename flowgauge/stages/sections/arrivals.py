"""Counts distinct visitors by window and place, in shards that hold whole visitors.

A visitor arrives at a folder with its first page view there in an hour. So one client is one arrival, however many
pages of a folder it asks for, and for however long.
"""

import hashlib
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from flowgauge.arrays import Bools, Hashes, Ints
from flowgauge.schemas.batches import BEGINNING, Batch, LineStats, PageViews, no_ints
from flowgauge.schemas.codec import stored_as
from flowgauge.schemas.nodes import Arrivals
from flowgauge.sections import AUTOMATIC_DEPTH
from flowgauge.site_layout import leading

_MEMORY = 3_600_000  # In milliseconds.


def _no_hashes() -> Hashes:
    return np.empty(0, np.uint64)


@stored_as("recent_folders")
@dataclass(frozen=True)
class RecentFolders:
    """Each visitor with the hash of each folder that it viewed in the hour before `until`, and when it last did."""

    until: int = BEGINNING
    visitor: Hashes = field(default_factory=_no_hashes)
    folder: Hashes = field(default_factory=_no_hashes)
    last: Ints = field(default_factory=no_ints)

    def take(self, rows: Bools | Ints) -> "RecentFolders":
        return RecentFolders(self.until, self.visitor[rows], self.folder[rows], self.last[rows])

    @staticmethod
    def join(parts: list["RecentFolders"]) -> "RecentFolders":
        columns = zip(*((part.visitor, part.folder, part.last) for part in parts), strict=True)
        return RecentFolders(parts[0].until, *map(np.concatenate, columns))


def _folders(names: list[str], depths: int) -> Hashes:
    """(places, depths) The hashes of each place's leading folders. The last is the whole place."""
    keys = (
        f"{depth} {leading(name, depth) if depth < depths else name}".encode(errors="surrogatepass")
        for name in names
        for depth in range(1, depths + 1)
    )
    digests = b"".join(hashlib.blake2b(key, digest_size=8).digest() for key in keys)
    return np.frombuffer(digests, "<u8").reshape(-1, depths)


@dataclass(frozen=True)
class ArrivalCounting:
    """People's `PageViews` to `Arrivals`. `is_automatic` is that of the `SectionNaming`."""

    name: ClassVar[str] = "arrivals"
    window: int
    is_automatic: bool

    def advance(
        self, state: RecentFolders | None, batches: list[PageViews], until: int
    ) -> Generator[Batch, None, RecentFolders]:
        state, views = state or RecentFolders(), PageViews.join(batches)
        views = views.take(views.time >= state.until * 1000, LineStats())
        used, place = np.unique(views.place, return_inverse=True)
        names, place = _in_order([views.names[index] for index in used.tolist()], place)
        order, depths = np.lexsort((place, views.time)), AUTOMATIC_DEPTH if self.is_automatic else 1
        time, visitor, place = views.time[order], views.visitor[order], place[order]

        viewed = RecentFolders(
            until, visitor.repeat(depths), _folders(names, depths)[place].ravel(), time.repeat(depths)
        )
        known = RecentFolders.join([viewed.take(no_ints()), state, viewed])
        by_pair = np.argsort(known.visitor ^ known.folder, kind="stable")
        known, is_new = known.take(by_pair), np.ones(len(by_pair), np.bool_)
        is_repeat = (known.visitor[1:] == known.visitor[:-1]) & (known.folder[1:] == known.folder[:-1])
        is_new[by_pair[1:]] = ~is_repeat | (np.diff(known.last) > _MEMORY)
        by_depth = is_new[len(state.last) :].reshape(-1, depths)

        if (arrived := by_depth.any(axis=1)).any():
            window, depth = time[arrived] // (self.window * 1000), by_depth[arrived].argmax(axis=1)
            keys, count = np.unique((window * len(names) + place[arrived]) * depths + depth, return_counts=True)
            window, place = np.divmod(keys // depths, len(names))
            yield Arrivals(names, window * self.window, place, keys % depths + 1, count)
        is_kept = known.last >= until * 1000 - _MEMORY
        is_kept[:-1] &= ~is_repeat
        return known.take(is_kept)


def _in_order(names: list[str], place: Ints) -> tuple[list[str], Ints]:
    """The names sorted, and the places as indices into those, so that ties in time go by name."""
    order = sorted(range(len(names)), key=names.__getitem__)
    return [names[index] for index in order], np.argsort(np.array(order, np.int64))[place]
