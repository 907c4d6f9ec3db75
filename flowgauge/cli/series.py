"""`flowgauge series`."""

import argparse
import time

from flowgauge.cli import closing
from flowgauge.cli.arguments import given
from flowgauge.cli.jobs import job_of, model_choice
from flowgauge.cli.models import check_early, model_of
from flowgauge.cli.status import showing_progress
from flowgauge.cli.table_options import table_options
from flowgauge.errors import InputError
from flowgauge.pipelines.options import Runner
from flowgauge.pipelines.plan import Plan
from flowgauge.pipelines.series import run_table
from flowgauge.pipelines.warming import warming
from flowgauge.series import read_table
from flowgauge.settings import Settings


def main(options: argparse.Namespace) -> None:
    began = time.monotonic()
    if any("://" in out for out in options.out):
        raise InputError("series writes to folders only; give --out a local path")
    with showing_progress(), warming():
        check_early(choice := model_choice(options))
        table = read_table(options.table, table_options(options))
        job = job_of(options, Settings(), model_of(choice, options, table.seconds, table.offset), shards=1, tidy=str)
        rest = given(options, "overwrite", "webhook")
        plan = Plan(inputs=[options.table], outs=options.out, job=job, runner=Runner(), **rest)
        outcome = run_table(plan, table)
        plan.write_reports()
    closing.show(outcome, options.out, time.monotonic() - began)
