"""Runs the models and the search for incidents over a table of ready-made counts."""

from flowgauge.analysis.highlights import Totals
from flowgauge.io.tables.series import CountTable
from flowgauge.pipelines.coordinator import checkpointing
from flowgauge.pipelines.spec import RunResult, RunSpec
from flowgauge.pipelines.state import SavedState
from flowgauge.pipelines.summary import summarise_table
from flowgauge.schemas.batches import sum_by


def run_table(spec: RunSpec, table: CountTable) -> RunResult:
    with checkpointing(spec, SavedState(), table.network) as coordinator:
        coordinator.micro_batches.run_counts(spec.job, table)
        totals = Totals(table.names, *sum_by(table.flow, table.count.clip(0)))
        return coordinator.commit(spec.job, summarise_table(table, spec.job), totals)
