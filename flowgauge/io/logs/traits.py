"""Packs the rules' evidence as the bot filter takes it: traits of the page views, and signals from other lines."""

from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Hashes, Ints
from flowgauge.io.logs.fields import VISITOR, coalesce
from flowgauge.io.logs.kernels.hashing import combine, factorize
from flowgauge.io.logs.kernels.timestamps import NO_TIME
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.rules.counting import Evidence
from flowgauge.schemas import behaviour
from flowgauge.schemas.behaviour import LINKS, SIGNAL, TRAITS, as_records, new_rows

_BY_SLOT = (behaviour.ASSET, behaviour.HAS_AGENT, behaviour.HAS_BROWSER, behaviour.HAS_REFERRER)


class Signals(NamedTuple):
    """Stored rows of `SIGNAL`, and the line that each comes from."""

    line: Ints
    rows: Hashes

    def distinct(self, wanted: Bools) -> Hashes:
        """Those of the wanted lines, each once."""
        return distinct_signals(self.rows.compress(wanted[self.line], 0))


def distinct_signals(rows: Hashes) -> Hashes:
    return np.asarray(rows.take(factorize(combine(*rows.T))[1], 0))


def _clients(requests: Requests, rows: Ints, addresses: Array) -> Hashes:
    return requests.hash(coalesce(addresses, requests.fields.span(VISITOR, rows)))


def links_and_traits(requests: Requests, evidence: Evidence, views: Ints, addresses: Array) -> tuple[Array, Array]:
    """The stored rows of `LINKS` and of `TRAITS` for these lines."""
    at, referrers = np.searchsorted(evidence.rows, views), evidence.referrers
    link_rows, trait_rows = new_rows(len(views), LINKS), new_rows(len(views), TRAITS)
    links, traits = as_records(link_rows, LINKS), as_records(trait_rows, TRAITS)
    links["page"], links["referrer"] = referrers.page[at], referrers.referrer[at]
    traits["client"], traits["flags"] = _clients(requests, views, addresses), evidence.flags[at]
    traits["target"], traits["source"] = referrers.target[at], referrers.source[at]
    return link_rows, trait_rows


def _first_of_each_time(requests: Requests, rows: Ints) -> Ints:
    """Without the rows that repeat the time of the one before. If that one is late, so are they."""
    return rows.compress(np.diff(requests.time[rows], prepend=NO_TIME) != 0)


def signals_of(requests: Requests, evidence: Evidence, window: int) -> Signals:
    by_kind = {
        kind: _first_of_each_time(requests, rows) if kind >= behaviour.HAS_AGENT else rows
        for kind, rows in evidence.signals.items()
    }
    lines = np.concatenate(list(by_kind.values()))
    stored, start, slot = new_rows(len(lines), SIGNAL), 0, behaviour.slot_length(window)
    for kind, rows in by_kind.items():
        signals, start = as_records(stored, SIGNAL)[start : start + len(rows)], start + len(rows)
        signals["kind"], signals["time"] = (
            kind,
            requests.time[rows] // slot * slot if kind in _BY_SLOT else requests.time[rows],
        )
        if len(rows) and kind < behaviour.HAS_AGENT:
            signals["client"] = _clients(requests, rows, requests.addresses(rows))
        if kind == behaviour.FAILURE:
            signals["target"] = evidence.referrers.target[np.searchsorted(evidence.rows, rows)]
    return Signals(lines, stored)
