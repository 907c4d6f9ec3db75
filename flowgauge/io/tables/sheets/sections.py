"""Splits a zip archive or a text that holds several tables, as analytics tools export them."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass

from flowgauge.io.tables.sheets.dialect import SAMPLE_BYTES, Dialect, detect_dialect

_BLANK_LINES = re.compile(rb"\n(?:[ \t,;]*\r?\n)+")
_MAX_SECTIONS = 200
_HEAD_BYTES = 1 << 13
_MAX_MEMBER_BYTES = 2**31


@dataclass(frozen=True)
class Section:
    """A table in a text, with the comments above it. `lines_before` it belong to other tables."""

    title: str
    data: bytes
    lines_before: int


def _header(head: bytes) -> Dialect | None:
    """The dialect, if the text has names over at least two columns and a row with a digit below them."""
    dialect = detect_dialect(head[:_HEAD_BYTES]) if head.count(b"\n", 0, _HEAD_BYTES) else None
    if dialect and sum(dialect.named) > 1 and re.search(rb"\d", head[dialect.start : _HEAD_BYTES]):
        return dialect
    return None


def text_sections(data: bytes, *, with_preamble: bool) -> list[Section]:
    """The tables that blank lines set apart, each titled by its header. Empty unless there are several.

    Tables under one header are one table, unless each has a start date of its own that its rows count from.
    Unless `with_preamble`, short tables that are only a preamble to the last one are not set apart.
    """
    ends = [match.end() for match, _ in zip(_BLANK_LINES.finditer(data), range(_MAX_SECTIONS + 1), strict=False)]
    if not 0 < len(ends) <= _MAX_SECTIONS:
        return []
    starts, titles, comments = [], [], None
    for start, end in zip([0, *ends], [*ends, len(data)], strict=True):
        head = data[start : min(end, start + _HEAD_BYTES)]
        if all(line.startswith(b"#") for line in head.splitlines() if line.strip()):
            comments = start if comments is None else comments
            continue
        if (dialect := _header(head)) and data.count(b'"', 0, start) % 2 == 0:
            starts.append(start if comments is None else comments)
            titles.append(", ".join(name for name, named in zip(dialect.names, dialect.named, strict=True) if named))
        comments = None
    if len(titles) < 2 or (len(set(titles)) == 1 and not titles[0].lower().startswith("nth ")):
        return []
    whole = None if with_preamble else detect_dialect(data[:SAMPLE_BYTES])
    if whole and any(whole.named) and whole.start > starts[-1]:
        return []
    starts[0] = 0
    return [
        Section(
            title if titles.count(title) == 1 else f"{title} ({number})", data[start:end], data.count(b"\n", 0, start)
        )
        for number, (title, start, end) in enumerate(zip(titles, starts, [*starts[1:], len(data)], strict=True), 1)
    ]


def zip_members(data: bytes) -> dict[str, bytes]:
    """The files of an archive, if their headers differ. Otherwise they are parts of one table, and this is empty."""
    if not data.startswith(b"PK\3\4"):
        return {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if not re.search(r"/$|(^|/)(\.|__MACOSX/)", each.filename)]
            if len(members) > _MAX_SECTIONS or sum(each.file_size for each in members) > _MAX_MEMBER_BYTES:
                return {}
            headers = set()
            for member in members:
                with archive.open(member) as file:
                    headers.add((dialect := _header(file.read(_HEAD_BYTES))) and dialect.names)
            return {each.filename: archive.read(each) for each in members} if len(headers - {None}) > 1 else {}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError):
        return {}  # The decoder names the damage.
