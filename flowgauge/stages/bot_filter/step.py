"""The pipeline's step from requests for pages to people's page views. Its shards hold whole addresses."""

from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from flowgauge import progress
from flowgauge.arrays import Array, Bools
from flowgauge.io.logs.traits import distinct_signals
from flowgauge.schemas import behaviour
from flowgauge.schemas.batches import BEGINNING, BOT, PAGE_VIEW, REASONS, Batch, LineStats, PageViews
from flowgauge.schemas.behaviour import LINKS, SIGNAL, as_records
from flowgauge.schemas.codec import stored_as
from flowgauge.schemas.tallies import CAUSE, FROM_OWN_PAGE, FROM_UNSEEN_PAGE, PATH, add_tallies, tally_name
from flowgauge.sections import OTHER
from flowgauge.stages.bot_filter.activity import DAY, HOUR, SIX_HOURS, Signals, Views, is_unreferred
from flowgauge.stages.bot_filter.rules import RULES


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
    return views.take(views.time >= (until - span) * 1000, LineStats(), distinct_signals(views.signals[is_recent]))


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
    return {FROM_OWN_PAGE: len(sample.time), FROM_UNSEEN_PAGE: int((~sample.follow_links(views)).sum())}


@dataclass(frozen=True)
class BotFilter:
    """`PageViews` with traits and signals, to those that no rule drops. The rest are counted as bots' lines."""

    name: ClassVar[str] = "bots"
    window: int

    def advance(
        self, state: RecentActivity | None, batches: list[PageViews], until: int
    ) -> Generator[Batch, None, RecentActivity]:
        progress.report("Telling people from machines")
        state, arrived = state or RecentActivity(BEGINNING, PageViews.join([])), PageViews.join(batches)
        known = PageViews.join([state.views, _without_places(_on_time(arrived, state.until))])
        cause, tallies = np.zeros(len(arrived.time), np.int8), dict[str, int]()
        if arrived.traits is not None and known.traits is not None:
            cause[arrived.time >= state.until * 1000], tallies = self._causes(known, len(state.views.time))
        if batches:
            reasons, dropped = arrived.feed.reasons.copy(), np.count_nonzero(cause)
            reasons[[PAGE_VIEW, BOT]] += -dropped, dropped
            tallies = add_tallies([arrived.feed.tallies, tallies, _cause_tallies(arrived, cause)])
            yield replace(arrived, traits=None).take(
                cause == 0, replace(arrived.feed, reasons=reasons, tallies=tallies)
            )
        return RecentActivity(until, _recent(known, until))

    def _causes(self, known: PageViews, old: int) -> tuple[Array, dict[str, int]]:
        """For each view after the first `old`, zero or the number of the first rule that drops it. And the tallies."""
        views, signals = Views.of(known), Signals(known.signals)
        tested, cause = views.take(~views.has(behaviour.KEPT)), np.zeros(len(known.time), np.int8)
        for number, rule in reversed(list(enumerate(RULES.values(), 1))):
            cause[rule(tested, signals, self.window * 1000)] = number
        return cause[old:], _referrer_tallies(views, (cause == 0) & (np.arange(len(cause)) >= old))


def people(views: PageViews, window: int) -> PageViews:
    """The same for a whole input at once."""
    if views.traits is None:
        return views
    kept = next(BotFilter(window).advance(None, [views], 0))
    assert isinstance(kept, PageViews)
    return kept
