"""The recoupling step: joins the shards' flows, and maps each window's rates to gravity effects."""

import itertools
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from flowgauge import progress
from flowgauge.arrays import Array, Bools, Ints
from flowgauge.errors import InputError
from flowgauge.models.gravity import Gravity
from flowgauge.schemas.batches import NODES, OUTSIDE, Batch, EffectEstimates, Estimates, no_ints, touches
from flowgauge.schemas.codec import stored_as
from flowgauge.schemas.nodes import VACANT

_COLUMNS = ("estimate", "lower", "upper", "credible")


@stored_as("activity")
@dataclass(frozen=True)
class ActiveSetState:
    """How many windows have passed, each flow's total count in them, the active flows, and the nodes' names."""

    windows: int = 0
    flow: Ints = field(default_factory=no_ints)
    total: Ints = field(default_factory=no_ints)
    active: Ints = field(default_factory=no_ints)
    names: list[str] = field(default_factory=list)

    def continued_by(self, batch: Estimates) -> "ActiveSetState":
        """Without the flows that have ended, since a node of theirs has lost its name."""
        vacated = [node for node, name in enumerate(self.names) if name != batch.names[node]]
        kept = np.isin(self.flow, batch.flow[batch.born == 0]) & ~touches(self.flow, vacated)
        flow = self.flow[kept]
        return replace(self, flow=flow, total=self.total[kept], active=np.intersect1d(self.active, flow))


def _is_revision(number: Ints) -> Bools:
    """Each change of the active flows moves every effect, so changes grow rare: 1, 2, 4 ... 64, 120, 240 ..."""
    return np.asarray((number % 120 == 0) | ((number <= 64) & (number & (number - 1) == 0)))


def _join(parts: list[Estimates]) -> Estimates:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([part.flow for part in parts]))
    flow, born, count, log_rate = (
        np.concatenate(arrays, axis=-1).take(order, axis=-1)
        for arrays in zip(*((p.flow, p.born, p.columns["count"], p.log_rate) for p in parts), strict=True)
    )
    return replace(parts[0], flow=flow, born=born, columns={"count": count}, log_rate=log_rate)


@dataclass(frozen=True)
class Recoupling:
    """`Estimates` to `EffectEstimates`. `reference` names the reference form's flow."""

    name: ClassVar[str] = "recoupling"
    gravity: Gravity
    reference: tuple[str, str] | None = None

    def advance(
        self, state: ActiveSetState | None, batches: list[Estimates], until: int
    ) -> Generator[Batch, None, ActiveSetState]:
        state = state or ActiveSetState()
        batches = sorted(batches, key=lambda batch: batch.windows[0])
        for _, parts in itertools.groupby(batches, key=lambda batch: batch.windows[0]):
            batch = _join(list(parts))
            state, effects = self._recouple(state.continued_by(batch), batch)
            yield effects
            first, last = batches[0].windows[0], batches[-1].windows[-1]
            progress.report("Finding gravity effects", (batch.windows[-1] - first + 1) / (last - first + 1))
        return state

    def _recouple(self, state: ActiveSetState, batch: Estimates) -> tuple[ActiveSetState, EffectEstimates]:
        length, untracked = len(batch.windows), int(batch.born.min())
        totals = np.nancumsum(batch.columns["count"], axis=0).astype(np.int64)
        totals[:, np.searchsorted(batch.flow, state.flow)] += state.total
        revised = _is_revision(state.windows + 1 + np.arange(length) - untracked) & (np.arange(length) >= untracked)
        active, runs = np.isin(batch.flow, state.active, assume_unique=True), []
        for first, end in itertools.pairwise([*np.union1d(batch.born, np.flatnonzero(revised)).tolist(), length]):
            if revised[first]:
                active = totals[first] >= self.gravity.min_count
            runs.append(self._effects(batch, first, end, active))
        row, kind, origin, destination, *values = (np.concatenate(parts) for parts in zip(*runs, strict=True))
        columns = dict(zip(_COLUMNS, values, strict=True))
        effects = EffectEstimates(
            **batch.frame, row=row, kind=kind, origin=origin, destination=destination, columns=columns
        )
        windows = state.windows + length - untracked
        return ActiveSetState(windows, batch.flow, totals[-1], batch.flow[active], batch.names), effects

    def _effects(self, batch: Estimates, first: int, end: int, active: Bools) -> list[Array]:
        """The columns for a run of windows in which the tracked and the active flows do not change."""
        tracked = np.flatnonzero(batch.born <= first)
        origin, destination = np.divmod(batch.flow[tracked], NODES)
        log_rate = batch.log_rate[:, first:end].take(tracked, axis=2)
        effects = self.gravity.effects(origin, destination, log_rate, active[tracked], self._reference(batch))
        labels = effects.kind, effects.origin, effects.destination
        return [
            np.repeat(np.arange(first, end, dtype=np.int32), len(effects.kind)),
            *(np.tile(label.astype(np.int16), end - first) for label in labels),
            *(getattr(effects, name).ravel() for name in _COLUMNS),
        ]

    def _reference(self, batch: Estimates) -> tuple[int, int] | None:
        if self.gravity.form != "reference":
            return None
        names = [name for name in batch.names if name != VACANT]
        sections = sorted(names[OUTSIDE + 1 :]) if batch.network == "site" else names[OUTSIDE + 1 :]
        origin, destination = self.reference or ([*sections, names[OUTSIDE]][0],) * 2
        for name in origin, destination:
            if name not in names:
                raise InputError(
                    f"the reference flow names {name}, which is not a node; choose from {', '.join(names)}"
                )
        return batch.names.index(origin), batch.names.index(destination)
