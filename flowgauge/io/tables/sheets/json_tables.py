"""Finds the tables inside a JSON document, such as an API's response, at any depth."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from flowgauge.io.tables.sheets.cell_types import infer_cell_type

Record = dict[str, Any]
TOP = "(top)"
"""The path of rows that are under no key."""

_EPOCH_OR_COMPACT = re.compile(r"[12]\d{9}(\d{3}){0,3}(\.\d+)?|(19|20)\d\d[01]\d[0-3]\d")
_HEADER_KEYS = ("columns", "headers", "header", "fields", "columnHeaders", "column_names", "cols", "meta")
_ID = re.compile(r"(\b|_)(id|key)$|Id$")
_MAX_CELLS_IN_LIST = 20


def json_tables(document: Any) -> dict[str, list[Record]]:
    """The rows under each path of keys, such as `data.result.values`.

    Rows are objects in an array, arrays in an array, the entries of an object whose keys are dates, or arrays of one
    length side by side. A row in an array's item also gets that item's text fields, which name its series.
    """
    tables: dict[str, list[Record]] = defaultdict(list)
    for path, record in _rows(document, (), {}, _header_lists(document)):
        tables[".".join(path) or TOP].append(record)
    return tables


def _is_time(value: Any) -> bool:
    return _is_scalar(value) and (
        bool(_EPOCH_OR_COMPACT.fullmatch(str(value))) or infer_cell_type(str(value)) == "date"
    )


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _names(value: Any) -> list[str] | None:
    """The names in a list like `["date", "hits"]` or `[{"name": "date"}]`."""
    if not isinstance(value, list) or not value:
        return None
    names = [
        (item.get("name") or item.get("text") or item.get("label")) if isinstance(item, dict) else item
        for item in value
    ]
    return (
        [str(name) for name in names] if all(isinstance(name, str) and not _is_time(name) for name in names) else None
    )


def _header_lists(document: Any) -> dict[str, list[str]]:
    """The lists of names at the top or one level down, by the start of their key: `metri` for `metricHeaders`."""
    levels = [document, *document.values()] if isinstance(document, dict) else []
    fields = [field for level in levels if isinstance(level, dict) for field in level.items()]
    return {key[:5]: names for key, value in reversed(fields) if (names := _names(value))}


def _rows(
    value: Any, path: tuple[str, ...], labels: Record, headers: dict[str, list[str]]
) -> Iterator[tuple[tuple[str, ...], Record]]:
    if isinstance(value, dict):
        if records := _keyed_by_date(value) or _side_by_side(value) or _alike_tables(value):
            value = records
        else:
            for key, item in value.items():
                if not _is_scalar(item):
                    yield from _rows(_from_arrays(item, value), (*path, key), labels, headers)
            return
    for item in _from_arrays(value, {}) if isinstance(value, list) else ():
        if not isinstance(item, dict):
            continue
        record, nested = _split(item, headers)
        yield path, record | {f"outer {key}" if key in record else key: label for key, label in labels.items()}
        if nested:
            own = {key: cell for key, cell in record.items() if isinstance(cell, str) or _ID.search(key)}
            outer = {f"outer {key}" if key in own else key: label for key, label in labels.items()}
            yield from _rows(nested, (*path, "arrays") if _side_by_side(nested) else path, own | outer, headers)


def _split(item: Record, headers: dict[str, list[str]], prefix: str = "") -> tuple[Record, Record]:
    """An object's cells, flattened, and the fields that may hold tables. A short list gives a cell for each item."""
    record: Record = {}
    nested: Record = {}
    if _side_by_side(item):
        return {prefix + key: value for key, value in item.items() if _is_scalar(value)}, item
    for key, value in item.items():
        if _is_scalar(value):
            record[prefix + key] = value
        elif isinstance(value, list) and (cells := _cells(value)) and key not in _HEADER_KEYS:
            names = headers.get(key[:5], [])
            names = names if len(names) == len(cells) else [f"{prefix}{key} {n}" for n in range(1, len(cells) + 1)]
            record.update(zip(names, cells, strict=True))
        elif isinstance(value, list) or _keyed_by_date(value):
            nested[key] = value
        else:
            inner, deeper = _split(value, headers, f"{prefix}{key}.")
            record.update(inner)
            nested.update({key: deeper} if deeper else {})
    return record, nested


def _cells(items: list[Any]) -> list[Any]:
    """The values of a short list like `["20250101"]` or `[{"value": "20250101"}]`."""
    if len(items) > _MAX_CELLS_IN_LIST:
        return []
    cells = [item["value"] if isinstance(item, dict) and item.keys() == {"value"} else item for item in items]
    return cells if all(map(_is_scalar, cells)) else []


def _keyed_by_date(value: Record) -> list[Record] | None:
    """`{"2025-01-01": 3}`, or the same with an object or a list of objects for each date."""
    if len(value) < 2 or not all(map(_is_time, value)):
        return None
    return [
        {"date": date} | (item if isinstance(item, dict) else {"value": item} if _is_scalar(item) else {})
        for date, entry in value.items()
        for item in (entry if isinstance(entry, list) else [entry])
    ]


def _side_by_side(value: Record) -> list[Record] | None:
    """`{"time": [...], "hits": [...]}`, or the same with row numbers as keys, as pandas writes it."""
    columns = {
        key: list(item.values()) if isinstance(item, dict) and "0" in item else item for key, item in value.items()
    }
    for items in value.values():  # A chart's series, such as {"label": "hits", "data": [...]}.
        for item in items if isinstance(items, list) and items and isinstance(items[0], dict) else ():
            if isinstance(item, dict) and "data" in item:
                columns[str(item.get("label") or item.get("name"))] = item["data"]
    columns = {key: c for key, c in columns.items() if isinstance(c, list) and len(c) > 1 and all(map(_is_scalar, c))}
    times = next((cells for cells in columns.values() if _is_time(cells[0]) and _is_time(cells[-1])), [])
    columns = {key: cells for key, cells in columns.items() if len(cells) == len(times)}
    if len(columns) < 2:
        return None
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _alike_tables(value: Record) -> list[Record] | None:
    """`{"views": [...], "visits": [...]}` as one table with a series for each key, if fields and times agree."""
    found = {
        key: _keyed_by_date(item) if isinstance(item, dict) else _from_arrays(item, {}) for key, item in value.items()
    }
    tables = {key: rows for key, rows in found.items() if isinstance(rows, list) and len(rows) > 1}
    tables = {key: rows for key, rows in tables.items() if all(isinstance(row, dict) for row in rows)}
    if len(tables) < 2 or len({tuple(rows[0]) for rows in tables.values()}) > 1:
        return None
    first = next(iter(tables.values()))
    time = next((key for key, cell in first[0].items() if _is_time(cell)), "")
    times = [row.get(time) for row in first]
    if not time or "series" in first[0] or any([row.get(time) for row in rows] != times for rows in tables.values()):
        return None
    return [row | {"series": key} for key, rows in tables.items() for row in rows]


def _from_arrays(value: Any, siblings: Record) -> Any:
    """Arrays in an array as objects, named by a sibling like `columns`, by a first row of names, or by position."""
    if not isinstance(value, list) or not value or not all(isinstance(row, list) and row for row in value):
        return value
    if len(value[0]) > max(len(value), 2) and all(map(_is_time, value[0])):  # Each array is a column.
        value = [list(row) for row in zip(*value, strict=False)]
    width = len(value[0])
    given = (_names(siblings.get(key)) for key in _HEADER_KEYS)
    names = next((names for names in given if names and len(names) == width), None)
    if not names and (names := _names(value[0])):
        value = value[1:]
    if not names:
        time = next((index for index, cell in enumerate(value[0]) if _is_time(cell)), None)
        names = ["time" if i == time else "value" if width == 2 else f"column {i + 1}" for i in range(width)]
    return [dict(zip(names, row, strict=False)) for row in value]
