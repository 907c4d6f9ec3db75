"""Recognises the columns that hold one unit of a time, such as its year or its month."""

import re

from flowgauge.io.tables.sheets.cell_types import name_words
from flowgauge.io.tables.sheets.periods import month_number
from flowgauge.io.tables.sheets.sheet import Sheet

_NAMES = {
    "yearday": "day of (the )?year|dayofyear|doy|yday",
    "year": "years?|yr|yyyy|jahre?|années?|annee|años?|ano|anno|jaar|年",
    "quarter": "quarters?|qtr|quartale?|trimestres?|kwartaal",
    "month": "months?|mon|mo|mm|monate?|mois|mes|meses|mês|mese|maand|月",
    "week": "week|wk|woche|kw|kalenderwoche|semaine|semana|settimana",
    "day": "day|dd|dy|dom|dayofmonth|tag|jour|día|dia|giorno|dag|日",
    "hour": "hour|hr|hh|stunde|heure|hora|ora|uur",
    "minute": "minute|minuto|minuut",
    "second": "second|sekunde|seconde|segundo|secondo",
}
# A fiscal year's months lie in two calendar years.
_PREFIX = r"((?!fiscal |financial |fy |per )\w+ )?"
_SUFFIX = r"( (name|num|number|no|of (the )?(year|month|day|hour)|\(.*\)))?"
_PATTERNS = {unit: re.compile(f"{_PREFIX}({names}){_SUFFIX}") for unit, names in _NAMES.items()}
_RANGES = {"yearday": (1, 366), "year": (1900, 2199), "quarter": (1, 4), "month": (1, 12), "week": (0, 53)}
_RANGES |= {"day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}


def unit_of(name: str) -> str | None:
    """The unit that a column's name stands for.

    >>> [unit_of(name) for name in ("Jahr", "Order Month", "day_of_month", "views")]
    ['year', 'month', 'day', None]
    """
    words = name_words(name)
    return next((unit for unit, pattern in _PATTERNS.items() if pattern.fullmatch(words)), None)


def unit_value(text: str, unit: str) -> int | None:
    """A cell's number, if the unit can have it. Months and quarters may be named."""
    if unit in ("month", "quarter") and text[:1].isalpha():
        month = month_number(text)
        return month and (month if unit == "month" else (month + 2) // 3)
    match = re.fullmatch(r"(?:w|wk|week|kw)? ?([0-9]{1,4})(?:[.,]0+)?", text.lower())
    return int(match[1]) if match and _RANGES[unit][0] <= int(match[1]) <= _RANGES[unit][1] else None


def holds_unit(sheet: Sheet, name: str, unit: str) -> bool:
    """Whether about half or more of a column's cells are values of the unit. The rest may mark totals."""
    sample = sheet.sample(name)
    found = sum(unit_value(text, unit) is not None for text in sample)
    return found > 0 and 2 * found + 1 >= len(sample)


def unit_columns(sheet: Sheet, names: list[str]) -> dict[str, str]:
    """For each unit, the column that has its name and its values. The shortest name wins."""
    units = {name: unit_of(name) for name in sorted(names, key=len, reverse=True)}
    return {unit: name for name, unit in units.items() if unit and holds_unit(sheet, name, unit)}
