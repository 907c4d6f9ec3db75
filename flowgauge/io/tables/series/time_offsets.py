"""Reads columns like Google Analytics' `Nth day`, which count from a start date that is given above the header."""

import re
from datetime import date

import numpy as np
import pyarrow as pa

from flowgauge.errors import InputError
from flowgauge.io.tables.series.time_units import unit_of
from flowgauge.io.tables.sheets.cell_types import name_words, quoted
from flowgauge.io.tables.sheets.sheet import Column, Sheet, dictionary_encode

_NAME = re.compile(r"(nth|n ter?|n ?ième|n [eé]sim[oa]|ne|nde) (\w+)|(\w+) (n|nº|n º|index)")
_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d-?(?:0[1-9]|1[0-2])-?[0-3]\d(?!\d)")
# NumPy's unit, and how many of it make a step.
_STEPS = {"year": ("Y", 1), "month": ("M", 1), "week": ("D", 7), "day": ("D", 1), "hour": ("h", 1), "minute": ("m", 1)}


def offset_unit(sheet: Sheet, name: str) -> str | None:
    """The unit that a column counts in. Under a name like `Day Index`, its numbers must be padded with zeros."""
    match = _NAME.fullmatch(name_words(name))
    if not match or sheet.cell_type(name) != "number":
        return None
    is_padded = any(re.fullmatch(r"0\d{3,5}", text) for text in sheet.sample(name))
    unit = unit_of(match[2] or match[3]) if match[1] or is_padded else None
    return unit if unit in _STEPS else None


def from_offsets(sheet: Sheet, column: str, unit: str, notes: list[str]) -> Column:
    """Each row's time in ISO 8601, or null."""
    start, (code, size) = _start_date(sheet, column), _STEPS[unit]
    notes.append(f"Counted {quoted(column)} in {unit}s from 0 at the start date, {start}")
    texts, codes = dictionary_encode(sheet.columns[column])
    numbers = np.array([int(text) if re.fullmatch(r"[0-9]{1,6}", text) else -1 for text in texts.to_pylist()])
    times = (np.array(start, f"M8[{code}]") + numbers * size).astype("M8[s]").astype(str)
    return pa.array(times.tolist(), pa.string(), mask=numbers < 0).take(codes)


def _start_date(sheet: Sheet, column: str) -> date:
    """The date on the last line that says "start"; or the earlier of the last two dates, the ends of the range."""
    starts = [line for line in sheet.preamble.splitlines() if "start" in line.lower() and _DATE.search(line)]
    found = _DATE.findall(starts[-1] if starts else sheet.preamble)[-2:]
    try:
        if starts or len(found) == 2:
            return min(date.fromisoformat(text.replace("-", "")) for text in found)
    except ValueError:
        pass
    raise InputError(
        f"{quoted(column)} in {sheet.name} counts from a start date that the file does not give; "
        "put a line like '# Start date: 20250131' above the header"
    )
