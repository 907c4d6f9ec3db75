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
from flowgauge.io.logs.aliases import FieldMapping, role_of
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


def _parquet_as_csv(name: str, file: BinaryIO, mapping: FieldMapping) -> Iterator[bytes]:
    """The columns that have a role, as CSV. If those are too few, all the plain ones, for their roles to be inferred."""
    from pyarrow import csv, parquet  # Slow to import.

    try:
        source = parquet.ParquetFile(file)
        leaves = [column.path for column in source.schema]
        wanted = [path for path in leaves if role_of(path, mapping)]
        roles = {role_of(path, mapping) for path in wanted}
        if not (roles & {"request", "path", "url"} and roles & {"status", "event"} and "time" in roles):
            flat = [
                leaf.path
                for leaf in source.schema
                if not leaf.max_repetition_level and leaf.physical_type != "BYTE_ARRAY"
            ]
            texts = [
                leaf.path
                for leaf in source.schema
                if not leaf.max_repetition_level and leaf.logical_type.type == "STRING"
            ]
            wanted = [path for path in leaves if path in {*wanted, *flat, *texts}] or leaves[:1]
        for index, batch in enumerate(source.iter_batches(_BATCH_ROWS, columns=wanted)):
            table = pa.Table.from_batches([batch])
            while any(pa.types.is_struct(kind) for kind in table.schema.types):
                table = table.flatten()
            out = io.BytesIO()
            cells = pa.table([_csv_column(column) for column in table.columns], table.column_names)
            csv.write_csv(cells, out, csv.WriteOptions(include_header=not index))
            yield out.getvalue()
    except (pa.ArrowException, OSError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{name} is a Parquet file that cannot be read ({cause}); write it again") from None


def _spooled_parquet_as_csv(name: str, chunks: Iterator[bytes], mapping: FieldMapping) -> Iterator[bytes]:
    with tempfile.TemporaryFile() as file:
        file.writelines(chunks)
        yield from _parquet_as_csv(name, file, mapping)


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
                return _parquet_as_csv(name, file, mapping)
            file.seek(position)
        return _spooled_parquet_as_csv(member, chunks, mapping)

    return convert
