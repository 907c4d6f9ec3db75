"""The output that the readers of all formats share: for each line, the byte span of the field in each role.

A span array has the shape (2, lines): the start offsets, then the end offsets. An absent field has an empty span.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Bytes, Ints
from flowgauge.settings import OPTIONAL_FIELDS

ROLES = (
    *("time", "date", "request", "method", "path", "url", "status", "client", "forwarded", "agent", "host"),
    *("visitor", "event", "line", "signature", "extra", "captures"),
    *OPTIONAL_FIELDS,
)
"""`line` to `captures` are not fields of a request: the payload of an envelope, a key that identifies a format,
whatever follows a combined line, and HAProxy's captured headers."""
TIME, DATE, REQUEST, METHOD, PATH, URL, STATUS, CLIENT, FORWARDED, AGENT, HOST = range(11)
VISITOR, EVENT, PAYLOAD, SIGNATURE, EXTRA, CAPTURES = range(11, 17)
REFERRER, QUERY, DESTINATION, PURPOSE, PREFETCH, CONTENT_TYPE = range(17, len(ROLES))
TARGETS = REQUEST, PATH, URL
"""The roles that can give a request's path."""

Escapes = Literal["none", "backslash", "plus", "percent", "hash", "quotes"]


@dataclass(frozen=True, kw_only=True)
class Format:
    """How to interpret the fields that a reader has found.

    Attributes:
        escapes: How special characters are escaped.
        utc: Its times name no zone, and are in UTC by definition.
        cdn: It is a CDN's, whose client is the visitor, so X-Forwarded-For is only the visitor's own claim.
        has_port: Its client always ends in a port, even an IPv6 address with no brackets.
        needs_status: A line with no status got no response. Otherwise it counts as a success.
        all_headers: It lists every header of a request, so one that is absent was not sent.
        headerless: Its columns are assumed. A line may match by chance, so a mismatch is only an unknown format.
        relative_paths: Its paths have no leading slash, so a blank one is the home page.
        page_event: Its own code for the event "pageview".
        time_format: As `--time-format` takes it.
    """

    name: str
    escapes: Escapes = "none"
    utc: bool = False
    cdn: bool = False
    has_port: bool = False
    needs_status: bool = False
    all_headers: bool = False
    headerless: bool = False
    relative_paths: bool = False
    page_event: str = ""
    time_format: str | None = None


class Fields(NamedTuple):
    """The fields of those of a reader's `N` lines that have one format.

    Attributes:
        spans: (roles, 2, N) Where each field starts and ends in `data`.
        present: (N,) A bit for each role that the line has, even if the field is empty.
        selected: The indices of the lines of this format.
        outer_time: (N,) For lines inside envelopes: the envelope's epoch milliseconds, or `NO_TIME`.
    """

    format: Format
    data: Bytes
    spans: Array
    present: Array
    selected: Ints
    outer_time: Ints | None = None

    def span(self, role: int, rows: Ints | None = None) -> Array:
        """(2, lines) For the selected lines, or for those `rows` of them."""
        if len(self.selected) < self.spans.shape[2]:
            rows = self.selected if rows is None else self.selected[rows]
        return np.asarray(self.spans[role] if rows is None else self.spans[role].take(rows, 1))

    def has(self, role: int) -> Array:
        present = self.present if len(self.selected) == len(self.present) else self.present[self.selected]
        return present & (1 << role) > 0

    def logs_header(self, role: int) -> Bools:
        """Whether each line would show this header, if the request had it."""
        return np.asarray(self.has(role) | self.format.all_headers)


class SplitResult(NamedTuple):
    """A reader's `Fields` for each format, and each line's `ParseError`. A line with an error is selected by none."""

    fields: list[Fields]
    error: Array


def empty_spans(lines: int) -> Array:
    return np.zeros((len(ROLES), 2, lines), np.int32)


def is_empty(span: Array) -> Bools:
    return np.asarray(span[0] == span[1])


def is_blank(data: Bytes, span: Array) -> Bools:
    """Whether each field is empty or a dash."""
    dashed = data.take(span[0], mode="clip") == ord("-")  # An empty field may start where the data ends.
    return np.asarray(is_empty(span) | ((span[1] - span[0] == 1) & dashed))


def unquoted(data: Bytes, span: Array) -> Array:
    """The fields without the quotes around them, which a shipper's parser may have left."""
    if not (quoted := data.take(span[0], mode="clip") == ord('"')).any():
        return span
    quoted &= (span[1] - span[0] > 1) & (data.take(span[1] - 1, mode="clip") == ord('"'))
    return np.stack([span[0] + quoted, span[1] - quoted])


def coalesce(span: Array, otherwise: Array) -> Array:
    return np.where(is_empty(span), otherwise, span)
