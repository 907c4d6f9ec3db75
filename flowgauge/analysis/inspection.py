"""`flowgauge inspect`: a dry run that reads the inputs, and says what a run would make of them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from flowgauge.analysis.highlights import Totals
from flowgauge.analysis.layout_rules import layout_rules
from flowgauge.analysis.reading import Inputs
from flowgauge.analysis.section_notes import section_notes
from flowgauge.analysis.window_choice import Pace
from flowgauge.io.logs.diagnostics import format_counts, hosts, left_out, warnings_for
from flowgauge.io.logs.inference.explanation import explain
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.schemas.batches import REASONS, Moves, PageViews, Rejects, node_names, sum_by
from flowgauge.sections import OTHER
from flowgauge.settings import Settings
from flowgauge.site_layout import section_among
from flowgauge.stages import section_discovery
from flowgauge.stages.bot_filter.step import people
from flowgauge.stages.sessions import Sessions
from flowgauge.times import format_time

VERSION = 1
_EXAMPLES_PER_CAUSE, _MAX_OTHERS = 3, 20


def _gather(batches: Iterable[PageViews | Rejects]) -> tuple[list[PageViews], dict[str, Any]]:
    """All the requests for pages, and the causes of the rejects, with examples."""
    parts, causes, examples = [], Counter[str](), []
    for batch in batches:
        if isinstance(batch, PageViews):
            parts.append(batch)
            continue
        for position, detail, text in zip(batch.position.tolist(), batch.detail, batch.text, strict=True):
            causes[detail] += 1
            if causes[detail] <= _EXAMPLES_PER_CAUSE:
                examples.append({"source": batch.source, "position": position, "detail": detail, "text": text[:300]})
    return parts, {"causes": dict(causes.most_common()), "examples": examples}


def _by_section(views: PageViews, sections: list[str], settings: Settings) -> PageViews:
    """The views with their section for a place, or outside the sections, with the one that they could have had."""
    if not settings.naming.is_automatic:
        return views
    layout, chosen = (
        section_discovery.find_layout([section_discovery.count_views(views)], settings.max_sections),
        set(sections),
    )
    return section_discovery.rename(
        views, lambda place: name if (name := section_among(place, chosen)) != OTHER else layout.fold(place)
    )


def _sizes(views: PageViews, sections: list[str]) -> dict[str, Any]:
    visitors, pages = section_discovery.count_visitors([views]), section_discovery.count_views(views)
    ranked = [
        {"name": name, "visitors": visitors.get(name, 0), "page_views": pages[name]}
        for name in sorted({*visitors, *sections}, key=lambda name: (-visitors.get(name, 0), name))
    ]
    chosen = set(sections)
    others = [row for row in ranked if row["name"] not in chosen]
    return {
        "sections": sections,
        "section_sizes": [row for row in ranked if row["name"] in chosen],
        "other": {
            "sections": len(others),
            "page_views": sum(pages[name] for name in visitors if name not in chosen),
            "largest": others[:_MAX_OTHERS],
        },
    }


def _totals(views: PageViews, sections: list[str], settings: Settings) -> Totals:
    """Those of the entries and moves."""
    moves = next(
        Sessions(settings.window, settings.timeout).advance(None, [section_discovery.to_nodes(views, sections)], 0)
    )
    assert isinstance(moves, Moves)
    return Totals(node_names(sections), *sum_by(moves.flow, moves.count))


def inspect_inputs(inputs: Inputs, settings: Settings, auto_window: bool = False) -> dict[str, Any]:
    """The findings, as JSON values."""
    fitter = Fitter(replace(settings, sections=None), name_products=True)
    requested, rejects = _gather(inputs.batches(fitter))
    views = people(requested, settings.window)
    pace = Pace.of(views, settings)
    if auto_window and pace.window != settings.window:
        settings, views = replace(settings, window=pace.window), people(requested, pace.window)
    stats, sections = views.feed, list(settings.sections or section_discovery.find_sections(views, settings))
    places, views = section_discovery.count_views(views), _by_section(views, sections, settings)
    ends = [format_time(second) for second in stats.second[[0, -1]].tolist()] if len(stats.second) else [None, None]
    notes = [*warnings_for(stats, settings), *section_notes(sections, _totals(views, sections, settings), settings)]
    return {
        "format_version": VERSION,
        "formats": format_counts(stats),
        "fields": explain(fitter.samples.values(), fitter.parser.settings, fitter.declarations),
        "inferred": asdict(fitter.declarations),
        "span": {"first": ends[0], "last": ends[1]},
        "lines": {"total": int(stats.reasons.sum()), **dict(zip(REASONS, stats.reasons.tolist(), strict=True))},
        "left_out": left_out(stats),
        "rejects": rejects,
        "hosts": hosts(stats),
        **_sizes(views, sections),
        "section_rules": layout_rules(list(places), sections) if settings.naming.is_automatic else [],
        "auto_window": pace.window,
        "notes": [
            *sorted(stats.notes),
            *fitter.declarations.notes,
            *notes,
            *filter(None, [pace.warning(settings.window)]),
        ],
        "settings": asdict(settings),
    }
