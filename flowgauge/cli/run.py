"""`flowgauge run`."""

import argparse
import dataclasses
import time

from flowgauge.cli import closing
from flowgauge.cli.arguments import given
from flowgauge.cli.status import showing_progress
from flowgauge.errors import InputError
from flowgauge.logs.sections import chosen_section
from flowgauge.models import registry
from flowgauge.models.gravity import Gravity
from flowgauge.pipelines.job import Job
from flowgauge.pipelines.options import Runner
from flowgauge.pipelines.run import run
from flowgauge.settings import DEFAULT_MODEL, Settings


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


def main(options: argparse.Namespace) -> None:
    began = time.monotonic()
    runner = Runner(options.beam_flags, options.own_flags)
    job = _job(options, runner)
    with showing_progress():
        outcome = run(options.inputs, options.out, job, runner, hasattr(options, "overwrite"))
    closing.show(outcome, options.out, time.monotonic() - began)
