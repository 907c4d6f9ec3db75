"""Adds a streaming job's rows to a Parquet table, each once, in files of a useful size."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms import userstate

from flowgauge.io.results import parquet
from flowgauge.io.results.retention import Retention, expire, is_timed
from flowgauge.schemas import tables
from flowgauge.schemas.arrow import decode_strings
from flowgauge.schemas.batches import BEGINNING, Batch, Tick
from flowgauge.transforms.coder import Keyed

_NUMBERS = beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2)
_END = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("end", _NUMBERS))
_CLOSED = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("closed", beam.coders.VarIntCoder()))


def append(table: Path, end: tuple[int, int], rows: pa.Table, stamp: int | None = None) -> tuple[int, int]:
    """Write rows at `end`, a file's number and a row in it, and return the new end.

    Whatever lies past `end` was written after the checkpoint that the job has gone back to. It is cut
    off, last file first, and will come again.
    """
    number, kept = end
    path = table / parquet.part_name(number)
    if (table / parquet.part_name(number + 1)).exists():
        for later in reversed(parquet.files_of(table)):
            if parquet.part_number(later) > number:
                later.unlink()
    if kept and path.exists():  # It may have expired since that checkpoint.
        rows = pa.concat_tables([parquet.read_file(path).slice(0, kept), rows])
    table.mkdir(exist_ok=True)
    parquet.write_file(path, rows, stamp=stamp)
    return (number + 1, 0) if path.stat().st_size >= parquet.TARGET_BYTES else (number, len(rows))


def _keyed(batch: Batch, with_rows: bool, with_ticks: bool) -> Iterator[tuple[int, Batch]]:
    if with_ticks if isinstance(batch, Tick) else with_rows and tables.spec_of(batch):
        yield 0, batch


def _close_file(table: Path, end: tuple[int, int], closed: int) -> tuple[int, int]:
    """Cut the last file at `end`, stamp it if its rows have no time, and return the start of the next."""
    number, kept = end
    if kept and (path := table / parquet.part_name(number)).exists():
        append(table, end, parquet.read_file(path).slice(0, 0), None if is_timed(table.name) else closed)
    return number + bool(kept), 0


class _Append(beam.DoFn):
    """A checkpoint counts a file's rows, so none is trimmed. Each step of the retention begins a new file instead."""

    def __init__(self, table: Path, first: int, retention: Retention | None) -> None:
        self._table, self._first, self._retention = table, first, retention

    def process(self, element: tuple[int, Batch], end: Any = _END, closed: Any = _CLOSED) -> None:
        batch, table, retention = element[1], self._table, self._retention
        place = end.read() or (self._first, 0)
        if isinstance(batch, Tick):
            before = closed.read()
            if retention and batch.until > (BEGINNING if before is None else before):
                closed.write(batch.until)
                if not retention.same_step(before, batch.until):
                    end.write(_close_file(table, place, batch.until))
                    expire(table, retention.cutoff(batch.until), trim=False)
        elif (spec := tables.spec_of(batch)) and len(rows := spec.rows(batch)):
            end.write(append(table, place, decode_strings(rows)))


class AppendToTable(beam.PTransform):
    """`first` is the number of the table's first free file. The workers must see the folder.

    A table that is not written keeps its step, so that a savepoint fits any choice of tables.
    """

    def __init__(self, table: Path, first: int, retention: Retention | None = None, is_written: bool = True) -> None:
        super().__init__()
        self._append, self._passed = _Append(table, first, retention), (is_written, retention is not None)

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return batches | beam.FlatMap(_keyed, *self._passed).with_output_types(Keyed) | beam.ParDo(self._append)
