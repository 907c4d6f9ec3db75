"""The pipeline's step from requests for pages to people's page views. Its shards hold whole addresses."""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from flowgauge import progress
from flowgauge.arrays import Array, Bools
from flowgauge.io.logs.traits import distinct_signals
from flowgauge.schemas import behaviour
from flowgauge.schemas.batches import BEGINNING, BOT, PAGE_VIEW, REASONS, Batch, LineStats, PageViews
from flowgauge.schemas.behaviour import LINKS, SIGNAL, SITE_WIDE, TRAITS, as_records
from flowgauge.schemas.codec import stored_as
from flowgauge.schemas.tallies import CAUSE, FROM_OWN_PAGE, FROM_UNSEEN_PAGE, PATH, add_tallies, tally_name
from flowgauge.sections import OTHER
from flowgauge.stages.bot_filter.activity import DAY, HOUR, SIX_HOURS, Signals, Views, is_unreferred
from flowgauge.stages.bot_filter.rules import RULES
from flowgauge.threads import ordered_map

_PART_VIEWS, _MAX_PARTS = 200_000, 256
_DISORDER = 60  # Seconds by which a page's line may come after that of the next, as when it was slow.
_END_OF_TIME = 2**40


@stored_as("recent_activity")
@dataclass(frozen=True)
class RecentActivity:
    """All that the rules can still look back to at `until`: the views, dropped or not, and the signals."""

    until: int
    views: PageViews


def _without_places(views: PageViews) -> PageViews:
    return replace(views, names=[OTHER], place=np.zeros(len(views.time), np.int32), feed=LineStats())


def _on_time(views: PageViews, closed: int) -> PageViews:
    """Only a source with no watermarks of its own sends others. `Sessions` counts them as late."""
    is_due = as_records(views.signals, SIGNAL)["time"] >= closed * 1000
    return views.take(views.time >= closed * 1000, views.feed, views.signals if is_due.all() else views.signals[is_due])


def _recent(views: PageViews, until: int) -> PageViews:
    signals = as_records(views.signals, SIGNAL)
    is_recent = signals["time"] >= (until - np.where(signals["kind"] >= behaviour.HAS_AGENT, DAY, HOUR)) * 1000
    span: Array | int = HOUR
    if views.links is not None:
        links = as_records(views.links, LINKS)
        span = np.where(is_unreferred(links["page"], links["referrer"]), SIX_HOURS, HOUR)
    return views.take(views.time >= (until - span) * 1000, LineStats(), views.signals[is_recent])


def _cause_tallies(views: PageViews, cause: Array) -> Counter[str]:
    """The dropped views of each cause, and of each cause and first segment."""
    tallies, causes = Counter[str](), ["", *RULES]
    pairs, sizes = np.unique(
        views.place[cause > 0].astype(np.int64) * len(causes) + cause[cause > 0], return_counts=True
    )
    for pair, size in zip(pairs.tolist(), sizes.tolist(), strict=True):
        name, place = (REASONS[BOT], causes[pair % len(causes)]), views.names[pair // len(causes)]
        tallies[tally_name(CAUSE, *name)] += size
        tallies[tally_name(PATH, *name, "/".join(place.split("/")[:2]))] += size
    return tallies


def _referrer_tallies(views: Views, among: Bools) -> dict[str, int]:
    """How many sampled views came from the site's own pages, and from one that their visitor has not lately viewed."""
    sample = views.take(views.has(behaviour.INTERNAL) & among[views.index])
    return {
        FROM_OWN_PAGE: len(sample.time),
        FROM_UNSEEN_PAGE: int((~sample.follow_links(views, slack=_DISORDER)).sum()),
    }


def split_clients(views: PageViews, parts: int, shift: int = 0) -> Iterator[PageViews]:
    """By the bits of the address's hash from `shift` up. Every part gets the site-wide signals."""
    if parts == 1:
        yield views
        return
    signals, clients = (
        as_records(views.signals, SIGNAL),
        views.visitor if views.traits is None else as_records(views.traits, TRAITS)["client"],
    )
    of_view, of_signal = ((each >> np.uint64(shift)) % np.uint64(parts) for each in (clients, signals["client"]))
    of_view, of_signal, shared = of_view.astype(np.int32), of_signal.astype(np.int32), signals["kind"] >= SITE_WIDE
    for part in range(parts):
        yield views.take(
            of_view == part,
            LineStats() if part else views.feed,
            views.signals.compress((of_signal == part) | shared, 0),
        )


@dataclass(frozen=True)
class BotFilter:
    """`PageViews` with traits and signals, to those that no rule drops. The rest are counted as bots' lines.

    Many views are split further by address, which keeps the hash tables in the cache, and uses all cores.
    """

    name: ClassVar[str] = "bots"
    window: int

    def advance(
        self, state: RecentActivity | None, batches: list[PageViews], until: int
    ) -> Generator[Batch, None, RecentActivity]:
        progress.report("Telling people from machines")
        state = state or RecentActivity(BEGINNING, PageViews.join([]))
        parts = min(1 + sum(len(batch.time) for batch in (state.views, *batches)) // _PART_VIEWS, _MAX_PARTS)
        pieces = zip(*(split_clients(batch, parts, shift=40) for batch in (state.views, *batches)), strict=True)
        recent = []
        for kept, known in ordered_map(partial(self._filter, state.until, until), pieces):
            recent.append(known)
            yield from [kept] * bool(batches)
        views = PageViews.join(recent)
        return RecentActivity(until, replace(views, signals=distinct_signals(views.signals)))

    def _filter(self, closed: int, until: int, batches: Sequence[PageViews]) -> tuple[PageViews, PageViews]:
        """The first batch is the recent activity. Returns the people's views among the rest, and the next such."""
        arrived = PageViews.join(batches[1:])
        known = PageViews.join([batches[0], _without_places(_on_time(arrived, closed))])
        cause, tallies = np.zeros(len(arrived.time), np.int8), dict[str, int]()
        if arrived.traits is not None and known.traits is not None:
            cause[arrived.time >= closed * 1000], tallies = self._causes(known, len(batches[0].time))
        reasons, dropped = arrived.feed.reasons.copy(), np.count_nonzero(cause)
        reasons[[PAGE_VIEW, BOT]] += -dropped, dropped
        stats = replace(
            arrived.feed,
            reasons=reasons,
            tallies=add_tallies([arrived.feed.tallies, tallies, _cause_tallies(arrived, cause)]),
        )
        return replace(arrived, traits=None).take(cause == 0, stats), _recent(known, until)

    def _causes(self, known: PageViews, old: int) -> tuple[Array, dict[str, int]]:
        """For each view after the first `old`, zero or the number of the first rule that drops it. And the tallies."""
        views, signals = Views.of(known), Signals(known.signals)
        tested, cause = views.take(~views.has(behaviour.KEPT)), np.zeros(len(known.time), np.int8)
        for number, rule in reversed(list(enumerate(RULES.values(), 1))):
            cause[rule(tested, signals, self.window * 1000)] = number
        return cause[old:], _referrer_tallies(views, (cause == 0) & (np.arange(len(cause)) >= old))


def people(batches: list[PageViews], window: int) -> PageViews:
    """The same for a whole input at once. Views of counting 1 pass as they are."""
    return PageViews.join(cast(list[PageViews], list(BotFilter(window).advance(None, batches, _END_OF_TIME))))
