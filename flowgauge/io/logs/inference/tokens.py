"""Splits sample lines of plain text into fields by their position, and writes the format that reads such lines."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.inference.records import SEPARATORS, cells_of
from flowgauge.io.logs.inference.roles import Roles

_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_NAME = "[A-Z][a-z][a-z]"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d| [+-]\d{4}| UTC| GMT| [AP]M)?"
_TIME = "|".join(
    [
        rf"\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}}[ T:]{_CLOCK}{_ZONE}",
        rf"(?:{_NAME},? )?(?:\d\d {_NAME}|{_NAME} \d\d,?) (?:\d{{4}} {_CLOCK}{_ZONE}|{_CLOCK}{_ZONE} \d{{4}})",
    ]
)
_SPACED_TIME = re.sub(r" (?![^\[]*\])", "[ ]", _TIME)  # A verbose pattern ignores spaces outside brackets.
_TOKEN = re.compile(
    rf"""(?P<gap>[ \t]*)(?P<label>[A-Za-z][\w-]*(?:=|:(?=["\[])))?(?:
        (?P<json>\{{[ ]?".*\}})$
        | "(?P<quoted>(?:[^"\\]|\\.)*)"
        | '(?P<single>[^']*)'
        | (?P<open>\[(?:[A-Z][a-z-]{{3,}}[ ](?=[^\] ]*\]))?)(?P<bracketed>[^\]]*)\](?![:\w])
        | (?P<bare>{_SPACED_TIME}|Mozilla/[^"\t]*(?=$|\t)|(?:[\da-f.:]+,[ ])*[^ \t]+)
    )""",
    re.VERBOSE,
)
_COLUMN_NAMES = {"forwarded": "x_forwarded_for"}
_MIN_CELLS = 3


class Shape(NamedTuple):
    """The text before a line's first field, between its fields, and after the last."""

    literals: tuple[str, ...]
    separator: str = ""


def split(text: str) -> tuple[Shape, list[str]]:
    """Fields are parted by spaces, and may be quoted, bracketed or labelled. A time, and JSON at the end, stay whole.

    >>> shape, values = split('2026-03-14 10:00:05 [Client 192.0.2.1] rt=0.1 "GET / HTTP/1.1"')
    >>> shape.literals, values
    (('', ' [Client ', '] rt=', ' "', '"'), ['2026-03-14 10:00:05', '192.0.2.1', '0.1', 'GET / HTTP/1.1'])
    """
    literals, values = [""], []
    for match in _TOKEN.finditer(text.strip()):
        kind = next(name for name in ("json", "quoted", "single", "bracketed", "bare") if match[name] is not None)
        before, after = {"quoted": '""', "single": "''", "bracketed": (match["open"], "]")}.get(kind, ("", ""))
        literals[-1] += match["gap"] + (match["label"] or "") + before
        literals.append(after)
        values.append(match[kind])
    return Shape(tuple(literals)), values


class Group(NamedTuple):
    """The `rows` of a sample that have one shape, as columns."""

    shape: Shape
    rows: list[int]
    columns: list[Column]

    def declare(self, roles: Roles) -> str:
        """As `--log-format` takes it: a line of column names, or a template."""
        role_of = {id(column): role for role, column in roles.items()}
        names = [role_of.get(id(column), "") for column in self.columns]
        if self.shape.separator:
            return self.shape.separator.join(_COLUMN_NAMES.get(name, name) or "-" for name in names)
        parts = [self.shape.literals[0]]
        last = max(at for at, name in enumerate(names) if name)
        for at, (name, column) in enumerate(zip(names[: last + 1], self.columns, strict=False)):
            following = self.shape.literals[at + 1]
            is_bare = following[:1] in ("", " ")
            words = 1 + column.values[0].count(" ") * (is_bare and name in ("time", ""))
            parts += [" ".join([f"${name or 'other'}"] * words), following if at < last else following[:1]]
        template = "".join(parts) + "$other" * (last + 1 < len(names) and parts[-1].isspace())
        return "'" + template.replace("'", "\\'") + "'" if template[0] in "\"'" else template


def _commonest(split_lines: Sequence[tuple[Shape, list[str]]], rows: Sequence[int]) -> Group:
    shape = Counter(shape for shape, _ in split_lines).most_common(1)[0][0]
    chosen = [(row, values) for row, (each, values) in zip(rows, split_lines, strict=True) if each == shape]
    labels = [re.findall(r"([A-Za-z][\w-]*)(?:=|: ?| )[\"'\[]?$", literal) for literal in shape.literals]
    cells = zip(*(values for _, values in chosen), strict=True)
    columns = [Column("".join(label), list(values)) for label, values in zip(labels, cells, strict=False)]
    return Group(shape, [row for row, _ in chosen], columns)


def groups(texts: Sequence[str], rows: Sequence[int]) -> list[Group]:
    """The commonest shape among these rows: as cells, for each separator that nearly all have; and as words."""
    found = []
    for separator in SEPARATORS:
        if sum(texts[row].count(separator) >= _MIN_CELLS - 1 for row in rows) >= 0.9 * len(rows):
            cells = (cells_of(texts[row], separator) for row in rows)
            found.append(_commonest([(Shape(("",) * len(each), separator), each) for each in cells], rows))
    return [*found, _commonest([split(texts[row]) for row in rows], rows)]
