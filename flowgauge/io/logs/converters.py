"""Converts to lines the inputs that have none: Parquet, and JSON that is an array, a batch or pretty-printed."""

import codecs
import io
import json
import re
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import pyarrow as pa

from flowgauge.errors import InputError
from flowgauge.io.files.decoding import MAX_LINE, Converter
from flowgauge.io.logs.aliases import FieldMapping, roles_of
from flowgauge.io.logs.batched import batch_lines, may_be_batch

_MULTILINE_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*\{\s*"|\{[ \t]*\r?\n\s*")')
_BETWEEN_OBJECTS = re.compile(r"[\s\[\],\ufeff]*")
_BATCH_ROWS, _MAX_BATCH = 1 << 14, 1 << 26


def _json_lines(chunks: Iterator[bytes], max_size: int) -> Iterator[bytes]:
    """One object to a line. The lines of an invalid object pass unchanged, to be rejected, until the next begins."""
    decode, rest = json.JSONDecoder(strict=False).raw_decode, ""
    texts = codecs.iterdecode(chunks, "utf-8", "surrogateescape")
    while (more := next(texts, None)) is not None or rest:
        text, at, lines = rest + (more or ""), 0, []
        while (at := _BETWEEN_OBJECTS.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            try:
                end = decode(text, at)[1] if text[at] == "{" else 0
            except (ValueError, RecursionError):
                end = 0
            if not end and more is not None and len(text) - at <= max_size:
                break
            end = end or text.find("\n", at) + 1 or len(text)
            lines.append(text[at:end].replace("\n", " ").replace("\r", "") + "\n")
            at = end
        rest = text[at:]
        yield "".join(lines).encode(errors="surrogateescape")


def _csv_column(column: Any) -> Any:
    import pyarrow.compute as pc

    if pa.types.is_timestamp(column.type) and column.type.tz:
        return column.cast(pa.timestamp("us", "UTC"), safe=False).cast(pa.int64())
    if pa.types.is_timestamp(column.type) or pa.types.is_integer(column.type):
        return column
    return pc.replace_substring_regex(column.cast(pa.string()), "[\r\n]", " ")


def _columns_to_read(leaves: list[Any], mapping: FieldMapping) -> list[str] | None:
    """The columns that have a role. If those are too few, all the plain ones too, for their roles to be inferred.

    None if the path may be in a list, which only JSON can hold.
    """
    named = {leaf.path: roles_of(leaf.path, mapping) for leaf in leaves}
    roles = set[str]().union(*named.values())
    has_target = bool(roles & {"request", "path", "url"})
    if not has_target and any(leaf.max_repetition_level for leaf in leaves):
        return None
    is_enough = has_target and bool(roles & {"status", "event"}) and "time" in roles

    def is_plain(leaf: Any) -> bool:
        is_bytes = leaf.physical_type.endswith("BYTE_ARRAY") and leaf.logical_type.type != "STRING"
        return not (leaf.max_repetition_level or is_bytes)

    return [leaf.path for leaf in leaves if named[leaf.path] or (not is_enough and is_plain(leaf))] or [*named][:1]


def _csv_lines(batch: pa.RecordBatch, with_header: bool) -> bytes:
    from pyarrow import csv

    table, out = pa.Table.from_batches([batch]), io.BytesIO()
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    cells = pa.table([_csv_column(column) for column in table.columns], table.column_names)
    csv.write_csv(cells, out, csv.WriteOptions(include_header=with_header))
    return out.getvalue()


def _parquet_lines(name: str, file: BinaryIO, mapping: FieldMapping) -> Iterator[bytes]:
    """As CSV, or where that would leave out the path, as JSON."""
    from pyarrow import parquet  # Slow to import.

    try:
        source = parquet.ParquetFile(file)
        wanted = _columns_to_read(list(source.schema), mapping)
        for index, batch in enumerate(source.iter_batches(_BATCH_ROWS, columns=wanted)):
            if wanted:
                yield _csv_lines(batch, with_header=not index)
            else:
                yield "".join(json.dumps(row, default=str) + "\n" for row in batch.to_pylist()).encode()
    except (pa.ArrowException, OSError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{name} is a Parquet file that cannot be read ({cause}); write it again") from None


def _spooled_parquet_lines(name: str, chunks: Iterator[bytes], mapping: FieldMapping) -> Iterator[bytes]:
    with tempfile.TemporaryFile() as file:
        file.writelines(chunks)
        yield from _parquet_lines(name, file, mapping)


def converter(mapping: FieldMapping, name: str = "", file: BinaryIO | None = None) -> Converter:
    """A `Converter`. `file`, named `name`, is the input if it can seek. Other Parquet is first spooled to disk."""

    def convert(member: str, head: bytes, chunks: Iterator[bytes]) -> Iterator[bytes] | None:
        if not head.startswith(b"PAR1"):
            if _MULTILINE_JSON.match(head):
                return batch_lines(_json_lines(chunks, _MAX_BATCH if may_be_batch(head) else MAX_LINE))
            return batch_lines(chunks) if may_be_batch(head.partition(b"\n")[0]) else None
        if file and member == name:
            position, _, magic = file.tell(), file.seek(0), file.read(4)
            if magic == b"PAR1":
                return _parquet_lines(name, file, mapping)
            file.seek(position)
        return _spooled_parquet_lines(member, chunks, mapping)

    return convert
