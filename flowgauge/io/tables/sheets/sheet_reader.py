"""Opens a table: detects the file's format from its content, and chooses among the tables that it holds."""

import codecs
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from flowgauge.errors import InputError
from flowgauge.io.files.archives import BLOCK
from flowgauge.io.files.decoding import Decoder
from flowgauge.io.tables.sheets.cell_types import normalise_column_name, quoted, quoted_list
from flowgauge.io.tables.sheets.delimited import read_delimited
from flowgauge.io.tables.sheets.dialect import decode
from flowgauge.io.tables.sheets.records import nested_sheets, read_json, read_parquet
from flowgauge.io.tables.sheets.sections import text_sections, zip_members
from flowgauge.io.tables.sheets.sheet import Sheet
from flowgauge.io.tables.sheets.workbook import is_workbook, worksheets

_MAX_TEXT_BYTES = 2**31 - 1  # Of one Arrow column of text.
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x19]")
# Objects below a comment or a code fence are still JSON, whose reader names the line that is not.
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\[\s*["\d]|((#|//|```).*\n){1,20}\{\s*"')

HasTimes = Callable[[Sheet], bool]


def read_sheet(path: str | Path, wanted: str | None = None, has_times: HasTimes = lambda _: True) -> Sheet:
    """A delimited, JSON or Parquet file, a workbook, the folder of a Parquet dataset, or `-` for standard input.

    Of several tables, this takes the `wanted` one, by name or number from 1; or else the only one that `has_times`.
    """
    name = "standard input" if str(path) == "-" else str(path)
    try:
        if Path(path).is_dir():
            sheet = _only(name, read_parquet(name, Path(path)), wanted)
        else:
            data = sys.stdin.buffer.read() if str(path) == "-" else Path(path).read_bytes()
            sheet = _read_file(name, data, wanted, has_times)
    except OSError as error:
        raise InputError(f"cannot read {name} ({error.strerror}); check the path") from None
    if not len(sheet.rows) or not sheet.columns:
        raise InputError(f"{sheet.name} has no rows of values; give a table with rows in it")
    return sheet


def _read_file(name: str, data: bytes, wanted: str | None, has_times: HasTimes) -> Sheet:
    if data.startswith(b"PAR1"):
        return _only(name, read_parquet(name, data), wanted)
    if is_workbook(data):
        return _choose(name, worksheets(name, data), wanted, has_times)
    if members := zip_members(data):
        readers = {n: partial(_read_file, f"{name}, file {quoted(n)}", m, None, has_times) for n, m in members.items()}
        return _choose(name, readers, wanted, has_times)
    data, notes = _text(name, data)
    if _JSON.match(data):
        sheet = _read_json(name, data, wanted, has_times)
    elif sections := text_sections(data, with_preamble=bool(wanted)):
        readers = {s.title: partial(read_delimited, name, s.data, lines_before=s.lines_before) for s in sections}
        sheet = _choose(name, readers, wanted, has_times)
    else:
        sheet = _only(name, read_delimited(name, data), wanted)
    return replace(sheet, notes=notes + sheet.notes)


def _read_json(name: str, data: bytes, wanted: str | None, has_times: HasTimes) -> Sheet:
    """The objects at the top, if they are a table of times. Otherwise a table that is nested in them."""
    try:
        top = read_json(name, data)
    except InputError:
        if not (nested := nested_sheets(name, data)):
            raise
    else:
        if (not wanted and len(top.rows) > 1 and has_times(top)) or not (nested := nested_sheets(name, data)):
            return _only(name, top, wanted)
    return _choose(name, nested, wanted, has_times)


def _only(name: str, sheet: Sheet, wanted: str | None) -> Sheet:
    if wanted not in (None, "1"):
        raise InputError(f"{name} holds one table, and none named {quoted(wanted)}; leave out --sheet")
    return sheet


def _choose(name: str, readers: Mapping[str, Callable[[], Sheet]], wanted: str | None, has_times: HasTimes) -> Sheet:
    titles = list(readers)
    if wanted:
        alike = [title for title in titles if normalise_column_name(title) == normalise_column_name(wanted)]
        alike = alike or [title for number, title in enumerate(titles, 1) if str(number) == wanted]
        alike = alike or [title for title in titles if wanted.casefold() in title.casefold()]
        if wanted not in readers and len(alike) != 1:
            problem = "several tables like" if alike else "no table"
            raise InputError(f"{name} has {problem} {quoted(wanted)}; give --sheet one of {quoted_list(titles, 20)}")
        return readers[wanted if wanted in readers else alike[0]]()
    if len(titles) == 1:
        return readers[titles[0]]()
    sheets = {}
    for title, read in readers.items():
        with suppress(InputError):
            if len((sheet := read()).rows) > 1 and has_times(sheet):
                sheets[title] = sheet
    # A list of filters or of settings may have a few dates in it.
    sheets = {title: sheet for title, sheet in sheets.items() if _has_numbers(sheet)} or sheets
    if len(sheets) != 1:
        problem = "several tables" if sheets else "no table"
        choices = quoted_list(list(sheets) or titles, 20)
        raise InputError(f"{name} has {problem} with dates or times; give --sheet one of {choices}")
    ((title, sheet),) = sheets.items()
    note = f"Took {quoted(title)}, the one of {len(titles):,} tables that has times; --sheet takes another"
    return replace(sheet, notes=[note, *sheet.notes])


def _has_numbers(sheet: Sheet) -> bool:
    return any(sheet.cell_type(name) == "number" for name in sheet.columns)


def _text(name: str, data: bytes) -> tuple[bytes, list[str]]:
    """The content as UTF-8, and notes."""
    decoder, parts, size, notes = Decoder(name), [], 0, []
    for part in decoder.decode(data[start : start + BLOCK] for start in range(0, len(data), BLOCK)):
        parts.append(part)
        if (size := size + len(part)) > _MAX_TEXT_BYTES:
            raise InputError(f"{name} holds more than 2 GB of text; convert it to Parquet, or split it")
    data = b"".join(parts).removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if decoder.truncated:
        data = data[: data.rfind(b"\n") + 1]
        notes.append(decoder.truncation_note(data.count(b"\n")))
    if len(_CONTROLS.findall(data[:4096])) > 2 + len(data[:4096]) // 50:
        raise InputError(f"{name} is not text; give a CSV, JSON, Parquet or Excel file")
    data = data.replace(b"\0", b"")
    if not data.isascii():
        text, encoding = decode(data)
        if encoding != "utf-8":
            data = text.encode()
            notes.append("Read bytes that are not UTF-8 as Windows-1252; if names look wrong, save the file as UTF-8")
    return data, notes
