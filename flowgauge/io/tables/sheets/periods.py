"""Parses the names of periods, such as `Jan-24`, `2024 Q1`, `202401` and ranges of dates."""

import re
from collections import Counter
from contextlib import suppress
from datetime import date
from itertools import pairwise

from flowgauge.io.tables.sheets.cell_types import MONTHS, infer_cell_type

_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_MONTH = r"(?P<month>0?[1-9]|1[0-2]|[^\W\d]{3,})\.?"
_QUARTER = r"(?:q|qtr|quarter|quartal|t|trim|trimestre)\.? ?(?P<quarter>[1-4])"
_SPELLINGS = tuple(
    map(
        re.compile,
        (
            _YEAR,
            rf"{_YEAR}(?P<month>0[1-9]|1[0-2])",
            rf"{_YEAR}(?:[-/,_ ]+|[- ]?m|年 ?){_MONTH}月?",
            rf"{_YEAR}\.(?P<month>0[1-9]|1[0-2])",
            rf"{_MONTH}(?:[-/.,_ ]+| de ){_YEAR}",
            rf"{_YEAR}[-/ ]*{_QUARTER}",
            rf"{_QUARTER}[-/, ]*{_YEAR}",
            rf"(?P<quarter>[1-4])[qt][-/ ]?{_YEAR}",
            rf"{_QUARTER}[-/' ]+(?P<year>\d\d)",
        ),
    )
)
_SHORT_YEAR = re.compile(r"(?P<month>[^\W\d]{3,})\.?[-/' ]+(?P<year>\d\d)")
_RANGE = re.compile(r"(?:from )?(.{6,30}?)(?: - | ?[\u2013~] ?| to |[,/](?=\d{4}-))(.{6,30})", re.IGNORECASE)


def month_number(text: str) -> int | None:
    """From 1, of a month's name or number, or of a quarter's first month."""
    text = text.lower().rstrip(".")
    if quarter := re.fullmatch(_QUARTER, text):
        return 3 * int(quarter["quarter"]) - 2
    return int(text) if re.fullmatch(r"0?[1-9]|1[0-2]", text) else MONTHS.get(text)


def period_starts(texts: list[str]) -> list[str]:
    """Each period's first day in ISO 8601, or "". The texts are in the order of the file, without repeats.

    `Jan-24` may be a day. It is a month only if the month changes from each such text to the next, or mostly so.
    Only periods of the commonest length count, since a year among months is their subtotal.
    """
    texts = [" ".join(text.lower().split()) for text in texts]
    months = [match["month"] for text in texts if (match := _SHORT_YEAR.fullmatch(text))]
    are_months = 2 * sum(a != b for a, b in pairwise(months)) > len(months)
    spellings = (*_SPELLINGS, _SHORT_YEAR) if are_months else _SPELLINGS
    periods = [_period(text, spellings) for text in texts]
    lengths = Counter(length for _, length in periods if length)
    usual = max(lengths, key=lambda length: (lengths[length], -length), default=0)
    return [start if length == usual else "" for start, length in periods]


def _period(text: str, spellings: tuple[re.Pattern[str], ...]) -> tuple[str, int]:
    """The first day, and the length in months."""
    for spelling in spellings:
        if match := spelling.fullmatch(text):
            parts = match.groupdict()
            year = int(parts["year"])
            year += 0 if year > 99 else 2000 if year < 69 else 1900
            if month := month_number(f"q{parts['quarter']}" if "quarter" in parts else parts.get("month", "1")):
                return f"{year}-{month:02}-01", 3 if "quarter" in parts else 1 if "month" in parts else 12
    return "", 0


def week_starts(texts: list[str]) -> list[str]:
    """The Monday of each ISO 8601 week like `202405`, or ""."""
    return list(map(_monday, texts))


def _monday(text: str) -> str:
    if match := re.fullmatch(rf"{_YEAR}[-/ ]?(?P<week>[0-9][0-9])", text):
        with suppress(ValueError):
            return date.fromisocalendar(int(match["year"]), int(match["week"]), 1).isoformat()
    return ""


def range_starts(texts: list[str]) -> list[str]:
    """The first date of each range like `2024-01-01 - 2024-01-07`, as it is written, or ""."""
    found = map(_RANGE.fullmatch, texts)
    return [m[1] if m and infer_cell_type(m[1]) == infer_cell_type(m[2]) == "date" else "" for m in found]
