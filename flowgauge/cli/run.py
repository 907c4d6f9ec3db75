"""`flowgauge run`."""

import argparse
import dataclasses
import time

from flowgauge.cli import closing
from flowgauge.cli.arguments import given
from flowgauge.cli.status import showing_progress
from flowgauge.errors import InputError
from flowgauge.live.source import Reading
from flowgauge.logs.sections import chosen_section
from flowgauge.models import registry
from flowgauge.models.gravity import Gravity
from flowgauge.pipelines.job import Job
from flowgauge.pipelines.options import Runner
from flowgauge.pipelines.plan import Plan
from flowgauge.pipelines.run import run, stops_gently
from flowgauge.settings import DEFAULT_MODEL, Settings
from flowgauge.topics.address import is_topic


def _job(options: argparse.Namespace, runner: Runner) -> Job:
    settings = Settings(**given(options, *(field.name for field in dataclasses.fields(Settings))))
    model = registry.create(getattr(options, "model", DEFAULT_MODEL), **given(options, "discount", "particles", "seed"))
    reference = None
    if hasattr(options, "reference_flow"):
        origin, destination = (
            name if name.startswith("(") else chosen_section(name) for name in options.reference_flow
        )
        reference = origin, destination
    gravity = Gravity(
        getattr(options, "gravity", "reference" if reference else "sparse"), **given(options, "min_count")
    )
    if reference and gravity.form != "reference":
        raise InputError(f"--reference-flow has no meaning with --gravity {gravity.form}; leave one out")
    return Job(settings, model, gravity, reference, getattr(options, "shards", runner.shards))


def _plan(options: argparse.Namespace) -> Plan:
    runner, from_topic = Runner(options.beam_flags, options.own_flags), any(map(is_topic, options.inputs))
    if not from_topic and (misplaced := given(options, "start", "group", "accept_gap")):
        raise InputError(
            f"--{next(iter(misplaced)).replace('_', '-')} is for a topic, and the input is none; leave it out"
        )
    if len(given(options, "follow", "stop_at_end")) == 2:
        raise InputError("--follow and --stop-at-end contradict each other; leave one out")
    reading = Reading(
        endless=not hasattr(options, "stop_at_end") if from_topic else hasattr(options, "follow"),
        resumable=hasattr(options, "state"),
        **given(options, "idle", "start", "group", "accept_gap"),
    )
    rest = given(options, "state", "overwrite", "topic_format", "kafka_config", "detach")
    return Plan(
        inputs=options.inputs, outs=options.out, job=_job(options, runner), runner=runner, reading=reading, **rest
    )


def main(options: argparse.Namespace) -> None:
    began, plan = time.monotonic(), _plan(options)
    with showing_progress(gentle=stops_gently(plan)) as stop:
        outcome = run(plan, stop)
    closing.show(outcome, options.out, time.monotonic() - began)
