"""The one graph that every kind of run uses."""

from collections.abc import Callable

import apache_beam as beam

from flowgauge.flows.tally import Ledger
from flowgauge.pipelines.job import Job
from flowgauge.transforms.stages import CountFlows, ForecastFlows, GravityEffects
from flowgauge.transforms.stateful import Round


def analyse(
    parsed: beam.PCollection, job: Job, carry: Round, observe: Callable[[Ledger], None] | None = None
) -> dict[str, beam.PCollection]:
    """The batches of each table."""
    flows = parsed | CountFlows(job.settings, shards=job.shards, _round=carry, _observe=observe)
    forecasts = flows | ForecastFlows(job.model, shards=job.shards, _round=carry)
    effects = forecasts | GravityEffects(job.gravity, reference=job.reference, _round=carry)
    return {"rejects": parsed, "flows": flows, "forecasts": forecasts, "effects": effects}
