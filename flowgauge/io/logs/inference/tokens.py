"""Splits sample lines of plain text into fields by their position, and writes the format that reads such lines."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flowgauge.io.logs.headers import SEPARATORS
from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.inference.records import cells_of
from flowgauge.io.logs.inference.roles import Roles

_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_NAME = "[A-Z][a-z][a-z]"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d|[ ][+-]\d{4}|[ ]UTC|[ ]GMT|[ ][AP]M)?"
_DAY = rf"(?:{_NAME},?[ ])?(?:\d\d[ ]{_NAME}|{_NAME}[ ]\d\d,?)"
_TIME = rf"""\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}}[ T:]{_CLOCK}{_ZONE}
    | {_DAY}[ ](?:\d{{4}}[ ]{_CLOCK}{_ZONE}|{_CLOCK}{_ZONE}[ ]\d{{4}})"""
_ADDRESS = r"(?:\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}(?::[\da-f]{0,4}){3,7})"
_TOKEN = re.compile(
    rf"""(?P<gap>[ \t]*)(?P<label>[A-Za-z][\w-]*(?:=|:(?=["\[])))?(?:
        (?P<json>\{{[ ]?".*\}})$
        | (?P<paren>[({{]?)(?:
            "(?P<quoted>(?:[^"\\]|\\.)*)"
            | '(?P<single>[^']*)'
            | (?P<open>\[(?:[A-Z][a-z-]{{3,}}[ ](?=[^\] ]*\]))?)(?P<bracketed>[^\]]*)\](?![:\w])
            | (?P<first>[A-Z_]+(?=/\d+\b)|[\w./-]*log[\w.-]*(?=:{_ADDRESS}))(?P<joint>[/:])
            | (?P<bare>{_TIME}|Mozilla/[^"\t]*(?=$|\t)|(?:{_ADDRESS},[ ])+{_ADDRESS}(?![\w.:-])
                | [^ \t]+?(?=[,;)}}]*(?:\s|$)))
        )(?P<close>[,;:)}}]*(?=\s|$))?
    )""",
    re.VERBOSE,
)
_KINDS = "json", "quoted", "single", "bracketed", "first", "bare"
_LABEL = re.compile(r"""([A-Za-z][\w-]*)(?:=|: ?| )["'\[]?$""")
_CELL_LABEL = re.compile(r" *[A-Za-z][\w-]*(?:=|: )")
_COLUMN_NAMES = {"forwarded": "x_forwarded_for"}
_MIN_CELLS = 3


class Shape(NamedTuple):
    """The text before a line's first field, between its fields, and after the last. Cells have a `separator`."""

    literals: tuple[str, ...]
    separator: str = ""


class _Word(NamedTuple):
    """A field, the space before it, and the label, quotes or punctuation on either side of it."""

    gap: str
    before: str
    value: str
    after: str

    @property
    def bare(self) -> "_Word":
        return _Word(self.gap, "", self.before + self.value + self.after, "")


def _words_of(text: str) -> list[_Word]:
    found = []
    for match in _TOKEN.finditer(text.strip()):
        kind, part = next(name for name in _KINDS if match[name] is not None), match.groupdict("")
        quote = {"quoted": '"', "single": "'"}.get(kind, "")
        before = part["label"] + part["paren"] + part["open"] + quote
        after = quote + "]" * (kind == "bracketed") + part["joint"] + part["close"]
        found.append(_Word(re.sub(" +", " ", part["gap"]), before, part[kind], after))
    return found


def _shape_of(line: Sequence[_Word]) -> tuple[Shape, list[str]]:
    befores, afters = [*(word.gap + word.before for word in line), ""], ["", *(word.after for word in line)]
    return Shape(tuple(map(str.__add__, afters, befores))), [word.value for word in line]


def split(text: str) -> tuple[Shape, list[str]]:
    """Fields are parted by spaces, and may be quoted, bracketed or labelled. A time, and JSON at the end, stay whole.

    >>> shape, values = split('2026-03-14 10:00:05   [Client 192.0.2.1] rt=0.1, "GET /" HIT/200')
    >>> shape.literals
    ('', ' [Client ', '] rt=', ', "', '" ', '/', '')
    >>> values
    ['2026-03-14 10:00:05', '192.0.2.1', '0.1', 'GET /', 'HIT', '200']
    """
    return _shape_of(_words_of(text))


def _split_cells(text: str, separator: str) -> tuple[Shape, list[str]]:
    """If most cells begin with a label, such as `status=`, the labels and separators are literals."""
    cells = cells_of(text, separator)
    labels = [match[0] if (match := _CELL_LABEL.match(cell)) else "" for cell in text.split(separator)]
    if len(labels) != len(cells) or 2 * sum(map(bool, labels)) <= len(cells) or '"' in text:
        return Shape(("",) * len(cells), separator), cells
    values = [cell.removeprefix(label.lstrip()) for cell, label in zip(cells, labels, strict=True)]
    return Shape((labels[0], *(separator + label for label in labels[1:]), "")), values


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
            size = 1 + column.values[0].count(" ") * (
                is_bare and (name == "time" or (not name and not column.addresses))
            )
            parts += [" ".join([f"${name or '_'}"] * size), following if at < last else following[:1]]
        template = "".join(parts) + "$_" * (last + 1 < len(names) and parts[-1].isspace())
        return "'" + template.replace("'", "\\'") + "'" if template[0] in "\"'" else template


def _name(literal: str, previous: Sequence[str]) -> str:
    """A field's label is in the text before it, or is a field that never changes and that a colon ends."""
    if label := _LABEL.search(literal):
        return label[1]
    is_label = len(set(previous)) == 1 and ":" in previous[0][-1:] + literal and not previous[0].isupper()
    return previous[0] if is_label and re.fullmatch(r"[A-Za-z][\w-]*:?", previous[0]) else ""


def _commonest(split_lines: Sequence[tuple[Shape, list[str]]], rows: Sequence[int]) -> Group:
    shape = Counter(shape for shape, _ in split_lines).most_common(1)[0][0]
    chosen = [(row, values) for row, (each, values) in zip(rows, split_lines, strict=True) if each == shape]
    fields = list(zip(*(values for _, values in chosen), strict=True))
    names = (_name(literal, previous) for literal, previous in zip(shape.literals, [(), *fields], strict=False))
    columns = [Column(name, list(values)) for name, values in zip(names, fields, strict=False)]
    return Group(shape, [row for row, _ in chosen], columns)


def words(texts: Sequence[str], rows: Sequence[int]) -> Group:
    """The commonest shape among these rows, as words.

    Where lines of one length differ in what is around a word, as a query or a dash in quotes does, that is part of it.
    """
    lines = [_words_of(texts[row]) for row in rows]
    size = Counter(map(len, lines)).most_common(1)[0][0]
    alike = [line for line in lines if len(line) == size]
    for at, column in enumerate(zip(*alike, strict=True)):
        if len({(word.before, word.after) for word in column}) > 1 and not any(
            " " in word.bare.value for word in column
        ):
            for line in alike:
                line[at] = line[at].bare
    return _commonest([_shape_of(line) for line in lines], rows)


def delimited(texts: Sequence[str], rows: Sequence[int]) -> Iterator[Group]:
    """The commonest shape among these rows, for each separator that nearly all have."""
    for separator in SEPARATORS:
        if sum(texts[row].count(separator) >= _MIN_CELLS - 1 for row in rows) >= 0.9 * len(rows):
            yield _commonest([_split_cells(texts[row], separator) for row in rows], rows)
