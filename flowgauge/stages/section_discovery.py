"""Finds the sections with the most visitors, and maps sections to nodes."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from flowgauge.io.logs.kernels.hashing import factorize
from flowgauge.schemas.batches import OTHER, LineStats, PageViews, node_names
from flowgauge.settings import Settings
from flowgauge.site_layout import SiteLayout, section_among


def _distinct(views: PageViews) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a visitor and a place once."""
    visitor, firsts = factorize(views.visitor)
    pairs = np.sort(visitor.astype(np.int64) << 32 | views.place)
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return views.visitor[firsts[pairs >> 32]], (pairs & 0xFFFFFFFF).astype(np.int32)


def distinct_views(views: PageViews) -> PageViews:
    """One view for each visitor and section, which is all that `count_visitors` needs."""
    visitor, place = _distinct(views)
    return PageViews(views.names, np.zeros(len(place), np.int64), visitor, place, LineStats())


def count_visitors(batches: Iterable[PageViews]) -> dict[str, int]:
    """How many distinct visitors each section has."""
    views = PageViews.join(list(batches))
    counts = np.bincount(_distinct(views)[1], minlength=len(views.names))
    return {name: count for name, count in zip(views.names, counts.tolist(), strict=True) if count}


def top_sections(counts: Iterable[dict[str, int]], limit: int) -> list[str]:
    """The sections with the most visitors, from counts over separate sets of visitors. Ties go by name."""
    totals: dict[str, int] = {}
    for part in counts:
        for name, count in part.items():
            totals[name] = totals.get(name, 0) + count
    totals.pop("(other)", None)
    return sorted(sorted(totals, key=lambda name: (-totals[name], name))[:limit])


def count_views(views: PageViews) -> Counter[str]:
    """The page views of each place."""
    return +Counter(dict(zip(views.names, np.bincount(views.place, minlength=len(views.names)).tolist(), strict=True)))


def find_layout(counts: Iterable[Counter[str]], limit: int) -> SiteLayout:
    """From the results of `count_views`."""
    total: Counter[str] = Counter()
    for part in counts:
        total.update(part)
    return SiteLayout.of(total, limit)


def rename(views: PageViews, name_of: Callable[[str], str]) -> PageViews:
    """The same views, with other names for their places. Places that get one name are merged."""
    numbers: dict[str, int] = {}
    table = np.array([numbers.setdefault(name_of(name), len(numbers)) for name in views.names], np.int32)
    return replace(views, names=list(numbers), place=table[views.place])


def find_sections(views: PageViews, settings: Settings) -> list[str]:
    """All the steps of discovery, for views that are in one batch."""
    if settings.naming.is_automatic:
        views = rename(views, find_layout([count_views(views)], settings.max_sections).fold)
    return top_sections([count_visitors([views])], settings.max_sections)


def to_nodes(views: PageViews, sections: Sequence[str], is_automatic: bool = False) -> PageViews:
    """The same views, with a node for each place. `is_automatic` is that of the `SectionNaming`."""
    names, chosen = node_names(sections), set(sections)
    nodes = {name: node for node, name in enumerate(names)}
    found = (section_among(name, chosen) for name in views.names) if is_automatic else views.names
    return replace(
        views, names=names, place=np.array([nodes.get(name, OTHER) for name in found], np.int32)[views.place]
    )
