"""Parses the names of months, quarters and years, such as `Jan-24`, `2024 Q1` and `202401`."""

import re
from itertools import pairwise

from flowgauge.io.tables.sheets.cell_types import MONTHS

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


def month_number(text: str) -> int | None:
    """From 1, of a month's name or number, or of a quarter's first month."""
    text = text.lower().rstrip(".")
    if quarter := re.fullmatch(_QUARTER, text):
        return 3 * int(quarter["quarter"]) - 2
    return int(text) if re.fullmatch(r"0?[1-9]|1[0-2]", text) else MONTHS.get(text)


def period_starts(texts: list[str]) -> list[str]:
    """Each period's first day in ISO 8601, or "". The texts are distinct, and in the order of the file.

    `Jan-24` may be a day. It is a month only if the month changes from each such text to the next, or mostly so.
    """
    texts = [" ".join(text.lower().split()) for text in texts]
    months = [match["month"] for text in texts if (match := _SHORT_YEAR.fullmatch(text))]
    are_months = 2 * sum(a != b for a, b in pairwise(months)) > len(months)
    spellings = (*_SPELLINGS, _SHORT_YEAR) if are_months else _SPELLINGS
    return [_first_day(text, spellings) for text in texts]


def _first_day(text: str, spellings: tuple[re.Pattern[str], ...]) -> str:
    for spelling in spellings:
        if match := spelling.fullmatch(text):
            parts = match.groupdict()
            year = int(parts["year"])
            year += 0 if year > 99 else 2000 if year < 69 else 1900
            if month := month_number(f"q{parts['quarter']}" if "quarter" in parts else parts.get("month", "1")):
                return f"{year}-{month:02}-01"
    return ""
