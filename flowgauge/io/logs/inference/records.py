"""Splits sample lines whose fields have names: JSON at any depth, key=value pairs, and the rows of a table."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from flowgauge.io.logs.headers import MAX_PREAMBLE_LINES, SEPARATORS
from flowgauge.io.logs.inference.columns import Column, address_of, is_target

Record = dict[str, str]

_MAX_COLUMNS = 500
_KEY = r"[A-Za-z_@][\w.@-]*"
_SPACED = rf"Mozilla/.*?(?= {_KEY}=|$)|\d\S{{9}} \d\d:\S*"  # An agent, or a date and a time.
_PAIR = re.compile(rf'(?:^|(?<=\s))({_KEY})=("(?:[^"\\]|\\.)*"|{_SPACED}|\S*?(?=[,;]?(?:\s|$)))')
_LEADING_TIME = re.compile(r"(?:^|\s)\[?(\d\S{,9} \d[^\s\]]*|\d[^\s\]]*)")
_LABELLED = re.compile(r"([A-Za-z_][\w.-]*)[:=](.*)")


def _leaves(node: Any, path: str) -> Iterator[tuple[str, str]]:
    """As the JSON reader names them: an item has its array's path, and a key names the value beside it."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _leaves(value, f"{path}.{key}" if path else key)
    elif isinstance(node, list):
        for item in node:
            name = item.get("key", item.get("name")) if isinstance(item, dict) and "value" in item else None
            yield from _leaves(item["value"], f"{path}.{name}") if isinstance(name, str) else _leaves(item, path)
    elif node is not None and node != "":
        yield path, node if isinstance(node, str) else json.dumps(node)


def json_record(text: str) -> Record:
    if not text.lstrip().startswith("{"):
        return {}
    try:
        leaves = list(_leaves(json.loads(text.rstrip(", \r"), strict=False), ""))
    except (ValueError, RecursionError):
        return {}
    return dict(leaves) | dict(reversed(leaves))


def pair_record(text: str) -> Record:
    """A line is one of pairs if they make up half of it, and are three or more."""
    cells = [match for cell in text.split("\t") if (match := _LABELLED.fullmatch(cell))]
    if (
        len(cells) >= 3
        and len(cells) > text.count("\t") / 2
        and not any(match[2].startswith("//") for match in cells[:1])
    ):
        return {match[1]: match[2] for match in cells}
    pairs = list(_PAIR.finditer(text))
    if len(pairs) < 3 or 2 * sum(len(match[0]) for match in pairs) < len(text):
        return {}
    leading = _LEADING_TIME.search(text[: pairs[0].start()])
    return ({"time": leading[1]} if leading else {}) | {
        match[1]: re.sub(r"\\(.)", r"\1", match[2][1:-1]) if match[2].startswith('"') else match[2] for match in pairs
    }


def cells_of(text: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _is_name(cell: str) -> bool:
    return len(cell) < 80 and not (is_target(cell) or address_of(cell) or re.search(r"\d\d[:./-]\d|\d{5}|^\d+$", cell))


def _header_names(text: str, separator: str, following: str) -> list[str]:
    """A line's cells, if they are all names, and most are not empty. One name alone must have quoted rows below it."""
    if text.lower().startswith("#fields:"):
        return text[8:].split()
    names = [] if text.startswith("#") or separator == " " else cells_of(text, separator)
    is_header = all(map(_is_name, names)) and 2 * sum(map(bool, names)) > len(names)
    return names if is_header and (len(names) > 1 or following.startswith('"')) else []


def table_records(lines: Sequence[str]) -> list[Record]:
    """A record for each line, if one of the first is a header: only names, one for each cell of most rows.

    Of two such lines together, the second is the header.
    """
    padded = [*lines[: MAX_PREAMBLE_LINES + 1], ""]
    for at, text in enumerate(lines[:MAX_PREAMBLE_LINES]):
        if text.startswith("{") or " HTTP/" in text:
            break
        for separator in SEPARATORS + " ":
            names = _header_names(text, separator, padded[at + 1])
            below = _header_names(padded[at + 1], separator, "")
            if names and (len(below) != len(names) or not all(below)):
                rows = [cells_of(line, separator) for line in lines[at + 1 :]]
                if 2 * sum(len(row) == len(names) for row in rows) > len(rows):
                    records = [dict(zip(names, row, strict=True)) if len(row) == len(names) else {} for row in rows]
                    return [{}] * (at + 1) + records
    return []


def columns_of(records: Sequence[Record]) -> list[Column]:
    names = list(dict.fromkeys(name for record in records for name in record))[:_MAX_COLUMNS]
    return [Column(name, [record.get(name, "") for record in records]) for name in names]
