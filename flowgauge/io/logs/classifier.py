"""Classifies parsed lines of any format, and gives each page view its visitor and section.

Kernels find the parts of the fields. These are dictionary-encoded, so that each rule runs in Python once for each
distinct value, not for each line.
"""

from collections import Counter, defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Array, Bools, Hashes, Ints
from flowgauge.io.logs.escapes import unescape
from flowgauge.io.logs.fields import EVENT, STATUS, VISITOR, Escapes, Fields, is_empty
from flowgauge.io.logs.kernels.hashing import distinct_keys, factorize
from flowgauge.io.logs.kernels.requests import TargetSyntax, read_targets
from flowgauge.io.logs.reasons import Reasons
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.rules.counting import Counting2, apply_counting_1
from flowgauge.io.logs.rules.paths import PathCache
from flowgauge.io.logs.rules.user import UserRules
from flowgauge.io.logs.traits import Signals, links_and_traits, signals_of
from flowgauge.io.logs.values import values_of
from flowgauge.schemas.tallies import HOST, PAGES, tally_name
from flowgauge.sections import OTHER, host_name
from flowgauge.settings import Settings
from flowgauge.site_layout import section_among

# A proxy is suspected if, in a sample of a block's page views, a few addresses make nearly all.
_MIN_PROXY_SAMPLE, _MAX_PROXY_SAMPLE, _PROXY_ADDRESSES, _PROXY_SHARE = 100, 2000, 5, 0.9


class Classification(NamedTuple):
    """The outcome for `N` lines, of which `V` are page views.

    Attributes:
        reason: (N,) An index into `REASONS`. It holds only where `error`, the `ParseError`, is zero.
        time: (N,) Epoch milliseconds.
        views: (V,) The indices of the page views.
        visitor: (V,)
        section: (V,) An index into `names`.
        tallies: The counters that `diagnostics` and `left_out` read.
        behaviour: Under counting 2, the views' stored links and traits, and the signals.
    """

    reason: Array
    error: Array
    time: Ints
    views: Ints
    visitor: Hashes
    section: Array
    names: list[str]
    tallies: Counter[str]
    behaviour: tuple[Array, Array, Signals] | None


def _target_syntax(settings: Settings) -> TargetSyntax:
    """A prefix ends at a segment that is no name, unless that would cut short one of the chosen sections."""
    naming = settings.naming
    syntax = TargetSyntax(naming.segments_needed, naming.is_automatic, settings.counting > 1)
    if naming.is_automatic and (deep := [name.encode() for name in settings.sections or () if name.count("/") > 1]):
        ends = np.cumsum([len(name) for name in deep], dtype=np.int32)
        data, span = np.frombuffer(b"".join(deep), np.uint8), np.stack([np.roll(ends, 1) % ends[-1], ends])
        return syntax._replace(names_only=bool((read_targets(data, span, syntax).prefix[1] == ends).all()))
    return syntax


class Classifier:
    """Applies the page-view rules, in the order method, status, asset, bot. `salt` keys the visitors' hash."""

    def __init__(self, settings: Settings, salt: int, name_products: bool) -> None:
        self._settings, self._salt, self._name_products = settings, salt, name_products
        self._naming, self._syntax, self._user_rules = settings.naming, _target_syntax(settings), UserRules(settings)
        self._path_caches: dict[Escapes, PathCache] = defaultdict(PathCache)
        self._followed = frozenset(settings.sections or ())
        self._section_of = lru_cache(maxsize=1 << 16)(self._find_section)

    def _find_section(self, prefix: bytes, host: bytes, escapes: Escapes) -> str:
        name = self._naming.of_page(unescape(prefix, escapes), host)
        if self._followed and self._naming.is_automatic:
            return section_among(name, self._followed)
        return OTHER if self._followed and name not in self._followed else name

    def classify(self, fields: Fields) -> Classification:
        settings = self._settings
        requests = Requests(fields, settings, self._syntax, self._salt)
        reasons, tallies, evidence = Reasons(requests), Counter[str](), None
        if settings.counting == 1:
            apply_counting_1(requests, reasons, settings)
        else:
            rules = Counting2(requests, reasons, settings, self._name_products)
            evidence, tallies = rules.apply(self._user_rules, self._path_caches[fields.format.escapes]), rules.tallies
        views = reasons.views
        address, has_id, host = requests.addresses(views), requests.has_id(views), requests.hosts(views)
        behaviour = None
        if evidence:
            behaviour = (
                *links_and_traits(requests, evidence, views, address),
                signals_of(requests, evidence, settings.window),
            )
        # A visitor is the hash of its id, or with none, of its address and agent.
        key = np.where(has_id, fields.span(VISITOR, views), address)
        visitor = requests.hash(key, np.where(has_id, np.uint64(1), requests.agent_hash[views]))
        tallies.update(reasons.tallies())
        tallies.update(self._identity_tallies(requests, address, requests.agent_hash[views], ~has_id))
        tallies.update(_missing_fields(requests, views[~has_id]))
        tallies.update(_host_tallies(requests, host))
        section, names = self._sections(requests, requests.parts.prefix.take(views, 1), host)
        columns = reasons.reason, requests.error, requests.time
        return Classification(*columns, views, visitor, section, names, tallies, behaviour)

    def _identity_tallies(self, requests: Requests, address: Array, agents: Hashes, no_id: Bools) -> dict[str, int]:
        """Count the page views whose visitors may not be told apart, for each cause."""
        tallies = {PAGES: len(agents), "no agent": int((agents == 0).sum())}
        if dict(self._settings.fields).get("visitor", "none") != "none":
            tallies["no id"] = int(no_id.sum())
        if len(sample := np.flatnonzero(no_id)[:_MAX_PROXY_SAMPLE]) >= _MIN_PROXY_SAMPLE:
            codes, _ = factorize(requests.hash(address.take(sample, 1)))
            from_busiest = np.sort(np.bincount(codes))[-_PROXY_ADDRESSES:].sum()
            tallies["few addresses"] = int(no_id.sum() * (from_busiest >= _PROXY_SHARE * len(sample)))
        return tallies

    def _sections(self, requests: Requests, prefix: Array, host: Array) -> tuple[Array, list[str]]:
        """Each page view's index into the names of the sections, and those names."""
        data, by_host = requests.data, self._naming.uses_host
        keys = distinct_keys(data, prefix[0], prefix[1], self._salt)
        codes, firsts = factorize(requests.hash(host, keys) if by_host else keys)
        hosts = values_of(data, host[:, firsts]) if by_host else [b""] * len(firsts)
        pairs = zip(values_of(data, prefix[:, firsts]), hosts, strict=True)
        sections = (self._section_of(*pair, requests.fields.format.escapes) for pair in pairs)
        index: dict[str, int] = {}
        return np.array([index.setdefault(name, len(index)) for name in sections], np.int32)[codes], list(index)


def _missing_fields(requests: Requests, views: Ints) -> dict[str, int]:
    """Count the page views that have no status, or no method. An event needs neither."""
    fields, (codes, methods) = requests.fields, requests.methods
    views = views[is_empty(fields.span(EVENT, views))] if fields.has(EVENT).any() else views
    no_method = codes[views] == methods.index(b"") if b"" in methods else ()
    return {"no status": int(is_empty(fields.span(STATUS, views)).sum()), "no method": int(np.sum(no_method))}


def _host_tallies(requests: Requests, host: Array) -> Counter[str]:
    """The page views of each host that is a domain name, taken without any www."""
    tallies: Counter[str] = Counter()
    if not is_empty(host).all():
        codes, values = requests.encode(host)
        for value, views in zip(values, np.bincount(codes).tolist(), strict=True):
            name = host_name(value).removeprefix("www.")[:100]
            if "." in name and name[-1].isalpha():
                tallies[tally_name(HOST, name)] += views
    return tallies
