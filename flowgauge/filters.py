"""The user's rules for requests to exclude or keep. Nothing heavy may be imported here."""

import ipaddress
import re
from dataclasses import dataclass
from typing import NamedTuple

from flowgauge.errors import InputError

SUBJECTS = ("path", "query", "agent", "host", "address")
_PRIVATE = ("query", "agent", "address")
_CONDITION = re.compile(rf"(?i)(?:^|[\s,]+)({'|'.join(SUBJECTS)})\s*(!?)=")


class Condition(NamedTuple):
    """A request's `subject` fits the pattern, or if `negated` does not. An address's pattern is a network."""

    subject: str
    negated: bool
    pattern: str

    def __str__(self) -> str:
        return f"{self.subject}{'!' * self.negated}={self.pattern}"


def _checked(subject: str, pattern: str) -> str:
    if not pattern or not pattern.isprintable():
        raise InputError(f"a rule's {subject} cannot be {pattern!r}; give a pattern, in which * is anything")
    if subject == "address":
        try:
            return str(ipaddress.ip_network(pattern, strict=False))
        except ValueError:
            raise InputError(f"{pattern!r} is no address or range; write it like 192.0.2.7 or 10.0.0.0/8") from None
    if subject == "path" and (pattern[0] not in "/*" or "?" in pattern):
        raise InputError(f"{pattern!r} is not a path; write it like /admin/*, and a query apart, like query=preview")
    if subject == "host" and "/" in pattern:
        raise InputError(f"{pattern!r} is not a host; write it like staging.example.com or *.example.com")
    return pattern.lstrip("?") if subject == "query" else pattern


@dataclass(frozen=True)
class RequestFilter:
    """Selects the requests that meet all its conditions.

    >>> rule = RequestFilter.parse("agent=My App* address != 10.1.2.3/8")
    >>> print(rule, rule.redacted, sep=" | ")
    agent=My App* address!=10.0.0.0/8 | agent=... address!=...
    """

    conditions: tuple[Condition, ...]

    @staticmethod
    def parse(text: str) -> "RequestFilter":
        before, *parts = _CONDITION.split(str(text).strip())
        if before or not parts:
            raise InputError(f"{text!r} is not a rule; write it like path=/admin/*, with one of {', '.join(SUBJECTS)}")
        triples = zip(map(str.lower, parts[::3]), parts[1::3], parts[2::3], strict=True)
        return RequestFilter(
            tuple(Condition(name, bool(no), _checked(name, value.strip())) for name, no, value in triples)
        )

    def __str__(self) -> str:
        return " ".join(map(str, self.conditions))

    @property
    def redacted(self) -> str:
        """Without the addresses, agents and queries, which no result may hold."""
        return " ".join(
            str(each._replace(pattern="...") if each.subject in _PRIVATE else each) for each in self.conditions
        )

    @property
    def is_about_clients(self) -> bool:
        """Whether it says who asked, and not only what for."""
        return any(each.subject in ("agent", "address") for each in self.conditions)

    @property
    def is_about_pages(self) -> bool:
        return not self.is_about_clients or any(each.subject in ("path", "query") for each in self.conditions)
