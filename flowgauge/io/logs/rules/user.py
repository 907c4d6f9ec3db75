"""Applies the user's rules, of `--exclude` and `--keep`."""

import ipaddress
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Bools, Ints
from flowgauge.filters import Condition, RequestFilter
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.rules import patterns
from flowgauge.io.logs.rules.patterns import NO_MATCH, Globs, Text
from flowgauge.sections import host_name
from flowgauge.settings import Settings

_network = cache(ipaddress.ip_network)


class Selection(NamedTuple):
    """What the rules say of some lines.

    Attributes:
        page_kept: No rule about pages may leave the line out.
        client_kept: No rule about clients may.
        excluded: Each rule of `exclude`, with the lines that it leaves out.
    """

    page_kept: Bools
    client_kept: Bools
    excluded: list[tuple[RequestFilter, Bools]]


@cache
def _globs(subject: str, pattern: str) -> Globs:
    """An agent's pattern may be found anywhere in it. The others must match the whole."""
    expand = {"path": patterns.path_globs, "query": patterns.query_globs}.get(subject)
    found = expand(pattern) if expand else {f"*{pattern.lower()}*" if subject == "agent" else pattern.lower()}
    return Globs((0, glob) for glob in found)


@lru_cache(maxsize=1 << 16)
def _address(text: bytes) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text.decode("latin-1"))
    except ValueError:
        return None


class _Subjects:
    """Tests conditions on some lines, and reads each subject once."""

    def __init__(self, requests: Requests, rows: Ints) -> None:
        self._requests, self._rows = requests, rows
        self._texts: dict[str, tuple[Ints, Text]] = {}

    def _read(self, subject: str) -> tuple[Ints, Text]:
        requests, rows, escapes = self._requests, self._rows, self._requests.fields.format.escapes
        if subject == "path":
            codes, values = requests.encode(requests.parts.path.take(rows, 1))
            return codes, patterns.path_text(values, escapes)
        if subject == "query":
            codes, values = requests.encode(requests.queries(rows))
            return codes, patterns.query_text(values, escapes)
        if subject == "host":
            codes, values = requests.encode(requests.hosts(rows))
            return codes, patterns.plain_text([host_name(value).encode("latin-1") for value in values])
        codes, values = requests.agents(rows)
        return codes, patterns.plain_text(values)

    def _fits(self, condition: Condition) -> Bools:
        subject, _, pattern = condition
        if subject == "address":
            network, span = _network(pattern), self._requests.addresses(self._rows)
            return self._requests.test(span, lambda text: (found := _address(text)) is not None and found in network)
        if subject not in self._texts:
            self._texts[subject] = self._read(subject)
        codes, text = self._texts[subject]
        return np.asarray((_globs(subject, pattern).first_match(text) < NO_MATCH)[codes])

    def meet(self, rule: RequestFilter) -> Bools:
        return np.asarray(np.all([self._fits(each) != each.negated for each in rule.conditions], axis=0))


class UserRules:
    """A rule of `keep` that is about pages outranks those of `exclude` that are, and the same for clients."""

    def __init__(self, settings: Settings) -> None:
        self._exclude, self._keep = (list(map(RequestFilter.parse, each)) for each in (settings.exclude, settings.keep))

    def select(self, requests: Requests, rows: Ints) -> Selection:
        subjects, (page_kept, client_kept) = _Subjects(requests, rows), np.zeros((2, len(rows)), np.bool_)
        for rule in self._keep:
            met = subjects.meet(rule)
            page_kept |= met & rule.is_about_pages
            client_kept |= met & rule.is_about_clients
        excluded = [
            (rule, subjects.meet(rule) & ~(page_kept & rule.is_about_pages) & ~(client_kept & rule.is_about_clients))
            for rule in self._exclude
        ]
        return Selection(page_kept, client_kept, excluded)
