"""Parses dates and times that are written as text, whatever the system's locale."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.io.tables.sheets.cell_types import MONTHS
from flowgauge.io.tables.sheets.sheet import Column, dictionary_encode, to_mask

NO_TIME = np.iinfo(np.int64).min
DAY = 86_400_000
DATE_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}

# Abbreviations with one meaning. CST, IST and BST have several.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONE_HOURS |= {"jst": 9, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_REWRITES = (
    (r"\p{Zs}+", " "),
    (r"^\[|\]$| ?\[[a-z_/]+\]$| \([a-z ]+\)$|日| uhr$", ""),
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", ""),
    (r"^(\d{4})(\d\d)(\d\d)[t ]?", r"\1-\2-\3 "),
    (r"^(\pL+ \d\d?) (\d\d?:[\d:.]+)(.*) (\d{4})( [-+a-z].*)?$", r"\1 \4 \2\3\5"),  # C's ctime, and date(1).
    (r"^(\d{4}-\d\d)$", r"\1-01"),
    (r"^(\pL+[-. ]+\d{4})$", r"1 \1"),
)
_PATTERN = (
    r"^(?P<a>\d{1,4}|\pL{3,})(?:st|nd|rd|th)?(?P<separator>[-/., 年]+)(?P<b>\d\d?|\pL{3,})(?:st|nd|rd|th)?[-/., 月]+"
    r"(?P<c>\d{1,4})\.?(?:(?:t|[,:_ -]+|,? at | ?@ ?)(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d+))?)?)? ?(?:(?P<half>[ap])\.? ?m\.?)?)? ?"
    r"(?P<zone>(?:[a-z]{1,4} ?)?(?:[-+]\d\d?(?::?\d\d)?(?: [a-z]{3,4})?)?)$"
)


@dataclass(frozen=True)
class ParsedTimes:
    """Texts parsed under one format or date order.

    Attributes:
        time: Epoch milliseconds, or `NO_TIME`. Where `zoned` is False, they are wall-clock times.
    """

    time: Ints
    zoned: Bools


def parse_dates(texts: Column, order: str | None = None, *, zone_known: bool = False) -> dict[str, ParsedTimes]:
    """The texts parsed under each order of day, month and year that they allow, or under `order`.

    A two-digit year is from 1969 to 2068. With `zone_known`, a time whose zone's abbreviation is unknown or ambiguous
    is a wall-clock time, for the caller's zone; without it, it is not parsed.
    """
    for arrow_type in pa.timestamp("us"), pa.timestamp("us", "UTC"):
        try:
            texts[:1].cast(arrow_type)  # Failing on every cell is slow.
            time = texts.cast(arrow_type).cast(pa.int64()).to_numpy() // 1000
            return {"ymd": ParsedTimes(time, np.full(len(time), arrow_type.tz is not None))}
        except pa.ArrowInvalid:
            continue
    parts = _extract_parts(texts)
    time_of_day, time_valid = _time_of_day(parts)
    zones, codes = dictionary_encode(parts["zone"])
    offset = np.array([_offset(zone, zone_known) for zone in zones.to_pylist()], np.float64)[codes]
    valid, zoned = time_valid & ~np.isinf(offset), np.isfinite(offset)
    time_of_day -= np.where(zoned, offset, 0).astype(np.int64)
    days = _days(parts, order)
    return {
        name: ParsedTimes(np.where(valid & is_date, day * DAY + time_of_day, NO_TIME), zoned)
        for name, (day, is_date) in days.items()
    }


def _extract_parts(texts: Column) -> dict[str, Column]:
    """The groups of `_PATTERN`, after other notations have been rewritten to match it."""
    texts = pc.utf8_lower(texts)
    if to_mask(pc.match_substring_regex(texts, r"^\d{4}-?w\d\d")).any():
        texts = pa.array([re.sub(r"^\d{4}-?w\d\d(-?\d)?", _week_date, text) for text in texts.to_pylist()])
    adapt = _for_ascii if to_mask(pc.string_is_ascii(texts)).all() else str
    for pattern, replacement in _REWRITES:
        texts = pc.replace_substring_regex(texts, adapt(pattern), replacement)
    found = pc.extract_regex(texts, adapt(_PATTERN))
    return {field.name: part for field, part in zip(found.type, found.flatten(), strict=True)}


def _for_ascii(pattern: str) -> str:
    """Compiling Unicode's classes takes far longer than matching a log block's few odd dates."""
    return pattern.replace(r"\pL", "[a-z]").replace(r"\p{Zs}", " ")


def _week_date(match: re.Match[str]) -> str:
    try:
        return date.fromisoformat(match[0].upper()).isoformat()
    except ValueError:
        return ""


def _integers(part: Column, empty: int = -1) -> tuple[Ints, Ints]:
    """The numbers, or the months that are named; and how many digits each has."""
    texts, codes = dictionary_encode(part)
    words = texts.to_pylist()
    numbers = [int(word) if word.isdigit() else MONTHS.get(word, -1) if word else empty for word in words]
    digits = [len(word) * word.isdigit() for word in words]
    return np.array(numbers, np.int64)[codes], np.array(digits, np.int64)[codes]


def _time_of_day(parts: dict[str, Column]) -> tuple[Ints, Bools]:
    hour, minute, second = (_integers(parts[name], 0)[0] for name in ("hour", "minute", "second"))
    milli = _integers(pc.utf8_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 3), 3, "0"), 0)[0]
    morning, evening = (to_mask(pc.equal(parts["half"], half)) for half in "ap")
    valid = (minute < 60) & (second <= 60) & ~((morning | evening) & (hour > 12))
    # One digit alone is more likely a value in the next column than an hour.
    valid &= morning | evening | (_integers(parts["hour"])[1] != 1) | to_mask(pc.not_equal(parts["minute"], ""))
    hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
    time_of_day = ((hour * 60 + minute) * 60 + second) * 1000 + milli
    return time_of_day, valid & (time_of_day <= DAY)


def _offset(zone: str, zone_known: bool) -> float:
    """Milliseconds ahead of UTC. NaN for no zone, and infinite for one that cannot be read."""
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?\b", zone):
        minutes = int(match[2]) * 60 + int(match[3] or 0)
        return int(f"{match[1]}1") * minutes * 60_000 if minutes <= 15 * 60 else np.inf
    return _ZONE_HOURS.get(zone.strip(), np.nan if zone_known or not zone else np.inf) * 3_600_000


def _days(parts: dict[str, Column], order: str | None) -> dict[str, tuple[Ints, Bools]]:
    """Days since the epoch, and whether each is a real date."""
    (a, a_digits), (b, b_digits), (c, c_digits) = (_integers(parts[name]) for name in "abc")
    order_unknown = (a_digits > 0) & (a_digits < 3) & (b_digits > 0)

    def all_separated_by(separator: str) -> bool:
        return bool(to_mask(pc.starts_with(parts["separator"], separator))[order_unknown].all())

    def in_order(name: str) -> tuple[Ints, Bools]:
        year_first = (a_digits > 2) | ((name == "ymd") & (a_digits > 0) & (c_digits < 3))
        month_first = ~year_first & ((a_digits == 0) | (order_unknown & (name == "mdy")))
        year, digits = np.where(year_first, a, c), np.where(year_first, a_digits, c_digits)
        year = np.where(digits == 2, year + np.where(year < 69, 2000, 1900), year)
        day = np.where(year_first, c, np.where(month_first, b, a))
        return _epoch_days(year, np.where(month_first, a, b), day)

    if order or all_separated_by("."):  # No one puts the month first between dots.
        return {order or "dmy": in_order(order or "dmy")}
    short = all_separated_by("-") and (c_digits[order_unknown] == 2).all()
    return {name: in_order(name) for name in DATE_ORDERS if name != "ymd" or short}


def _epoch_days(year: Ints, month: Ints, day: Ints) -> tuple[Ints, Bools]:
    months: Array = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    first, after = (each.astype("M8[D]").astype(np.int64) for each in (months, months + 1))
    return first + day - 1, (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
