"""Puts times together from parts: a year, month and day in columns of their own, a period's name, or an offset."""

import re
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa

from flowgauge.errors import InputError
from flowgauge.io.tables.series.labels import group_codes
from flowgauge.io.tables.sheets.cell_types import infer_cell_type, name_words, quoted
from flowgauge.io.tables.sheets.periods import month_number, period_starts
from flowgauge.io.tables.sheets.sheet import Column, Sheet, as_text, dictionary_encode

_UNIT_NAMES = {
    "yearday": "day of (the )?year|dayofyear|doy|yday",
    "year": "year|yr|yyyy|jahr|année|annee|año|ano|anno|jaar|年",
    "quarter": "quarter|qtr|quartal|trimestre|kwartaal",
    "month": "month|mon|mo|mm|monat|mois|mes|mês|mese|maand|月",
    "week": "week|wk|woche|kw|kalenderwoche|semaine|semana|settimana",
    "day": "day|dd|dy|dom|dayofmonth|tag|jour|día|dia|giorno|dag|日",
    "hour": "hour|hr|hh|stunde|heure|hora|ora|uur",
    "minute": "minute|minuto|minuut",
    "second": "second|sekunde|seconde|segundo|secondo",
}
_POSITIONS = ("year", "month", "day", "hour", "minute", "second")
_RANGES = {"yearday": (1, 366), "year": (1900, 2199), "quarter": (1, 4), "month": (1, 12), "week": (0, 53)}
_RANGES |= {"day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
# The units that give a date, the most precise first.
_DATES = (("year", "month", "day"), ("year", "yearday"), ("year", "week"), ("year", "month"), ("year", "quarter"))
_OFFSET_NAME = re.compile(r"(nth|n ter?|n ième|nième|n ésim[oa]|n esim[oa]|ne|nde) (\w+)|(\w+) (n|nº|n º|index)")
_START_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(0[1-9]|1[0-2])-?([0-3]\d)(?!\d)")


def _unit(name: str) -> str | None:
    """The unit that a column's name stands for, as in `year`, `Order Month` or `day_of_month`."""
    words = name_words(name)
    for unit, names in _UNIT_NAMES.items():
        if re.fullmatch(rf"(\w+ )?({names})( (name|num|number|no|of (the )?(year|month|day|hour)))?", words):
            return unit
    return None


def _number(text: str, unit: str) -> int | None:
    if unit in ("month", "quarter") and text[:1].isalpha():
        month = month_number(text)
        return month and (month if unit == "month" else (month + 2) // 3)
    match = re.fullmatch(r"(?:w|wk|week|kw)? ?([0-9]{1,4})(?:[.,]0+)?", text.lower())
    return int(match[1]) if match and _RANGES[unit][0] <= int(match[1]) <= _RANGES[unit][1] else None


def _holds(sheet: Sheet, name: str, unit: str) -> bool:
    sample = sheet.sample(name)
    return 2 * sum(_number(text, unit) is not None for text in sample) > len(sample)


def _holds_periods(sheet: Sheet, name: str) -> bool:
    """Whether most cells name a month, quarter or year."""
    encoded, codes = dictionary_encode(sheet.columns[name].slice(0, 5000).drop_null())
    return 2 * int(np.array(period_starts(encoded.to_pylist()), np.bool_)[codes].sum()) > len(codes)


def unit_columns(sheet: Sheet, names: list[str]) -> dict[str, str]:
    """For each unit of time, the column that has its name and its values. The shortest name wins."""
    units = {name: _unit(name) for name in sorted(names, key=len, reverse=True)}
    return {unit: name for name, unit in units.items() if unit and _holds(sheet, name, unit)}


def find_parts(sheet: Sheet, names: list[str]) -> tuple[str, ...]:
    """The columns that give a time together, if none holds dates. Empty if there are none."""
    if offsets := [name for name in names if _offset_unit(sheet, name)]:
        return (offsets[0],)
    units = unit_columns(sheet, names)
    for wanted in _DATES:
        if all(unit in units for unit in wanted):
            is_day = wanted[-1].endswith("day")
            clocks = [unit for unit in _POSITIONS[3:] if unit in units and "hour" in units and is_day]
            return tuple(units[unit] for unit in (*wanted, *clocks))
    # Any numbers near 2000 look like years, so a column of numbers needs a fitting name.
    likely = [name for name in names if sheet.cell_type(name) != "number" or _names_period(name)]
    return tuple(name for name in sorted(likely, key=lambda n: _unit(n) == "year") if _holds_periods(sheet, name))[:1]


def _names_period(name: str) -> bool:
    return bool(
        _unit(name) or re.search(r"\b(date|datum|fecha|ds|time|period\w*|yearmonth|yyyymm)\b", name_words(name))
    )


def assemble(sheet: Sheet, columns: tuple[str, ...], notes: list[str]) -> Column | None:
    """Each row's time in ISO 8601, or null. None if the columns hold a date, or a date and a time of day."""
    first = columns[0]
    if len(columns) == 1 and (unit := _offset_unit(sheet, first)):
        return _from_offsets(sheet, first, unit, notes)
    if len(columns) == 1:
        if sheet.cell_type(first) == "date" or not _holds_periods(sheet, first):
            return None
        texts, codes = dictionary_encode(sheet.columns[first])
        return pa.array([start or None for start in period_starts(texts.to_pylist())], pa.string()).take(codes)
    units = [_unit(name) for name in columns]
    if "year" not in units or None in units or len(set(units)) < len(units):
        units = list(_POSITIONS[: len(columns)])
    if len(units) < len(columns) or not _holds(sheet, columns[units.index("year")], "year"):
        return None
    if "week" in units:
        notes.append(f"Took {quoted(columns[units.index('week')])} as ISO 8601 weeks, which start on Monday")
    _, distinct, codes = np.unique(group_codes(sheet, columns), return_index=True, return_inverse=True)
    cells = zip(*(as_text(sheet.columns[name].take(distinct)).to_pylist() for name in columns), strict=True)
    times = [_from_parts({u: _number(c or "", u) for u, c in zip(units, row, strict=True) if u}) for row in cells]
    return pa.array(times, pa.string()).take(codes)


def _from_parts(found: dict[str, int | None]) -> str | None:
    parts = {unit: number for unit, number in found.items() if number is not None}
    if len(parts) < len(found):
        return None
    try:
        if "week" in parts and not {"month", "day"} <= parts.keys():
            day = date.fromisocalendar(parts["year"], parts["week"], parts.get("day", 1))
        else:
            day = date(parts["year"], parts.get("month", 3 * parts.get("quarter", 1) - 2), parts.get("day", 1))
    except ValueError:
        return None
    if (
        "yearday" in parts
        and (day := day.replace(month=1, day=1) + timedelta(parts["yearday"] - 1)).year > parts["year"]
    ):
        return None
    return f"{day} {parts.get('hour', 0):02}:{parts.get('minute', 0):02}:{parts.get('second', 0):02}"


def _offset_unit(sheet: Sheet, name: str) -> str | None:
    """The unit of a column like Google Analytics' `Nth day`, which counts from the start of the report."""
    match = _OFFSET_NAME.fullmatch(name_words(name))
    if not match or sheet.cell_type(name) != "number":
        return None
    is_padded = all(re.fullmatch(r"0\d{3,5}", text) for text in sheet.sample(name)[1:2])
    unit = _unit(match[2] or match[3]) if match[1] or is_padded else None
    return unit if unit in ("year", "month", "week", "day", "hour", "minute") else None


def _start_date(sheet: Sheet, column: str) -> datetime:
    """The earlier of the last two dates above the header, which are the ends of the report's range."""
    lines = sheet.preamble.splitlines()
    starts = [line for line in lines if re.search("start", line, re.IGNORECASE) and _START_DATE.search(line)][-1:]
    found = [match for line in starts or lines for match in _START_DATE.findall(line)][-2:]
    texts = [cell for line in lines if "start" in line.lower() for cell in [line.partition(":")[2].strip(' ",;\t')]]
    try:
        if starts or len(found) == 2:
            return datetime(*map(int, min(found)[:3]))  # type: ignore[arg-type]
    except ValueError:
        pass
    problem = "is not written year first" if any(infer_cell_type(text) == "date" for text in texts) else "is not given"
    raise InputError(
        f"{quoted(column)} in {sheet.name} counts from a start date that {problem}; "
        "put a line like '# Start date: 20250131' above the header"
    )


def _from_offsets(sheet: Sheet, column: str, unit: str, notes: list[str]) -> Column:
    start = _start_date(sheet, column)
    notes.append(f"Counted {quoted(column)} in {unit}s from 0 at the start date, {start.date()}")
    texts, codes = dictionary_encode(sheet.columns[column])
    numbers = np.array([int(text) if re.fullmatch(r"[0-9]{1,6}", text) else -1 for text in texts.to_pylist()])
    code, size = {"year": ("Y", 1), "month": ("M", 1), "week": ("D", 7), "day": ("D", 1), "hour": ("h", 1)}.get(
        unit, ("m", 1)
    )
    times = (np.array(start, f"M8[{code}]") + numbers * size).astype("M8[s]").astype(str)
    return pa.array(times.tolist(), pa.string(), mask=numbers < 0).take(codes)
