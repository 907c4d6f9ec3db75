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
        summary, (first, last) = summarise_table(table, spec.job), table.windows[[0, -1]].tolist()
        summary["windows"] |= {"start": table.start_text(first), "end": table.start_text(last + 1)}
        return coordinator.commit(spec.job, summary, totals)
