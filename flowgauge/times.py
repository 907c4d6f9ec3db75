"""Times and lengths of time, as people type and read them."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from flowgauge.errors import InputError

MONTH = 2_629_746
"""Seconds in the mean Gregorian month. As the length of a window, it stands for a calendar month."""

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_duration(text: str) -> int:
    """Seconds in a length of time.

    >>> parse_duration("1h30m"), parse_duration("45")
    (5400, 45)
    """
    if not re.fullmatch(r"[0-9]+|([0-9]+[dhms])+", text):
        raise InputError(f"{text!r} is not a length of time; write it like 30s, 5m, 2h or 1d")
    return sum(int(number) * _UNITS[unit or "s"] for number, unit in re.findall(r"([0-9]+)([dhms]?)", text))


def is_calendar(seconds: float) -> bool:
    """Whether a length stands for whole calendar months."""
    return seconds > 0 and seconds % MONTH == 0


def format_duration(seconds: float) -> str:
    """The two largest units of a length of time.

    >>> format_duration(30), format_duration(93_784), format_duration(3 * MONTH)
    ('30s', '1d2h', '3mo')
    """
    if is_calendar(seconds):
        months = round(seconds / MONTH)
        return f"{months}mo" if months % 12 else f"{months // 12}y"
    parts: list[str] = []
    rest = round(seconds)
    for unit, size in _UNITS.items():
        count, rest = divmod(rest, size)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2]) or "0s"


def parse_time(text: str) -> int:
    """Epoch seconds of an ISO 8601 time, which is in UTC unless it says otherwise."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a time; write it like 2026-03-01T09:00:00Z") from None
    return int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())


def format_time(seconds: int) -> str:
    """RFC 3339, in UTC.

    >>> format_time(-30)
    '1969-12-31T23:59:30Z'
    """
    return (_EPOCH + timedelta(seconds=int(seconds))).strftime("%Y-%m-%dT%H:%M:%SZ")


def find_zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?", name.upper()):
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in zoneinfo.available_timezones():
            if known.lower() == name.lower().replace(" ", "_"):
                return zoneinfo.ZoneInfo(known)
    raise InputError(f"{name!r} is not a time zone; give --timezone a name like Europe/Paris, or an offset like +02:00")


def time_format(text: str) -> str:
    """How times are written, as a user says it."""
    if "%" not in text and text.lower() not in ("dmy", "mdy", "ymd", "excel", "s", "ms", "us", "ns"):
        raise InputError(
            f"{text!r} is not a time format; give --time-format dmy, mdy, ymd, excel, s, ms, us, ns, "
            "or a pattern like '%d.%m.%Y %H:%M'"
        )
    return text if "%" in text else text.lower()
