"""One streaming job on Flink or Dataflow. It starts from the state, and the runner's checkpoints take over."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from threading import Event
from typing import Any

import apache_beam as beam
from apache_beam.runners.runner import PipelineState

from flowgauge import progress
from flowgauge.io.logs.parser import Parser
from flowgauge.io.results.summary import read_summary, update_summary, write_summary
from flowgauge.io.sources.kafka import position_name
from flowgauge.pipelines.coordinator import Sinks, checkpointing
from flowgauge.pipelines.graph import analyse
from flowgauge.pipelines.job import Job
from flowgauge.pipelines.section_change import migrated
from flowgauge.pipelines.spec import RunSpec
from flowgauge.pipelines.state import SavedState
from flowgauge.pipelines.summary import summarise
from flowgauge.schemas import codec
from flowgauge.stages.aggregation import AggregationState, empty_aggregation
from flowgauge.stages.step import ShardState, shard_key
from flowgauge.transforms.kafka import ReadTopic


@dataclass(frozen=True)
class _InitialStore:
    """A `StateStore` that seeds the runner's keyed state from a saved state, which travels in the job graph."""

    shard_states: dict[str, bytes]
    has_ticks: bool = True
    budget: None = None

    def load(self, step: str, shard: int, stored: bytes | None) -> bytes | None:
        return stored or self.shard_states.get(shard_key(step, shard))

    def save(self, step: str, shard: int, state: ShardState) -> bytes:
        return codec.pack(state)


def _build(spec: RunSpec, job: Job, state: SavedState) -> beam.Pipeline:
    assert spec.topic
    sinks = Sinks(spec, state)
    folders = [folder.path.absolute() for folder in sinks.folders]

    def observe(aggregation: AggregationState) -> None:
        for folder in folders:
            update_summary(folder, summarise(aggregation, job, "running"))

    pipeline = spec.runner.pipeline("endless stream" if spec.read_options.endless else "bounded stream")
    position = state.positions[position_name(spec.topic)]
    parsed = pipeline | ReadTopic(spec.topic, Parser(job.parsing, state.salt), spec.read_options, position)
    saved = state.shard_states(job.shards)
    store = _InitialStore(migrated(saved, job))
    for table, batches in analyse(parsed, job, store, observe).items():
        for kind in sinks.kinds:
            for number, sink in enumerate(kind):
                sink.attach(table, batches, number)
    return pipeline


def _watch_job(result: Any, runner: str, stop: Event) -> bool:
    """Watch the job until it ends or the user has had enough."""
    while not (PipelineState.is_terminal(state := result.state) or stop.is_set()):
        progress.report(f"The job is {str(state).lower()} on {runner}")
        time.sleep(0.5)
    return bool(PipelineState.is_terminal(state))


def run(spec: RunSpec, state: SavedState, begin: Callable[[], Job], stop: Event) -> str:
    """`begin` gives the job, with its sections, once the sinks are known to be usable."""
    folders = [folder.path.absolute() for folder in spec.folders()]
    if spec.runner.resumes:
        job = begin()
    else:
        with checkpointing(spec, state) as coordinator:
            job = begin()
            if stop.is_set():
                return "Stopped before the job was submitted"
            # The summaries no longer name the state, so that no later run from it can repeat the job's rows.
            coordinator.hand_over(summarise(empty_aggregation(job.settings.window), job, "running"))
    progress.report(f"Submitting the job to {spec.runner.name}")
    result = spec.runner.submit(_build(spec, job, state))
    if spec.detach:
        return f"The job was submitted to {spec.runner.name}"
    if ended := _watch_job(result, spec.runner.name, stop):
        spec.runner.wait(result)
    elif spec.runner.outlives_process:
        # Its state exists only there. Nor does Beam's cancel reach a separate Flink cluster.
        return "The job goes on running on the cluster; stop it there"
    else:
        result.cancel()
    for folder in folders:
        write_summary(folder, read_summary(folder) | {"status": "complete" if ended else "paused"})
    return f"The job {'finished' if ended else 'was cancelled'}"
