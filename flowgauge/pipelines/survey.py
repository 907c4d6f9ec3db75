"""A dry run: reads the inputs, and says what a real run would make of them."""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from flowgauge.errors import InputError
from flowgauge.flows import discovery
from flowgauge.live.clock import Clocks
from flowgauge.live.pipe import PipeSource, is_pipe
from flowgauge.live.sample import TOPIC_TAIL
from flowgauge.live.source import Reading, Source
from flowgauge.live.topic import TopicPosition, TopicSource
from flowgauge.logs.advice import advice_on, formats_of
from flowgauge.logs.finding import find_logs
from flowgauge.logs.parser import Parser
from flowgauge.logs.reading import LogFile, read_log
from flowgauge.schemas.batches import REASONS, Feed, PageViews, Rejects
from flowgauge.settings import Settings
from flowgauge.times import format_time
from flowgauge.topics.address import Address, is_topic

VERSION = 1
_EXAMPLES_A_CAUSE, _MOST_OTHERS = 3, 20


def _remote(url: str) -> dict[LogFile, bool]:
    from flowgauge.transforms.stores import expand_url  # Beam is slow to import.

    return expand_url(url)


def _drained(source: Source) -> Iterator[PageViews | Rejects]:
    with closing(source):
        while not source.finished:
            yield from itertools.chain.from_iterable(source.poll())


def _batches(inputs: list[str], parser: Parser, kafka_config: str | None) -> Iterator[PageViews | Rejects]:
    if any(map(is_topic, inputs)):
        if len(inputs) > 1:
            raise InputError("a topic must be the only input; inspect the files by themselves")
        yield PageViews.of_notes([f"Only the topic's newest {TOPIC_TAIL:,} messages are read"])
        address = Address.parse(inputs[0], kafka_config)
        yield from _drained(TopicSource(address, parser, Reading(accept_gap=True), TopicPosition(), TOPIC_TAIL))
    elif len(inputs) == 1 and is_pipe(inputs[0]):
        yield from _drained(PipeSource(inputs[0], parser, Reading(), Clocks()))
    else:
        logs, notes = find_logs(inputs, parser, _remote)
        yield PageViews.of_notes(notes)
        for log in logs:
            yield from read_log(log, parser)


def survey(inputs: list[str], settings: Settings, kafka_config: str | None = None) -> dict[str, Any]:
    """The findings, as JSON values."""
    feeds, parts, views, causes, examples = [], [], Counter[str](), Counter[str](), []
    for batch in _batches(inputs, Parser(replace(settings, sections=None)), kafka_config):
        if isinstance(batch, PageViews):
            feeds.append(batch.feed)
            parts.append(discovery.thin(batch))
            views.update(
                dict(zip(batch.names, np.bincount(batch.place, minlength=len(batch.names)).tolist(), strict=True))
            )
            continue
        for position, detail, text in zip(batch.position.tolist(), batch.detail, batch.text, strict=True):
            causes[detail] += 1
            if causes[detail] <= _EXAMPLES_A_CAUSE:
                examples.append({"source": batch.source, "position": position, "detail": detail, "text": text[:300]})
    feed, visitors = Feed.join(feeds), discovery.count_visitors(parts)
    sections = list(settings.sections or discovery.top_sections([visitors], settings.max_sections))
    ranked = [
        {"name": name, "visitors": visitors.get(name, 0), "page_views": views[name]}
        for name in sorted({*visitors, *sections}, key=lambda name: (-visitors.get(name, 0), name))
    ]
    chosen = set(sections)
    others = [row for row in ranked if row["name"] not in chosen]
    ends = [format_time(second) for second in feed.second[[0, -1]].tolist()] if len(feed.second) else [None, None]
    return {
        "format_version": VERSION,
        "formats": formats_of(feed),
        "span": {"first": ends[0], "last": ends[1]},
        "lines": {"total": int(feed.reasons.sum()), **dict(zip(REASONS, feed.reasons.tolist(), strict=True))},
        "rejects": {"causes": dict(causes.most_common()), "examples": examples},
        "sections": sections,
        "section_sizes": [row for row in ranked if row["name"] in chosen],
        "other": {
            "sections": len(others),
            "page_views": sum(views[name] for name in visitors if name not in chosen),
            "largest": others[:_MOST_OTHERS],
        },
        "notes": [*sorted(feed.notes), *advice_on(feed)],
        "settings": asdict(settings),
    }
