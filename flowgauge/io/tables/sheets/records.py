"""Reads the formats whose values have types: Parquet and JSON."""

import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.cell_types import quoted
from flowgauge.io.tables.sheets.dialect import column_names
from flowgauge.io.tables.sheets.json_tables import TOP, json_tables
from flowgauge.io.tables.sheets.numbers import number_text
from flowgauge.io.tables.sheets.sheet import Column, Sheet, trimmed
from flowgauge.schemas.versions import require_file_version

_ARROW_MAX_DEPTH = 100  # Its reader recurses with no limit of its own, until the stack overflows.
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}\n'))
_DEPTH_STEPS = np.array([(char in b"[{") - (char in b"]}") for char in range(256)], np.int8)


def read_parquet(name: str, source: Path | bytes) -> Sheet:
    """A dataset's folder, or a file's bytes."""
    from pyarrow import dataset, parquet  # Slow to import.

    try:
        if isinstance(source, bytes):
            file = parquet.ParquetFile(pa.BufferReader(source))
            require_file_version(file.metadata.metadata, name)
            return _sheet(name, file.read())
        files = dataset.dataset(source, format="parquet", partitioning="hive")
        for part in files.get_fragments():
            require_file_version(part.metadata.metadata, part.path)
        column_sets = {frozenset(part.physical_schema.names) for part in files.get_fragments()}
        if len(column_sets) == 1:
            return _sheet(name, files.to_table())
    except (pa.ArrowException, OSError):
        if isinstance(source, bytes):
            raise InputError(f"{name} is a damaged Parquet file; write it again") from None
    raise InputError(f"{name} is a folder, but not one Parquet table; give one file, or one table's folder")


def read_json(name: str, data: bytes) -> Sheet:
    """JSON Lines, or one array of objects, in UTF-8."""
    if _depth(data) <= _ARROW_MAX_DEPTH:
        with suppress(pa.ArrowException):  # An array, a field that changes type, or a mistake.
            return _sheet(name, _json_lines(data), _line_numbers(data))
    return _from_records(name, list(_objects(name, data)))


def nested_sheets(name: str, data: bytes) -> dict[str, Callable[[], Sheet]]:
    """A reader for each table inside a JSON document or its lines, by its path. Empty if there is none."""
    try:
        try:
            document = json.loads(data)
        except ValueError:
            document = [json.loads(line) for line in data.splitlines() if line.strip()]
        tables = json_tables(document)
    except (ValueError, RecursionError):
        return {}
    if isinstance(document, list) and all(isinstance(item, dict) for item in document) and len(tables) == 1:
        tables = {path: rows for path, rows in tables.items() if rows[0].keys() != dict(_flatten(document[0])).keys()}
    return {path: partial(_read_nested, name, path, rows) for path, rows in tables.items()}


def _read_nested(name: str, path: str, rows: list[dict[str, Any]]) -> Sheet:
    numbered = [(number, dict(_flatten(row))) for number, row in enumerate(rows, 1)]
    return _from_records(name if path == TOP else f"{name}, key {quoted(path)}", numbered)


def _from_records(name: str, numbered: list[tuple[int, dict[str, str | None]]]) -> Sheet:
    fields = dict.fromkeys(key for _, record in numbered for key in record)
    columns = [pa.array([record.get(key) for _, record in numbered], pa.string()) for key in fields]
    return _sheet(name, pa.table(columns, list(fields)), [number for number, _ in numbered])


def _depth(data: bytes) -> int:
    """The deepest nesting of brackets outside strings, from whichever line one starts to read."""
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    steps = _DEPTH_STEPS[np.frombuffer(re.sub(rb'"[^"\n]*"', b"", marks), np.uint8)]
    depths = np.cumsum(steps, dtype=np.int32)
    return int((depths - np.minimum.accumulate(depths)).max(initial=0))


def _json_lines(data: bytes) -> Any:
    """Times stay text, since Arrow would forget whether they named a zone."""
    table = arrow_json.read_json(io.BytesIO(data))
    schema = pa.schema(map(_timestamps_as_text, table.schema))
    if schema == table.schema:
        return table
    return arrow_json.read_json(io.BytesIO(data), parse_options=arrow_json.ParseOptions(explicit_schema=schema))


def _timestamps_as_text(field: Any) -> Any:
    if pa.types.is_struct(field.type):
        return field.with_type(pa.struct([_timestamps_as_text(part) for part in field.type]))
    return field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field


def _line_numbers(data: bytes) -> list[int]:
    return [number for number, line in enumerate(data.splitlines(), 1) if line.strip()]


def _objects(name: str, data: bytes) -> Iterator[tuple[int, dict[str, str | None]]]:
    number = 1
    try:
        is_array = data.lstrip().startswith(b"[")
        for number, item in enumerate(json.loads(data) if is_array else data.splitlines(), 1):
            if is_array or item.strip():
                yield number, dict(_flatten(item if is_array else json.loads(item)))
    except RecursionError:
        raise InputError(f"{name}, row {number} is nested too deeply; flatten its objects") from None
    except (ValueError, AttributeError):
        if re.match(rb"\s*\{(\s*\n|.*\s*\Z)", data):  # One document, not an object on each line.
            raise InputError(f"{name} is not valid JSON, or has no rows under any key; export it again") from None
        raise InputError(f"{name}, row {number} is not a JSON object; write one object on each line") from None


def _flatten(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            value = number_text(value) if isinstance(value, float) and not value.is_integer() else value
            text = None if value is None else value if isinstance(value, str) else json.dumps(value)
            yield (prefix + key).encode(errors="replace").decode(), text and text.encode(errors="replace").decode()


def _sheet(name: str, table: Any, rows: list[int] | None = None) -> Sheet:
    while any(pa.types.is_struct(arrow_type) for arrow_type in table.schema.types):
        table = table.flatten()
    names = column_names(table.column_names)
    columns = {n: _simplify(c.combine_chunks()) for n, c in zip(names, table.columns, strict=True)}
    numbers = np.array(rows, np.int64) if rows and len(rows) == len(table) else np.arange(len(table)) + 1
    unnamed = frozenset(column for column in names if column.startswith("__index_level_"))
    return Sheet(name, {n: c for n, c in columns.items() if c is not None}, numbers, unnamed=unnamed)


def _simplify(column: Column) -> Column | None:
    """Timestamps and numbers keep their types, and the rest is text. None for lists, bytes and the like."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if any(test(column.type) for test in (pa.types.is_timestamp, pa.types.is_integer, pa.types.is_floating)):
        return column
    if pa.types.is_duration(column.type):
        return None
    try:
        return trimmed(column.cast(pa.string()))
    except pa.ArrowException:
        return None
