"""Parses a column of numbers, whichever decimal mark and thousands separator it has."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgauge.arrays import Bools, Floats
from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.cell_types import NOT_AVAILABLE
from flowgauge.io.tables.sheets.sheet import Column, Sheet, dictionary_encode, to_mask

_SPACES = r"\p{Zs}'\x{2019}"
_TO_ASCII = {0x2212: "-"} | {0xFEE0 + ord(char): char for char in "0123456789.,+-"}  # Minus, and full-width forms.
_OTHER_MARK = {".": ",", ",": "."}


def read_numbers(
    sheet: Sheet, column: str, decimal: str | None = None, *, fractions: bool = False
) -> tuple[Floats, Bools]:
    """The values, NaN where there is none; and which cells hold something that is not a number.

    `decimal` is "." or ",". By default it is the mark under which fewer cells fail to parse. If `1.234` stays
    ambiguous it is refused, unless `fractions` are expected.
    """
    cells = sheet.columns[column]
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.where(np.isinf(values), np.nan, values), np.isinf(values)
    texts, codes = dictionary_encode(cells)
    texts = pc.utf8_lower(texts)
    if not to_mask(pc.string_is_ascii(texts)).all():
        texts = pa.array([text.translate(_TO_ASCII) for text in texts.to_pylist()])
    empty = to_mask(pc.is_in(texts, pa.array(["", *NOT_AVAILABLE])))
    values = _parse(texts, decimal or ".")
    if not decimal and to_mask(pc.match_substring_regex(texts, "[.,]")).any():
        point, comma = values, _parse(texts, ",")
        failures = [int(np.isnan(parsed).sum()) for parsed in (point, comma)]
        differ = np.abs(point - comma) > 0
        if failures[0] != failures[1] or not differ.any():
            values = comma if failures[1] < failures[0] else point
        elif _groups_thousands(texts, point, comma, sheet.separator):
            values = np.where(np.abs(point) > np.abs(comma), point, comma)
        elif fractions:
            values = np.where(np.abs(point) < np.abs(comma), point, comma)
        else:
            cell = sheet.describe_cell(column, int(differ[codes].argmax()))
            raise InputError(
                f"{cell} may have a decimal mark or a thousands separator; "
                "say which is the decimal mark, with --decimal point or --decimal comma, or give --round for fractions"
            )
    return values[codes], (np.isnan(values) & ~empty)[codes]


def values_of(sheet: Sheet, names: list[str], decimal: str | None) -> Floats:
    """(rows, columns) The numbers, and NaN for any other cell. An ambiguous column is read with a decimal point."""
    values = np.full((len(sheet.rows), len(names)), np.nan)
    for index, name in enumerate(names):
        try:
            values[:, index] = read_numbers(sheet, name, decimal)[0]
        except InputError:
            values[:, index] = read_numbers(sheet, name, ".")[0]
    return values


def number_text(value: float) -> str:
    """A number as text that cannot be taken for one with a thousands separator.

    >>> number_text(12.0), number_text(1.234)
    ('12', '1.2340')
    """
    if value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    return f"{value!r}0" if repr(value)[-4:-3] == "." and "e" not in repr(value) else repr(value)


def _parse(texts: Column, mark: str) -> Floats:
    group = f"[{_OTHER_MARK[mark]}{_SPACES}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"  # The last is India's.
    ungrouped = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d{{1,2}})?"
    valid = pc.match_substring_regex(texts, rf"^[-+]?(({whole})([{mark}]\d*)?|{ungrouped})$")
    digits = pc.replace_substring(pc.replace_substring_regex(texts, rf"^\+|{group}", ""), mark, ".")
    return np.asarray(pc.if_else(valid, digits, None).cast(pa.float64()).to_numpy(zero_copy_only=False))


def _groups_thousands(texts: Column, point: Floats, comma: Floats, separator: str | None) -> bool:
    """Whether a column in which every mark is followed by three digits shows that they are thousands."""
    large, marked = np.maximum(np.abs(point), np.abs(comma)), np.abs(point - comma) > 0
    marks = [mark for mark in ".," if to_mask(pc.match_substring(texts, mark))[marked].any()]
    largest_unmarked = large[point == comma].max(initial=0)
    if len(marks) > 1 or largest_unmarked >= 1000:
        return False
    if large[marked].min() <= 3 * largest_unmarked:  # The mark appears just as the values pass 1000.
        return True
    # Files are separated by semicolons where the comma is the decimal mark.
    return marks == ["." if separator == ";" else ","] and bool((large[marked] % 1000).any())
