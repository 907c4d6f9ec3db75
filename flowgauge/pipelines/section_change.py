"""Migrates the stages' states to other sections or section rules, from the first window that is still open."""

from dataclasses import replace

from flowgauge.pipelines.job import Job
from flowgauge.schemas import codec
from flowgauge.schemas.batches import OUTSIDE, PageViews
from flowgauge.schemas.nodes import NodeTable, drain_seconds
from flowgauge.sections import OTHER
from flowgauge.site_layout import section_among
from flowgauge.stages.aggregation import FlowAggregation
from flowgauge.stages.sections.arrivals import ArrivalCounting
from flowgauge.stages.sections.selection import SectionSelection, SelectionState
from flowgauge.stages.sessions import Sessions
from flowgauge.stages.step import ShardState, shard_key

_SELECTION, _AGGREGATION = shard_key(SectionSelection.name, 0), shard_key(FlowAggregation.name, 0)


def _table_of(sessions: list[ShardState]) -> NodeTable | None:
    """A state whose sections have never changed has only their names, and only in shards that have had page views."""
    held = (batch for saved in sessions for batch in saved.held if isinstance(batch, PageViews))
    names = next(filter(None, (part.names for part in (*(saved.state for saved in sessions), *held))), None)
    table: NodeTable | None = sessions[0].state.table if sessions else None
    return table or (NodeTable(names) if names else None)


def _revised(table: NodeTable, sections: set[str], start: int, job: Job, is_renamed: bool) -> NodeTable:
    """Under new rules any node may gain or lose pages. Otherwise only those do that hold a changed section's."""
    settings, before = job.settings, set(table.sections)
    moved = [(name, before) for name in sections - before] + [(name, sections) for name in before - sections]
    affected = {section_among(name, among) if settings.naming.is_automatic else OTHER for name, among in moved}
    usual: dict[str, float] = {}
    if is_renamed:
        affected = {OTHER, *before}
    elif len(table.names) == OUTSIDE + 1:  # No page has had a section yet.
        affected, usual = set(), dict.fromkeys(sections, 0.0)
    drain = drain_seconds(settings.window, settings.timeout)
    return table.revised(sections, start, drain, affected, usual, lag=settings.lateness + settings.window)


def migrated(shard_states: dict[str, bytes], job: Job, is_renamed: bool = False) -> dict[str, bytes]:
    """The packed states for this job's sections. `is_renamed` says that the depth or the rules are new."""
    if not job.is_adaptive:
        unused = ArrivalCounting.name, SectionSelection.name
        shard_states = {key: packed for key, packed in shard_states.items() if key.partition(".")[0] not in unused}
    elif _SELECTION in shard_states and not is_renamed:
        return shard_states
    sessions = {
        key: codec.unpack(packed) for key, packed in shard_states.items() if key.startswith(f"{Sessions.name}.")
    }
    if not (table := _table_of(list(sessions.values()))):
        return shard_states
    sections = set(job.settings.sections or (*table.sections, *job.pinned))
    if not (job.is_adaptive or is_renamed) and sections == set(table.sections):
        return shard_states

    tally: ShardState = codec.unpack(shard_states[_AGGREGATION])
    assert tally.until is not None
    table = _revised(table, sections, tally.until, job, is_renamed)
    states = {key: replace(saved, state=replace(saved.state, table=table)) for key, saved in sessions.items()}
    pending = replace(tally.state.pending, tables=[*tally.state.pending.tables, table])
    states[_AGGREGATION] = replace(tally, state=replace(tally.state, pending=pending))
    if job.is_adaptive:
        selection = SelectionState(table, is_inherited=bool(sections), is_renamed=is_renamed)
        states[_SELECTION] = ShardState(tally.until, selection)
    return shard_states | {key: codec.pack(saved) for key, saved in states.items()}
