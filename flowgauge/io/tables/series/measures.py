"""Tells counts from the other measures that exports put beside them: rates, ratios, averages and durations."""

import re

import numpy as np
import pyarrow.compute as pc

from flowgauge.arrays import Bools, Floats
from flowgauge.io.tables.sheets.cell_types import name_words, quoted_list
from flowgauge.io.tables.sheets.numbers import read_numbers, values_of
from flowgauge.io.tables.sheets.sheet import Sheet, as_text, dictionary_encode

_UNIT = r"(ms|s|secs?|seconds|mins?|minutes)"
# These are no counts even if they are rounded to whole numbers.
_RATE_NAME = re.compile(
    r"(.* )?(rate|ratio|percent|percentage|pct|ctr|cpc|cpm|duration|latency|dauer|durée|duración)"
    rf"( \(?(in )?{_UNIT}\)?)?|.*%|% .*|.*\(%\).*|(.* )?(avg|average) .*|(mean|median|taux|tasa|taxa|percent) .*"
    r"|.+ (avg|average|mean|median)|position|posición|posizione|posição|positie"
    r"|.* (per|/) (active )?(visit|session|user|visitor|page|view|click)s?"
    r"|(.* )?(time (on|spent)|(engagement|response|load|watch|total) time|visit length)( .*)?|totaltime"
    rf"|.+ \((in )?{_UNIT}\)|(.* )?(time|ttfb|p\d\d) ms"
)
# These are no counts if they have fractions.
_FRACTION_NAME = re.compile(
    r"(.*\W)?(rate|ratio|share|position|rank|score|time|duration|revenue|cost|price|spend|temp\w*|p\d\d)(\W.*)?"
)
_NUMBER = r"[-+<>\u2212]? ?\d[\d.,\s]*"
_WITH_UNIT = re.compile(
    rf"{_NUMBER}(%|[$€£¥]|[kmgt]i?b)|-?[$€£¥] ?{_NUMBER}|({_NUMBER}(ms|s|secs?|m|mins?|h|d|days?) ?)+|\d+(:\d\d)+"
)
_MIN_FRACTION_SHARE, _MIN_NEGATIVE_SHARE = 0.25, 0.1


def is_fractional(values: Floats) -> Bools:
    return np.asarray(np.abs(values - np.round(values)) > 1e-9 + 1e-15 * np.abs(values))


def has_rate_name(name: str) -> bool:
    is_address = name.startswith("/") or "://" in name
    return not is_address and bool(_RATE_NAME.fullmatch(name_words(name)))


def have_units(texts: list[str]) -> bool:
    """Whether most cells are percentages, prices, sizes or durations."""
    return 2 * sum(bool(_WITH_UNIT.fullmatch(text.lower())) for text in texts) > len(texts)


def _is_common(cells: Bools, values: Floats, share: float) -> bool:
    """One odd cell is a mistake to report, not a property of the column."""
    return bool(cells.sum() > max(1, share * (np.abs(values) > 0).sum()))


def count_columns(sheet: Sheet, numbers: list[str], decimal: str | None, *, rounding: bool) -> list[str]:
    """Those of the columns of numbers that may be counts; all of them, if that leaves none.

    A column is left out if it has a rate's name, or is often negative. One that often has fractions is left out if its
    name explains them, or if there is no `rounding` and another column holds whole numbers, mostly above zero.
    """
    kept = [name for name in numbers if not has_rate_name(name)] or numbers
    if len(kept) < 2:
        return kept
    fractional, signed, has_counts = set(), set(), False
    for name in kept:
        if has_counts and pc.all(pc.ascii_is_decimal(as_text(sheet.columns[name]))).as_py():
            continue  # Parsing every column twice would slow a wide table.
        values = read_numbers(
            sheet, name, decimal, fractions=rounding or bool(_FRACTION_NAME.fullmatch(name_words(name)))
        )[0]
        if _is_common(values < 0, values, _MIN_NEGATIVE_SHARE):
            signed.add(name)
        elif _is_common(is_fractional(values), values, _MIN_FRACTION_SHARE):
            fractional.add(name)
        else:
            has_counts |= bool(2 * (values > 0).sum() > (values >= 0).sum())
    if rounding or not has_counts:
        fractional = {name for name in fractional if _FRACTION_NAME.fullmatch(name_words(name))}
    return [name for name in kept if name not in fractional | signed] or kept


def without_rate_series(
    sheet: Sheet, labels: tuple[str, ...], count: str, decimal: str | None, notes: list[str]
) -> Sheet:
    """Drop the rows of a long table whose label names a measure: one with units, or a rate's name and fractions."""
    cells, cell_codes = dictionary_encode(sheet.columns[count])
    values = values_of(sheet, [count], decimal)[:, 0]
    unread = np.unique(cell_codes[np.isnan(values)])
    has_unit = np.isin(cell_codes, unread[[have_units([text]) for text in cells.take(unread).to_pylist()]])
    fractional, dropped, names = is_fractional(values), np.zeros(len(values), np.bool_), []
    for label in labels if (has_unit | fractional).any() else ():
        texts, codes = dictionary_encode(sheet.columns[label])
        rows, units, fractions = (np.bincount(codes, weights) for weights in (None, has_unit, fractional))
        rates = (2 * units > rows) | ((fractions > 0) & np.array([has_rate_name(text) for text in texts.to_pylist()]))
        dropped |= rates[codes]
        names += texts.filter(rates).to_pylist()
    if dropped.all() or not dropped.any():
        return sheet
    notes.append(f"Left out the rows of {quoted_list(names)}, as rates or other measures, not counts")
    return sheet.take(~dropped)
