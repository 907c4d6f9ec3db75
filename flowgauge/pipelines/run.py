"""A run over whole files."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flowgauge.errors import InputError
from flowgauge.flows.tally import Ledger
from flowgauge.pipelines.folder import Folder
from flowgauge.pipelines.job import Job
from flowgauge.pipelines.options import Runner
from flowgauge.pipelines.rounds import Rounds
from flowgauge.pipelines.summary import summarise
from flowgauge.schemas.tables import TABLES, schema
from flowgauge.transforms.sources import ReadLogs


@dataclass(frozen=True)
class Outcome:
    ledger: Ledger
    summary: dict[str, Any]


def run(inputs: Sequence[str], outs: Sequence[str], job: Job, runner: Runner, overwrite: bool) -> Outcome:
    for out in outs:
        if "://" in out:
            raise InputError(f"cannot write to {out}; --out takes a folder")
    source = ReadLogs(inputs, job.settings)
    schemas = {table: schema(table, job.model.extras) for table in TABLES}
    folders = [Folder(Path(out).absolute(), overwrite, schemas) for out in outs]
    with ExitStack() as stack:
        for folder in folders:
            stack.enter_context(folder.open(None, 0))
        rounds = Rounds(folders[0].scratch, runner, {})
        ledger = rounds.run_to_end(job, source)
        summary = summarise(ledger, job, "complete")
        for folder in folders:
            folder.prepare(rounds.draft, summary)
        for folder in folders:
            folder.publish()
    return Outcome(ledger, summary)
