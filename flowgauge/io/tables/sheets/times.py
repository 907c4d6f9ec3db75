"""Parses a column of times, detecting its format."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgauge.arrays import Bools, Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.cell_types import quoted
from flowgauge.io.tables.sheets.dates import DATE_ORDERS, DAY, NO_TIME, ParsedTimes, parse_dates
from flowgauge.io.tables.sheets.numbers import read_numbers
from flowgauge.io.tables.sheets.sheet import Column, Sheet, as_text, dictionary_encode
from flowgauge.io.tables.sheets.zones import from_wall_clock, infer_fold
from flowgauge.times import time_format as check_time_format

_UNITS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?(\.0)?")
_EXCEL_EPOCH = 25569
_MIN_TIME, _END_TIME = -2_208_988_800_000, 7_258_118_400_000  # The years 1900 to 2199.


@dataclass(frozen=True)
class Times:
    """Each row's time.

    Attributes:
        time: Epoch milliseconds, or `NO_TIME` for a cell that is empty or cannot be read.
        nonexistent: True for a time that a change of the clocks skipped. It is moved forward.
        ambiguous: True for a time that the clocks repeated, if the rows' order does not settle it. It gets fold 0.
        zoned: Whether any time names its zone, as an epoch time does.
    """

    time: Ints
    nonexistent: Bools
    ambiguous: Bools
    zoned: bool
    notes: list[str]


def read_times(
    sheet: Sheet,
    columns: tuple[str, ...],
    zone: tzinfo | None = None,
    time_format: str | None = None,
    groups: Ints | None = None,
) -> Times:
    """Read one column, or a column of dates and one of times of day.

    Args:
        zone: Of the times that name none. The default is UTC.
        time_format: A key of `DATE_ORDERS`, "excel", a unit of epoch time, or a `strptime` pattern.
        groups: Each row's group, if each group runs through time on its own.
    """
    time_format = check_time_format(time_format) if time_format else None
    notes: list[str] = []
    parsed = _parse_columns(sheet, columns, time_format, zone is not None, notes)
    time = np.where((parsed.time >= _MIN_TIME) & (parsed.time < _END_TIME), parsed.time, NO_TIME)
    nonexistent, ambiguous = np.zeros(len(time), np.bool_), np.zeros(len(time), np.bool_)
    local = ~parsed.zoned & (time != NO_TIME)
    if zone and zone is not UTC and local.any():
        wall_clock = time[local]
        early, late = from_wall_clock(wall_clock, zone), from_wall_clock(wall_clock, zone, fold=1)
        local_groups = wall_clock * 0 if groups is None else groups[local]
        fold, ambiguous[local] = infer_fold(wall_clock, early < late, local_groups)
        time[local], nonexistent[local] = np.where(fold, late, early), early > late
    return Times(time, nonexistent, ambiguous, bool((parsed.zoned & (time != NO_TIME)).any()), notes)


def numeric_time_format(sheet: Sheet, column: str) -> str | None:
    """What a column of numbers would be as times: "digits" like 20240131, "excel", an epoch unit, or None."""
    sample = sheet.sample(column)
    # Ten digits that start below 1990 are epoch seconds of our time.
    if sum(bool(_COMPACT.fullmatch(t)) and (len(t.removesuffix(".0")) != 10 or t > "1990") for t in sample) > 0.9 * len(
        sample
    ):
        return "digits"
    values = read_numbers(sheet, column, "," if _has_decimal_comma(sample) else ".")[0]
    if np.isnan(values).all():
        return None
    median = float(np.nanmedian(values))
    if 20_000 <= median < 80_000:
        return "excel"
    return next((unit for unit, size in _UNITS.items() if 1e11 <= median * size < _END_TIME), None)


def _has_decimal_comma(sample: list[str]) -> bool:
    return any(text.count(",") == 1 and "." not in text.partition(",")[2] for text in sample) or any(
        text.count(".") > 1 for text in sample
    )


def _parse_columns(
    sheet: Sheet, columns: tuple[str, ...], time_format: str | None, zone_known: bool, notes: list[str]
) -> ParsedTimes:
    cells = sheet.columns[columns[0]]
    if pa.types.is_timestamp(cells.type) and len(columns) == 1:
        time = pc.fill_null(cells.cast(pa.timestamp("ms", cells.type.tz), safe=False).cast(pa.int64()), NO_TIME)
        return ParsedTimes(time.to_numpy(), np.full(len(cells), cells.type.tz is not None))
    if not time_format and sheet.cell_type(columns[0]) == "number":
        time_format = numeric_time_format(sheet, columns[0])
        if time_format == "digits":  # A data frame writes 20240131.0 if the column has an empty cell.
            cells, time_format = pc.replace_substring_regex(as_text(cells), r"\.0$", ""), "ymd"
    if time_format and time_format in (*_UNITS, "excel"):
        parsed = _from_numbers(sheet, columns[0], time_format)
        if len(columns) == 1:
            return parsed
        cells, time_format = pa.array(parsed.time.astype("M8[ms]").astype("M8[D]"), from_pandas=True), None
    if len(columns) > 1:
        cells = _join_date_and_time(cells, sheet.columns[columns[1]])
    texts, codes = dictionary_encode(cells)
    if time_format and "%" in time_format:
        parsed = from_pattern(texts, time_format)
    else:
        candidates = parse_dates(texts, time_format, zone_known=zone_known)
        parsed = _choose_date_order(candidates, codes, sheet, columns[0], notes)
    return ParsedTimes(parsed.time[codes], parsed.zoned[codes])


def _join_date_and_time(dates: Column, times_of_day: Column) -> Column:
    dates = pc.replace_substring_regex(as_text(dates), r"(?i)[t ](00?:00(:00(\.0+)?)?z?|12:00(:00)? am)$", "")
    return pc.binary_join_element_wise(dates, pc.utf8_lpad(as_text(times_of_day), 2, "0"), " ")


def _from_numbers(sheet: Sheet, column: str, time_format: str) -> ParsedTimes:
    sample = sheet.sample(column)
    rounded = [bool(re.fullmatch(r"\d([.,]\d{1,5})?E\+\d+", text)) for text in sample]
    if time_format != "excel" and sample and all(rounded):
        raise InputError(
            f"{sheet.describe_cell(column, 0)} is a time that a spreadsheet has rounded; save it with all its digits"
        )
    values = read_numbers(sheet, column, "," if _has_decimal_comma(sample) else ".")[0]
    if time_format == "excel":
        time = np.round((values - _EXCEL_EPOCH) * (DAY // 1000)) * 1000
    else:
        time = np.floor(np.round(values * _UNITS[time_format], 3))
    valid = np.abs(time) < _END_TIME
    millis = np.where(valid, np.where(valid, time, 0).astype(np.int64), NO_TIME)
    return ParsedTimes(millis, valid & (time_format != "excel"))


def from_number(text: str) -> tuple[int, bool] | None:
    """One cell as Excel's serial number or an epoch time, by its size: milliseconds, and whether they are in UTC."""
    if not re.fullmatch(r"[0-9]{5}[.,][0-9]+|[0-9]([.,][0-9]{6,})[eE]\+?[0-9]{1,2}", text):
        return None
    value = float(text.replace(",", "."))
    if 20_000 <= value < 80_000:
        return round((value - _EXCEL_EPOCH) * (DAY // 1000)) * 1000, False
    return next(((int(value * size), True) for size in _UNITS.values() if 1e11 <= value * size < _END_TIME), None)


def from_pattern(texts: Column, pattern: str) -> ParsedTimes:
    time, zoned = np.full(len(texts), NO_TIME), np.zeros(len(texts), np.bool_)
    for index, text in enumerate(texts.to_pylist()):
        try:
            moment = datetime.strptime(text, pattern)
        except (ValueError, re.error):
            continue
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        time[index], zoned[index] = since // timedelta(milliseconds=1), moment.tzinfo is not None
    return ParsedTimes(time, zoned)


def _choose_date_order(
    candidates: dict[str, ParsedTimes], codes: Ints, sheet: Sheet, column: str, notes: list[str]
) -> ParsedTimes:
    best, *tied = best_date_orders(candidates)
    if tied:
        differ = candidates[best].time != candidates[tied[0]].time
        cell = sheet.describe_cell(column, int(differ[codes].argmax()))
        raise InputError(f"{cell} {ambiguity_message(best, tied[0])}")
    for other, parsed in candidates.items():
        if (parsed.time != candidates[best].time).any() and _failures(parsed) == _failures(candidates[best]):
            notes.append(
                f"Read {quoted(column)} as {DATE_ORDERS[best]}, which spaces it evenly; "
                f"--time-format {other} overrides it"
            )
            break
    return candidates[best]


def _failures(parsed: ParsedTimes) -> int:
    return int((parsed.time == NO_TIME).sum())


def best_date_orders(candidates: dict[str, ParsedTimes]) -> list[str]:
    """The date order that parses most cells; or of several, the most evenly spaced.

    If those disagree, the runner-up is given too when its `_unevenness` is under four times the best's.
    """
    min_failures = min(map(_failures, candidates.values()))
    orders = [order for order in candidates if _failures(candidates[order]) == min_failures]
    if all((candidates[order].time == candidates[orders[0]].time).all() for order in orders):
        return orders[:1]
    unevenness = {order: _unevenness(candidates[order].time) for order in orders}
    best, other = sorted(orders, key=unevenness.__getitem__)[:2]
    return [best, other] if unevenness[other] < 4 * unevenness[best] else [best]


def ambiguity_message(best: str, other: str) -> str:
    remedy = f"give --time-format {best} or --time-format {other}"
    return f"may be {DATE_ORDERS[best]} or {DATE_ORDERS[other]}, and no other row settles it; {remedy}"


def _unevenness(time: Ints) -> float:
    """The longest gap between distinct times, over the median gap."""
    gaps = np.diff(np.unique(time[time != NO_TIME]))
    return float(gaps.max() / np.median(gaps)) if len(gaps) else 1.0
