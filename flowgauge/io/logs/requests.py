"""The parts of the requests in a block's lines, whatever their format, as the counting rules need them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from flowgauge.arrays import Array, Bools, Hashes, Ints
from flowgauge.io.logs import fields as roles
from flowgauge.io.logs.escapes import read_agent
from flowgauge.io.logs.event_times import read_times
from flowgauge.io.logs.fields import Fields, coalesce, is_blank, is_empty, unquoted
from flowgauge.io.logs.kernels.addresses import read_captures, read_clients
from flowgauge.io.logs.kernels.hashing import fingerprints
from flowgauge.io.logs.kernels.requests import NO_RESPONSE, TargetSyntax, read_requests, read_statuses, read_targets
from flowgauge.io.logs.parse_errors import ParseError
from flowgauge.io.logs.values import Encoded, encode
from flowgauge.sections import decoded
from flowgauge.settings import Settings
from flowgauge.times import find_zone

_lower = lru_cache(maxsize=1 << 10)(decoded)


class Requests:
    """`N` lines of one format. A span is (2, N), and any other array (N,). `salt` keys the hashes.

    Attributes:
        time: Epoch milliseconds.
        error: Each `ParseError`. Nothing else holds where it is not zero.
        methods: The request methods.
        page_method: Whether the method is that of a page view, and `page_event` the same for the event's name.
        status: `NO_RESPONSE` where there is none.
        page_status: Whether that is a page view's.
        parts: The `TargetParts`.
        static: Whether the path has one of the `assets` extensions.
        agent_hash: Zero for no agent, and until `agents` has read the line's.
    """

    def __init__(self, fields: Fields, settings: Settings, syntax: TargetSyntax, salt: int) -> None:
        self.fields, self.data, self.salt, self._settings = fields, fields.data, salt, settings
        target = self._read_methods()
        self._read_statuses()
        self.time, time_error = read_times(fields, find_zone(settings.timezone), settings.time_format)
        self.error = np.where(time_error > 0, time_error, self._errors(target))
        self.parts = read_targets(self.data, target, syntax)
        self.static = self.test(self.parts.extension, lambda text: _lower(text) in settings.assets)
        headers = [fields.span(role) for role in (roles.AGENT, roles.FORWARDED, roles.HOST, roles.REFERRER)]
        if fields.present[0] & 1 << roles.CAPTURES:
            read_captures(self.data, fields.span(roles.CAPTURES), *headers)
        self.agent, self._forwarded, self._host, self.referrer = headers
        if fields.format.escapes == "none":
            self.agent, self.referrer = unquoted(self.data, self.agent), unquoted(self.data, self.referrer)
        self.agent_hash = np.zeros(len(self.time), np.uint64)

    def encode(self, span: Array, keys: Hashes | None = None) -> Encoded:
        return encode(self.data, span, self.salt, keys)

    def test(self, span: Array, rule: Callable[[bytes], bool]) -> Bools:
        return self.encode(span).test(rule)

    def hash(self, span: Array, chain: Hashes | None = None) -> Hashes:
        return fingerprints(self.data, span[0], span[1], self.salt, chain)

    def _read_methods(self) -> Array:
        """Returns the targets."""
        fields, settings = self.fields, self._settings
        method, target = fields.span(roles.METHOD).copy(), coalesce(fields.span(roles.PATH), fields.span(roles.URL))
        read_requests(self.data, fields.span(roles.REQUEST), method, target)
        if fields.format.relative_paths:
            target = target * ~is_blank(self.data, target)
        self.methods = self.encode(method)
        self.page_method = self.methods.test(lambda text: text.decode("latin-1").upper() in settings.methods)
        # An event has no method. A request that the server could not read has none, and no target either.
        is_request = fields.has(roles.METHOD) | fields.has(roles.REQUEST)
        self.page_method |= is_empty(method) & ~(is_empty(target) & is_request)
        self.page_event = np.ones(len(self.page_method), np.bool_)
        if not is_empty(event := fields.span(roles.EVENT)).all():
            names = {*settings.page_events, fields.format.page_event * ("pageview" in settings.page_events)}
            self.page_event = self.test(event, lambda text: not text or decoded(text) in names)
        return target

    def _read_statuses(self) -> None:
        wanted = np.zeros(1001, np.bool_)
        wanted[list(self._settings.statuses)] = True
        self.status = read_statuses(self.data, span := self.fields.span(roles.STATUS))
        self.page_status = wanted[self.status]
        if (absent := is_empty(span)).any():
            self.status[absent], self.page_status[absent] = NO_RESPONSE, not self.fields.format.needs_status

    def _errors(self, target: Array) -> Array:
        fields, error = self.fields, np.zeros(len(self.status), np.int8)
        if (anonymous := is_empty(fields.span(roles.CLIENT))).any():
            anonymous &= is_empty(fields.span(roles.FORWARDED)) & is_empty(fields.span(roles.VISITOR))
            error[anonymous] = ParseError.NO_CLIENT
        no_target = ~fields.has(roles.PATH) if fields.format.relative_paths else is_empty(target)
        error[self.page_method & self.page_event & no_target] = ParseError.NO_TARGET
        error[self.status < 0] = ParseError.BAD_STATUS
        return error

    def agents(self, rows: Ints) -> Encoded:
        """Those of some lines, unescaped. It fills in their `agent_hash`."""
        codes, values = self.encode(self.agent.take(rows, 1))
        agents = [read_agent(value, self.fields.format.escapes) for value in values]
        self.agent_hash[rows] = np.array([key for _, key in agents], np.uint64)[codes]
        return Encoded(codes, [text for text, _ in agents])

    def addresses(self, rows: Ints) -> Array:
        """The spans of some lines' own addresses, from behind any proxies."""
        fields = self.fields
        use_forwarded = not (fields.format.cdn or self._settings.ignore_forwarded)
        spans = fields.span(roles.CLIENT, rows), self._forwarded.take(rows, 1), fields.span(roles.EXTRA, rows)
        return read_clients(self.data, *spans, fields.format.has_port, use_forwarded)

    def has_id(self, rows: Ints) -> Bools:
        return ~is_blank(self.data, self.fields.span(roles.VISITOR, rows))

    def hosts(self, rows: Ints) -> Array:
        """The spans of some lines' hosts: that of the target, or else of the host field, or else of the URL."""
        host = coalesce(self.parts.host.take(rows, 1), self._host.take(rows, 1))
        if is_empty(url := self.fields.span(roles.URL, rows)).all():
            return host
        return coalesce(host, read_targets(self.data, url, TargetSyntax()).host)

    def queries(self, rows: Ints) -> Array:
        """The spans of some lines' queries: in the target, or else in a field of their own, or else in the URL."""
        own = self.fields.span(roles.QUERY, rows)
        query = coalesce(self.parts.query.take(rows, 1), own * ~is_blank(self.data, own))
        if is_empty(url := self.fields.span(roles.URL, rows)).all():
            return query
        return coalesce(query, read_targets(self.data, url, TargetSyntax()).query)
