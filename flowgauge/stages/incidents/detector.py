"""The life cycle of episodes: opens, merges, closes and reports them, one window at a time."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flowgauge.arrays import Bools, Floats
from flowgauge.schemas.batches import FlowCounts, Windows, touches
from flowgauge.schemas.codec import stored_as
from flowgauge.stages.incidents import downstream, probation, records, recurrence, threshold
from flowgauge.stages.incidents.attribution import RootCause, find_root_cause, main_contributor
from flowgauge.stages.incidents.baseline import LONG_MEMORY
from flowgauge.stages.incidents.episode import RECOVERY_WINDOWS, Episode
from flowgauge.stages.incidents.monitor import BaselineMonitor
from flowgauge.stages.incidents.policy import KINDS, Alerting
from flowgauge.stages.incidents.probation import Probation
from flowgauge.stages.incidents.state import DELAY, DROP, SURGE
from flowgauge.stages.incidents.targets import ALL_FLOWS, ANY, SITE, Endpoints

_MAX_DEFERRALS = 2
_WARNING_SCORE = 4.0  # An aggregate whose score for a drop is above this has a drop warning.
_MIN_TABLE_SILENCE = 5  # In windows.


@stored_as("situation")
@dataclass
class IncidentState:
    """The stored state of a `Detector`. The names of the fields are a stored format.

    Attributes:
        episodes: The open surges and drops.
        past: Those that have closed lately, for `recurrence`. They never change.
        silence: The feed's latest gap, until it has been over for a while.
        empty: How many windows in a row have had no line at all.
        blind: The settling time that is left: how many more windows to skip, while visits build up. None at first.
        echoing: For how many more windows downstream effects are removed.
        arrived: (3, nodes) The inflow ratios: see `downstream.update_inflow_ratios`.
        doubted: For surges and for drops, how many windows in a row an alarm has been deferred.
        low: The rows that had a drop warning in the last window.
        usual_gap: The typical length of a gap: the greater of the last one's, and 0.9 of the value before.
        probation: The nodes that a change of the sections may have affected.
        newcomers: Each node that was admitted as empty and has no baseline of its own yet, with the time `t` of that.
    """

    episodes: list[Episode] = field(default_factory=list)
    past: list[Episode] = field(default_factory=list)
    silence: Episode | None = None
    empty: int = 0
    blind: int | None = None
    echoing: int = 0
    arrived: Floats | None = None
    doubted: list[int] = field(default_factory=lambda: [0, 0])
    low: list[int] = field(default_factory=list)
    usual_gap: float = 0.0
    probation: Probation = field(default_factory=Probation)
    newcomers: list[list[int]] = field(default_factory=list)


class Detector:
    """For each window, call `process` or `process_missing`. Rows of the incidents table gather in `records`.

    `settling` is how many windows it takes, at the start and after a gap, until entries and moves are as usual. The
    saved state is not changed.
    """

    def __init__(
        self, monitor: BaselineMonitor, saved: IncidentState, frame: Windows, alerting: Alerting, settling: int
    ) -> None:
        self._monitor, self._frame, self._mutes, self._settling = monitor, frame, alerting.mutes, settling
        self._open, self._closed = [replace(episode) for episode in saved.episodes], saved.past
        self._silence = None if saved.silence is None else replace(saved.silence)
        self._empty_windows, self._typical_gap = saved.empty, saved.usual_gap
        self._settling_left = settling if saved.blind is None else saved.blind
        self._downstream_left, self._inflow_ratios = saved.echoing, saved.arrived
        self._deferrals, self._drop_warnings = list(saved.doubted), saved.low
        self._probation, self._newcomers = saved.probation, {each[0]: each[1] for each in saved.newcomers}
        self.records: list[dict[str, Any]] = []

    @property
    def saved(self) -> IncidentState:
        return IncidentState(
            episodes=self._open,
            past=self._closed,
            silence=self._silence,
            empty=self._empty_windows,
            blind=self._settling_left,
            echoing=self._downstream_left,
            arrived=self._inflow_ratios,
            doubted=self._deferrals,
            low=self._drop_warnings,
            usual_gap=self._typical_gap,
            probation=self._probation,
            newcomers=[[*each] for each in sorted(self._newcomers.items())],
        )

    def process(self, window: int, counts: Floats, empty: bool, partial: bool) -> None:
        """Take in each leaf's count. An `empty` window had no line at all, and a `partial` one is skipped."""
        self._empty_windows = self._empty_windows + 1 if empty else 0
        self._monitor.predict(window)
        if self._silence:
            self._close_silence(self._silence, window)
        if self._settling_left or partial:
            self._settling_left = max(self._settling_left - 1, 0)
            self._monitor.skip()
            return
        adjusted = self._track_episodes(window, counts) if self._open or self._downstream_left else None
        self._monitor.score(counts, adjusted)
        if self._probation.left:
            self._serve_probation()
        if self._newcomers:
            self._watch_newcomers()
        self._check_alarms(window, empty)

    def restart(self, window: int, skipped: int) -> None:
        """Counts mean something else from `window` on. Resolve what is open, skip some windows, and warm up again."""
        for episode in self._open:
            self._report_resolved(episode, window)
        self._open, self._downstream_left, self._inflow_ratios = [], 0, None
        self._settling_left, self._deferrals, self._drop_warnings = max(self._settling_left, skipped), [0, 0], []
        self._monitor.restart()

    # Changes of the sections

    def follow_nodes(self, batch: FlowCounts) -> None:
        """Take on a batch's nodes. A new section starts as empty if its past is known, and otherwise warms up."""
        monitor, window, nodes = self._monitor, int(batch.windows[0]), len(batch.names)
        numbers = {name: node for node, name in enumerate(batch.names)}
        retired = [numbers[name] for table in batch.tables[-1:] for name in table.retired if name in numbers]
        self._forget([*batch.vacated, *retired], window)
        if batch.vacated or nodes > monitor.targets.nodes:
            if self._inflow_ratios is not None:
                grown = (0, 0), (0, nodes - monitor.targets.nodes)
                self._inflow_ratios = np.pad(self._inflow_ratios, grown, constant_values=1.0)
                self._inflow_ratios[:, batch.vacated] = 1.0
            old = monitor.targets
            moved = nodes - old.nodes
            self._drop_warnings = [row + moved * (row >= old.destinations.start) for row in self._drop_warnings]
            self._probation = replace(self._probation, nodes=sorted({*self._probation.nodes} - {*batch.vacated}))
            monitor.reset_nodes(nodes, batch.vacated)
        self._frame = batch
        for table in batch.tables:
            added = [name for name in table.added if name in numbers]
            unknown = [numbers[name] for name in added if name not in table.usual]
            self._warm_up(unknown)
            for name in filter(table.usual.__contains__, added):
                self._newcomers[numbers[name]] = monitor.t
                if table.usual[name]:
                    monitor.set_usual(numbers[name], table.usual[name])
            affected = [numbers[name] for name in table.affected if name in numbers]
            settling = self._settling + table.lag // batch.seconds
            self._probation = self._probation.extended([*affected, *unknown, *retired * bool(affected)], settling)

    def _forget(self, nodes: list[int], window: int) -> None:
        """Resolve the episodes about nodes that are retired, and remove these from the others."""

        def is_kept(endpoints: Endpoints) -> bool:
            return set(nodes).isdisjoint(endpoints)

        for episode in self._open:
            if not is_kept(episode.endpoints):
                self._report_resolved(episode, window)
            episode.claims = list(filter(is_kept, episode.claims))
            episode.mostly = ANY if episode.mostly in nodes else episode.mostly
        self._open = [episode for episode in self._open if is_kept(episode.endpoints)]
        self._closed = [episode for episode in self._closed if is_kept(episode.endpoints)]
        self._newcomers = {node: t for node, t in self._newcomers.items() if node not in nodes}

    def _warm_up(self, nodes: list[int]) -> None:
        if nodes:
            rows = probation.rows_of(self._monitor.targets, nodes)
            self._monitor.relearn(rows, np.full(len(rows), np.nan))

    def _serve_probation(self) -> None:
        monitor, nodes, left = self._monitor, self._probation.nodes, self._probation.left - 1
        monitor.ignore_scores(probation.suspended_rows(monitor.targets, nodes))
        if not left:
            monitor.end_probation(nodes, self._settling + probation.WINDOWS)
        self._probation = Probation(nodes if left else [], left)

    def _newcomers_in(self, episode: Episode) -> list[int]:
        nodes = {episode.mostly, *episode.endpoints, *(node for claim in episode.claims for node in claim)}
        return sorted(nodes.intersection(self._newcomers)) if episode.kind == "surge" else []

    def _watch_newcomers(self) -> None:
        """While one surges, visitors take other paths through it, so only entries can drop. Others soon are not new."""
        monitor, surging = self._monitor, {node for episode in self._open for node in self._newcomers_in(episode)}
        if surging:
            monitor.ignore_scores(probation.rows_with_moves(monitor.targets), DROP)
        self._newcomers = {n: t for n, t in self._newcomers.items() if n in surging or monitor.t - t < LONG_MEMORY}

    def _accept_newcomers(self, episode: Episode) -> bool:
        """At a level shift of newcomers, which have no level to scale: they warm up, and the site is on probation."""
        if not (nodes := self._newcomers_in(episode)):
            return False
        self._newcomers = {node: t for node, t in self._newcomers.items() if node not in nodes}
        self._warm_up(nodes)
        # The entries are among them, since those of the newcomers have been left out so far.
        self._probation = self._probation.extended(list(range(self._monitor.targets.nodes)), self._settling)
        return True

    # Silences

    def process_missing(self, window: int, count: int = 1, announced: bool = False) -> None:
        """Take in `count` missing windows, the last of which is `window`, as part of a silence.

        A silence includes the empty windows just before it. In a log it is reported at once, and in a table when it
        has lasted five windows and twice the typical gap. It is not reported during warm-up, during a reported drop
        of the whole site, or if the source has `announced` any of it.
        """
        monitor, is_log = self._monitor, self._frame.network == "site"
        monitor.predict(window, count)
        monitor.skip()
        expected = monitor.expected[SITE]
        if self._silence is None:
            empty = self._empty_windows
            start = window + 1 - count - empty
            self._silence = Episode("silence", ANY, ANY, start, window, window + 1, 0, empty * expected)
            if is_log:  # The window before the empty ones may have been cut short.
                monitor.mask(min(empty + 2, DELAY + 1))
        silence, self._settling_left, self._deferrals = self._silence, self._settling, [0, 0]
        silence.end, silence.expected = window + 1, silence.expected + count * expected
        in_site_drop = any(each.kind == "drop" and each.endpoints == ALL_FLOWS and each.id for each in self._open)
        is_long = is_log or silence.duration >= max(_MIN_TABLE_SILENCE, 2 * self._typical_gap)
        silence.announced |= announced
        if is_long and not (in_site_drop or silence.announced) and monitor.is_warmed_up:
            self._report_open(silence, window)

    def _close_silence(self, silence: Episode, window: int) -> None:
        """Close it if the feed has been back for `DELAY` windows, or for one where nothing needs to settle."""
        if window + 1 - silence.end >= (DELAY if self._settling else 1):
            self._report_resolved(silence, window)
            self._silence, self._typical_gap = None, max(silence.duration, 0.9 * self._typical_gap)

    # Open episodes

    def _track_episodes(self, window: int, counts: Floats) -> Floats:
        """Update the open episodes, and return the leaves' counts as `BaselineMonitor.score` takes them `adjusted`."""
        targets, expected = self._monitor.targets, self._monitor.expected
        missing, covered = np.isnan(counts), np.zeros(len(counts), np.bool_)
        adjusted = np.where(missing, expected[targets.leaves], counts)
        totals = targets.totals(adjusted)
        for episode in list(self._open):
            row, leaves = targets.row(episode.endpoints), self._covered_leaves(episode)
            covered |= leaves
            if not missing[leaves].all():
                episode.update(window, totals[row], expected[row], float(self._monitor.states["log_tolerance"][row]))
            self._review(episode, window, row, leaves)
        if not targets.is_series:
            self._downstream_left = max(self._settling, RECOVERY_WINDOWS) if self._open else self._downstream_left - 1
        if self._inflow_ratios is not None:
            self._inflow_ratios = downstream.update_inflow_ratios(self._inflow_ratios, targets, totals, expected)
            uncovered = [np.where(covered, 0, values) for values in (adjusted, expected[targets.leaves])]
            adjusted = downstream.remove_effects(targets, self._inflow_ratios, *uncovered)
        return np.where(missing | covered, np.nan, adjusted)

    def _covered_leaves(self, episode: Episode) -> Bools:
        """The leaves of its root cause, of the alarms that were merged into it, and of its newcomers."""
        targets = self._monitor.targets
        leaves = np.asarray(np.any([targets.within(each) for each in (episode.endpoints, *episode.claims)], axis=0))
        return leaves | touches(targets.flow, nodes) if (nodes := self._newcomers_in(episode)) else leaves

    def _review(self, episode: Episode, window: int, row: int, leaves: Bools) -> None:
        """Close an episode that is a level shift or has recovered. Report one that has outlasted a mute or schedule."""
        monitor = self._monitor
        if episode.is_level_shift(self._frame.seconds):
            ratio = episode.lately.observed / episode.lately.expected
            if not self._accept_newcomers(episode):
                monitor.shift_levels(leaves, ratio)
                monitor.widen_bounds(leaves, ratio)
            self._close(episode, window, row, level_shift=True)
        elif episode.has_recovered(max(float(monitor.states["dispersion"][row, 0]), 0)):
            monitor.widen_bounds(leaves, (episode.since.observed + 0.5) / (episode.since.expected + 0.5))
            self._close(episode, window, row, level_shift=False)
        elif episode.end > window:
            self._report_open(episode, window)

    def _close(self, episode: Episode, window: int, row: int, level_shift: bool) -> None:
        self._open.remove(episode)
        self._closed = recurrence.add_to_history(self._closed, episode, self._frame.seconds)
        if episode.id and episode.duration <= threshold.MAX_SHORT_ALARM:
            threshold.penalise(self._monitor.states[row], KINDS.index(episode.kind))
        self._report_resolved(episode, window, level_shift)

    # Alarms

    def _check_alarms(self, window: int, empty: bool) -> None:
        """Act on at most one alarm, trying the direction with the greater margin first."""
        monitor, earlier_warnings = self._monitor, self._drop_warnings
        drop_scores = monitor.scores["overall"][: monitor.targets.aggregates, DROP]
        self._drop_warnings = (drop_scores > _WARNING_SCORE).nonzero()[0].tolist()
        margins = monitor.margin(SURGE), monitor.margin(DROP)
        for direction in (SURGE, DROP) if margins[SURGE] >= margins[DROP] else (DROP, SURGE):
            # With no line at all, it is for the timeline to say whether the feed is down.
            if margins[direction] < 0 or (direction == DROP and empty):
                self._deferrals[direction] = 0
            elif cause := self._confirmed_cause(direction, earlier_warnings):
                self._deferrals = [0, 0]
                self._open_episode(window, KINDS[direction], cause)
                break
            else:
                self._deferrals[direction] += 1

    def _confirmed_cause(self, direction: int, earlier_warnings: list[int]) -> RootCause | None:
        """An alarm's root cause, or None to defer the alarm to the next window.

        A cause that rests on one window, and is not decisive, is deferred twice at most. A sudden drop of the whole
        site, or of a series, is deferred once: it may be the end of the input, or the start of a silence.
        """
        monitor, targets, deferrals = self._monitor, self._monitor.targets, self._deferrals[direction]
        overdue = deferrals >= _MAX_DEFERRALS
        cause = find_root_cause(monitor.states, monitor.scores, targets, monitor.t, direction, material_only=overdue)
        if cause is None or (not overdue and not cause.is_decisive and cause.windows == 1):
            return None
        row = targets.row(cause.endpoints)
        whole = row if targets.is_series else SITE
        is_sudden = whole not in earlier_warnings and (whole in self._drop_warnings or row == whole)
        return None if direction == DROP and is_sudden and not deferrals else cause

    def _open_episode(self, window: int, kind: str, cause: RootCause) -> None:
        """Open an episode, or merge it into one of the same event, and mask the windows that raised the alarm."""
        monitor, targets = self._monitor, self._monitor.targets
        start = monitor.window_at(cause.windows - 1)
        episode = Episode(kind, *cause.endpoints, start, window, window + 1, cause.observed, cause.expected)
        episode.mostly = main_contributor(cause, targets)
        if earlier := next((earlier for earlier in self._open if earlier.is_same_event(episode)), None):
            earlier.merge(episode)
        else:
            self._open.append(episode)
            self._report_open(episode, window)
        if not targets.is_series and not self._downstream_left:
            self._inflow_ratios = downstream.update_inflow_ratios(None, targets, *map(targets.totals, cause.leaves))
            self._downstream_left = RECOVERY_WINDOWS
        monitor.mask(max(cause.windows + 1, DELAY), self._covered_leaves(episode) if targets.is_series else None)

    # Reports

    def _report_open(self, episode: Episode, window: int) -> None:
        """Make an episode an incident, unless it is one already, or is recurring or muted."""
        frame = self._frame
        if episode.id or recurrence.is_recurring(self._closed, episode, frame.seconds):
            return
        start, end, names = frame.start_of(window), frame.start_of(window + 1), records.endpoint_names(episode, frame)
        if not any(mute.covers(start, end, episode.kind, names) for mute in self._mutes):
            episode.id = records.incident_id(episode, frame)
            self._add_record(episode, window, "open")

    def _report_resolved(self, episode: Episode, window: int, level_shift: bool = False) -> None:
        if episode.id:
            self._add_record(episode, window, "resolved", level_shift)

    def _add_record(self, episode: Episode, window: int, status: str, level_shift: bool = False) -> None:
        scope = self._monitor.targets.scope(episode.endpoints)
        self.records.append(records.incident_record(episode, scope, self._frame, window, status, level_shift))
