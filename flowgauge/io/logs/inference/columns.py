"""A field's values over a sample of lines, and what they look like."""

import ipaddress
import re
from collections.abc import Callable
from functools import cached_property
from http import HTTPMethod, HTTPStatus

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.io.logs.event_times import parse_texts
from flowgauge.io.logs.kernels.timestamps import LOCAL, NO_TIME, TIME_ONLY, ZONED, parse_timestamps
from flowgauge.io.logs.lines import line_bounds

MOST = 0.8
"""The share of a field's values that must look like something, for the field to be taken as that."""

_STATUSES = {str(int(status)) for status in HTTPStatus} | {"0", "000", "444", "499", "520", "521", "522", "524"}
_METHODS = "|".join([*HTTPMethod, "PROPFIND"])
_REQUEST = re.compile(rf"(?:{_METHODS}) +(?:/|\*|https?://)\S*(?: HTTP/\S+)?", re.IGNORECASE)
_URL = re.compile(r"(?:https?|android-app)://", re.IGNORECASE)
_HOST = re.compile(r"[\w-]+(?:\.[\w-]+)*\.[a-z]{2,}(?::\d+)?", re.IGNORECASE)
_AGENT = re.compile(r"\"?Mozilla/\d|(?!HTTP|TLS|SSL|[A-Z]+_[A-Z_]+/)[A-Za-z][\w.!-]+/v?\d")
_INTERNAL = re.compile(r"(?:10|127|192\.168|172\.(?:1[6-9]|2\d|3[01]))\.|::1$|f[cde]..:|::ffff:(?:a..?|7f..):")
_DECIMAL = re.compile(r"\d{3}\.0+|\d\.\d+[eE]\+0?2")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}")
_SERVER_TIME = re.compile(r"\[?\d\d/[A-Z][a-z][a-z]/\d{4}:")
_FILE = re.compile(r"(?:/|[A-Za-z]:\\).*[._-]log(?:[._-][\w.-]*)?|/(?:var/log|dev|proc)/.*")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_YEAR_1990, _YEAR_2100 = 631_152_000_000, 4_102_444_800_000
_BLANKS = ("", "-", '"-"', "null", "None", "NULL", "\\N")


def address_of(text: str) -> str | None:
    """The first IP address of a list, without its port.

    >>> [address_of(text) for text in ("192.0.2.1:5000, 10.0.0.1", "[2001:db8::1]:80", "example.com")]
    ['192.0.2.1', '2001:db8::1', None]
    """
    first = text.partition(",")[0].strip().lstrip("/")
    for candidate in first, first.rpartition(":")[0].strip("[]"):
        try:
            return str(ipaddress.ip_address(candidate))
        except ValueError:
            continue
    return None


def is_status(text: str) -> bool:
    """With any reason after it, or as a spreadsheet writes it."""
    code = text.partition(" ")[0].replace(",", ".")
    return (f"{float(code):.0f}" if _DECIMAL.fullmatch(code) else code) in _STATUSES


def is_method(text: str) -> bool:
    return text.upper() in _METHODS.split("|")


def is_request(text: str) -> bool:
    return bool(_REQUEST.fullmatch(text))


def is_url(text: str) -> bool:
    return bool(_URL.match(text))


def is_target(text: str) -> bool:
    return text.startswith("/") or is_url(text)


def is_host(text: str) -> bool:
    return bool(_HOST.fullmatch(text))


def is_agent(text: str) -> bool:
    return bool(_AGENT.match(text))


class Column:
    """A field's name, which is empty in plain text, and its value in each line, which is empty where it has none.

    Attributes:
        rival: Once it has been given a role, a column that would suit that role as well, and has other values.
    """

    def __init__(self, name: str, values: list[str]) -> None:
        self.name, self.values = name, ["" if (text := value.strip()) in _BLANKS else text for value in values]
        self.filled = [value for value in self.values if value]
        self.rival: Column | None = None
        self.words = [word.lower() for word in _WORD.findall(name)]

    @property
    def coverage(self) -> float:
        return len(self.filled) / max(len(self.values), 1)

    @cached_property
    def distinct(self) -> int:
        return len(set(self.filled))

    def share(self, test: Callable[[str], object]) -> float:
        """Of the values that are not blank."""
        passed = {value for value in set(self.filled) if test(value)}
        return sum(value in passed for value in self.filled) / max(len(self.filled), 1)

    def is_mostly(self, test: Callable[[str], object]) -> bool:
        return any(map(test, self.filled[:20])) and self.share(test) >= MOST

    @property
    def is_log_file(self) -> bool:
        """Whether it names the file that a shipper read, as a `path` that ends in .log and hardly varies does."""
        return self.is_mostly(_FILE.fullmatch) and self.distinct <= max(len(self.filled) // 4, 1)

    @cached_property
    def addresses(self) -> set[str]:
        """Its distinct IP addresses, if it is mostly those."""
        return set(filter(None, map(address_of, set(self.filled)))) if self.is_mostly(address_of) else set()

    @property
    def is_internal(self) -> bool:
        """Whether all its addresses are a private network's, as those of upstreams are."""
        return all(map(_INTERNAL.match, self.addresses))

    @cached_property
    def _timestamps(self) -> tuple[Ints, Ints]:
        text = "\n".join(value[:64].replace("\n", " ") for value in self.values) + "\n"
        data = np.frombuffer(bytes(8) + b"\n" + text.encode(errors="replace") + bytes(8), np.uint8)
        times, kinds = parse_timestamps(data, np.stack(line_bounds(data))[:, 1:-1].copy())
        return times, kinds.astype(np.int64)

    @property
    def is_date(self) -> bool:
        return self.is_mostly(_DATE.fullmatch)

    @property
    def is_servers_time(self) -> bool:
        """Whether it has the Common Log Format's times, which no shipper writes."""
        return self.is_mostly(_SERVER_TIME.match)

    @property
    def is_time_of_day(self) -> bool:
        return bool(self.filled) and (self._timestamps[1] == TIME_ONLY).sum() >= MOST * len(self.filled)

    @cached_property
    def times(self) -> Ints | None:
        """Each line's epoch milliseconds or `NO_TIME`, if it is mostly times from 1990 to 2099.

        Where a date could have its day or its month first, the column counts as times, and that time is not known.
        """
        if not self.filled:
            return None
        times, kinds = self._timestamps
        is_time = ((kinds == ZONED) | (kinds == LOCAL)) & (times >= _YEAR_1990) & (times < _YEAR_2100)
        if is_time.sum() >= MOST * len(self.filled):
            return np.where(is_time, times, NO_TIME)
        if not self.is_mostly(re.compile(r"(?=.*\d\d[:.]\d\d)(?=.*\d[/., -]+\w).{13,45}").fullmatch) or self.addresses:
            return None
        times, _, ambiguous = parse_texts(tuple(value.strip("[]") for value in self.values), None)
        return times if ((times != NO_TIME) | ambiguous).sum() >= MOST * len(self.filled) else None
