"""Hashes the pages and the Referers of some lines, so that one can be matched with the other."""

import numpy as np

from flowgauge.arrays import Array, Bools, Hashes, Ints
from flowgauge.io.logs.fields import is_blank, is_empty
from flowgauge.io.logs.kernels.hashing import distinct_keys, factorize, fingerprints
from flowgauge.io.logs.kernels.requests import TargetSyntax, first_segments, read_targets
from flowgauge.io.logs.requests import Requests
from flowgauge.schemas.behaviour import ROOT

_INTERNAL_SAMPLE, _HOST_SAMPLE = 200, 500


def _short(hashes: Hashes, span: Array) -> Array:
    """32 bits, which are `ROOT` for an empty path, and never zero."""
    return np.where(is_empty(span), ROOT, np.maximum(hashes.astype(np.uint32), ROOT + 1))


class Referrers:
    """Each array has an item for each of the `rows`.

    Attributes:
        paths: (2, 2 rows) The spans of the pages' paths and then of the Referers', and `path_hashes` their hashes.
        page: As in `LINKS`, and so is `referrer`.
        target: As in `TRAITS`, and so is `source`.
        deep: Whether the Referer has a path. Browsers send other sites only their origin, so it is mostly the site's.
        crossing: Whether that path begins with another segment than the page's.
    """

    def __init__(self, requests: Requests, rows: Ints) -> None:
        span, path = requests.referrer.take(rows, 1), requests.parts.path.take(rows, 1)
        absent = is_blank(requests.data, span)
        parts = read_targets(requests.data, span * ~absent, TargetSyntax(parameters=True))
        both = np.concatenate([path, parts.path], axis=1)
        hashes = requests.hash(both)
        self.paths, self.path_hashes = both, hashes
        self.page, self.referrer = np.split(_short(hashes, both), 2)
        self.referrer[absent], self.deep = 0, ~is_empty(parts.path)
        folders = first_segments(requests.data, both, with_slash=False)
        self.crossing = self.deep & np.not_equal(
            *np.split(distinct_keys(requests.data, folders[0], folders[1], requests.salt), 2)
        )
        self.query = requests.queries(rows)
        self.target, with_query = self.page.copy(), np.flatnonzero(~is_empty(self.query))
        self.target[with_query] = requests.hash(self.query.take(with_query, 1), hashes[with_query]).astype(np.uint32)
        source = fingerprints(requests.data, parts.host[0], parts.host[1], 0).astype(np.uint16)
        self.source = np.where(absent, 0, np.maximum(source, 1))

    def internal_sample(self, among: Bools) -> Ints:
        """The first few of these lines whose Referer is another page of this site.

        The site's host is taken to be the one with the most distinct Referers whose paths are requested too.
        """
        referred = among & self.deep & (self.page != self.referrer)
        head = np.flatnonzero(referred)[:_HOST_SAMPLE]
        if not len(matched := head[np.isin(self.referrer[head], self.page[among][: 2 * _HOST_SAMPLE])]):
            return matched
        pairs = self.referrer[matched].astype(np.uint64) << np.uint64(16) | self.source[matched]
        sources, paths = np.unique(self.source[matched[factorize(pairs)[1]]], return_counts=True)
        return np.flatnonzero(referred & (self.source == sources[paths.argmax()]))[:_INTERNAL_SAMPLE]
