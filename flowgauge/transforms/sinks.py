"""A stage's batches to Arrow tables, rows, Parquet files or a webhook."""

import logging
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import apache_beam as beam
import pyarrow as pa

from flowgauge.io.results import parquet
from flowgauge.io.webhook.alerts import Alert
from flowgauge.io.webhook.delivery import PATIENCE, Delivery
from flowgauge.io.webhook.endpoint import Endpoint
from flowgauge.schemas import tables
from flowgauge.schemas.arrow import decode_strings
from flowgauge.schemas.batches import Batch, Incidents
from flowgauge.threads import CORES


def _tables(batch: Batch) -> Iterator[pa.Table]:
    if (spec := tables.spec_of(batch)) and len(table := spec.rows(batch)):
        yield decode_strings(table)


class ToTables(beam.PTransform):
    """A stage's output as `pyarrow.Table`s: rejects after a source, then flows, forecasts, effects or incidents."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return batches | beam.FlatMap(_tables).with_output_types(object)


class ToRows(beam.PTransform):
    """Like `ToTables`, with one `dict` for each row. It is much slower."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return batches | ToTables() | "Rows" >> beam.FlatMap(lambda table: table.to_pylist())


class WriteDraft(beam.DoFn):
    """Writes each batch as a Parquet file under `folder`, while the stage goes on to its next batch."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._pool = ThreadPoolExecutor(CORES)
        self._running: deque[Future[None]] = deque()

    def process(self, batch: Batch) -> None:
        self._running.append(self._pool.submit(parquet.write_batch, self._folder, batch))
        if len(self._running) > CORES:
            self._running.popleft().result()

    def finish_bundle(self) -> None:
        with self._pool:
            for write in self._running:
                write.result()


@cache
def _delivery(endpoint: Endpoint) -> Delivery:
    """One for the process. A runner ends a DoFn that is idle, and that must not end the retries."""
    return Delivery(endpoint, logging.warning)


class PostIncidents(beam.DoFn):
    """Hands incidents to a queue in the memory of a cluster's worker, which posts them as a local run does.

    Open alerts are not repeated, since a resolve may go through another worker.
    """

    def __init__(self, endpoint: Endpoint, source: str) -> None:
        self._endpoint, self._source = endpoint, source
        self._has_sent = False

    def process(self, batch: Batch) -> None:
        if isinstance(batch, Incidents) and batch.records:
            self._has_sent = True
            _delivery(self._endpoint).send(Alert.of_incident(self._source, record) for record in batch.records)

    def teardown(self) -> None:
        if self._has_sent:
            (delivery := _delivery(self._endpoint)).flush(PATIENCE)
            if left := len(delivery.pending):
                logging.warning(f"the webhook has not got the last {left} of the alerts: {delivery.trouble}")
