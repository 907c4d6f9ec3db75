"""Records why each line is left out, and tallies the causes with their paths."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from flowgauge.arrays import Array, Ints
from flowgauge.io.logs.escapes import unescape
from flowgauge.io.logs.fields import Escapes
from flowgauge.io.logs.kernels.hashing import combine, distinct_keys, factorize
from flowgauge.io.logs.kernels.requests import NO_RESPONSE, first_segments
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.values import values_of
from flowgauge.schemas import batches
from flowgauge.schemas.batches import PAGE_VIEW, REASONS
from flowgauge.schemas.tallies import CAUSE, PATH, folder_label, tally_name
from flowgauge.sections import decoded

STATIC_FILES = "static files"
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "PROPFIND")


@lru_cache(maxsize=1 << 14)
def _label(head: bytes, escapes: Escapes) -> str:
    return folder_label(decoded(unescape(head, escapes)))


class Reasons:
    """Starts with the lines that have another method, event or status. A line keeps the first reason that it gets.

    Attributes:
        reason: (N,) An index into `REASONS`. A line that cannot be parsed is malformed.
    """

    def __init__(self, requests: Requests) -> None:
        self._requests, self._causes = requests, [""]
        self.reason = np.where(requests.error, batches.MALFORMED, PAGE_VIEW).astype(np.int8)
        self._cause = np.zeros(len(self.reason), np.int32)

        rows, (codes, methods) = np.flatnonzero(~requests.page_method), requests.methods
        names = [method.decode("latin-1").upper() for method in methods]
        self.leave_out_by(rows, batches.METHOD, codes[rows], [name if name in _METHODS else "others" for name in names])
        self.leave_out(np.flatnonzero(~requests.page_event), batches.METHOD, "other events")
        rows = np.flatnonzero(~requests.page_status)
        statuses, codes = np.unique(requests.status[rows], return_inverse=True)
        names = ["no response" if status == NO_RESPONSE else str(status) for status in statuses.tolist()]
        self.leave_out_by(rows, batches.STATUS, codes, names)

    @property
    def views(self) -> Ints:
        """The lines that are page views so far."""
        return np.flatnonzero(self.reason == PAGE_VIEW)

    def leave_out(self, rows: Ints, reason: int, cause: str) -> None:
        self.leave_out_by(rows, reason, np.zeros(len(rows), np.int32), [cause])

    def leave_out_by(self, rows: Ints, reason: int, codes: Array, causes: Sequence[str]) -> None:
        """Each row's code is an index into `causes`."""
        if len(rows):
            new = self.reason[rows] == PAGE_VIEW
            self.reason[rows[new]], self._cause[rows[new]] = reason, len(self._causes) + codes[new]
            self._causes += causes

    def tallies(self) -> Counter[str]:
        """The lines of each cause, and of each cause and first segment."""
        requests, rows = self._requests, np.flatnonzero(self._cause)
        folder = first_segments(requests.data, requests.parts.prefix.take(rows, 1), with_slash=True)
        keys = distinct_keys(requests.data, folder[0], folder[1], requests.salt)
        codes, firsts = factorize(combine(keys, self._cause[rows]))
        groups = self.reason[rows[firsts]].tolist(), self._cause[rows[firsts]].tolist(), np.bincount(codes).tolist()
        tallies: Counter[str] = Counter()
        for head, reason, cause, lines in zip(values_of(requests.data, folder[:, firsts]), *groups, strict=True):
            name = REASONS[reason], self._causes[cause]
            tallies[tally_name(CAUSE, *name)] += lines
            tallies[tally_name(PATH, *name, _label(head, requests.fields.format.escapes))] += lines
        return tallies
