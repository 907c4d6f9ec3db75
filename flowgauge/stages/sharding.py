"""Hash partitioning of visitors and flows, and the rescaling of saved state to another number of shards."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowgauge.arrays import Hashes, Ints
from flowgauge.schemas import codec
from flowgauge.schemas.batches import NODES, LineStats, PageViews
from flowgauge.stages.bot_filter.step import BotFilter, split_clients
from flowgauge.stages.forecasting import Forecasting, ForecastState
from flowgauge.stages.sections.arrivals import ArrivalCounting, RecentFolders
from flowgauge.stages.sessions import OpenSessions, Sessions
from flowgauge.stages.step import ShardState, shard_key


def of_visitors(visitor: Hashes, shards: int) -> Hashes:
    return visitor % np.uint64(shards)


def of_flows(flow: Ints, shards: int) -> Ints:
    """The flows out of one node stay together, because a model may tie them."""
    return flow // NODES % shards


def split_views(views: PageViews, shards: int) -> Iterator[PageViews]:
    shard = of_visitors(views.visitor, shards)
    return (views.take(shard == key, LineStats() if key else views.feed) for key in range(shards))


def _bot_filter(shard_states: list[ShardState], shards: int) -> Iterator[ShardState]:
    """The rules count a signal once, however many old shards had it."""
    recent = PageViews.join([saved.state.views for saved in shard_states])
    held = PageViews.join([batch for saved in shard_states for batch in saved.held if isinstance(batch, PageViews)])
    for views, waiting in zip(split_clients(recent, shards), split_clients(held, shards), strict=True):
        yield replace(shard_states[0], state=replace(shard_states[0].state, views=views), held=[waiting])


def _arrivals(shard_states: list[ShardState], shards: int) -> Iterator[ShardState]:
    """Nothing is held here, since the bot filter sends only what is due."""
    recent = RecentFolders.join([saved.state for saved in shard_states])
    for key in range(shards):
        yield ShardState(shard_states[0].until, recent.take(of_visitors(recent.visitor, shards) == key))


def _sessions(shard_states: list[ShardState], shards: int) -> Iterator[ShardState]:
    states: list[OpenSessions] = [saved.state for saved in shard_states]
    columns = {
        name: np.concatenate([getattr(state, name) for state in states])
        for name in ("visitor", "node", "last", "since")
    }
    held = PageViews.join([batch for saved in shard_states for batch in saved.held if isinstance(batch, PageViews)])
    named = max(states, key=lambda state: len(state.names))
    for key, views in enumerate(split_views(held, shards)):
        mine = of_visitors(columns["visitor"], shards) == key
        yield ShardState(
            shard_states[0].until, replace(named, **{name: c[mine] for name, c in columns.items()}), [views]
        )


def _forecasting(shard_states: list[ShardState], shards: int) -> Iterator[ShardState]:
    tracked = ForecastState.join([saved.state for saved in shard_states])
    tracked = tracked.take(np.argsort(tracked.flow))
    for key in range(shards):
        yield ShardState(shard_states[0].until, tracked.take(np.flatnonzero(of_flows(tracked.flow, shards) == key)))


def reshard(shard_states: dict[str, bytes], shards: int) -> dict[str, bytes]:
    """The packed `ShardState`s of a checkpoint, repartitioned for this many shards."""
    shard_states = dict(shard_states)
    for step, spread in (
        (BotFilter.name, _bot_filter),
        (ArrivalCounting.name, _arrivals),
        (Sessions.name, _sessions),
        (Forecasting.name, _forecasting),
    ):
        names = [name for name in shard_states if name.startswith(f"{step}.")]
        if len(names) not in (0, shards):
            new = spread([codec.unpack(shard_states.pop(name)) for name in names], shards)
            shard_states |= {shard_key(step, key): codec.pack(saved) for key, saved in enumerate(new)}
    return shard_states
