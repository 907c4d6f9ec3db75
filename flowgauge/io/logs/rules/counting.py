"""The rules that tell assets and bots from page views, one line at a time, in their two versions."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

import numpy as np

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.io.logs.bots import is_bot
from flowgauge.io.logs.fields import AGENT, EVENT, PREFETCH, is_empty
from flowgauge.io.logs.reasons import STATIC_FILES, Reasons
from flowgauge.io.logs.referrers import Referrers
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.rules import agents, headers, paths
from flowgauge.io.logs.rules.patterns import query_text
from flowgauge.io.logs.rules.user import UserRules
from flowgauge.schemas import behaviour
from flowgauge.schemas.batches import ASSET, BOT, PAGE_VIEW, REASONS
from flowgauge.schemas.tallies import API_CALLS, PRODUCT, ROUTES, tally_name
from flowgauge.settings import Settings

_FAILURES = np.isin(np.arange(1001), (400, 403, 404, 405, 410))
_API_CLIENTS = (agents.HTTP_LIBRARIES, agents.OTHER_PROGRAMS)
_BROWSER, _ABSENT, _UNKNOWN = range(3)
_UNDECIDED = {agents.BROWSER: _BROWSER, agents.ABSENT: _ABSENT, agents.UNKNOWN: _UNKNOWN}
_NO_CONTENT, _PARTIAL_CONTENT = 204, 206
_is_listed_bot = lru_cache(maxsize=1 << 16)(is_bot)


@lru_cache(maxsize=1 << 16)
def _identify(agent: bytes) -> agents.Agent:
    return agents.identify((agent if b" " in agent else unquote_to_bytes(agent)).decode(errors="replace"))


class Evidence(NamedTuple):
    """What the bot filter needs to know about the `R` lines that are not for static files.

    Attributes:
        rows: (R,) Their indices.
        flags: (R,) As in `TRAITS`.
        signals: For each kind of `SIGNAL`, the indices of the lines that give one.
    """

    rows: Ints
    referrers: Referrers
    flags: Array
    signals: dict[int, Ints]


def apply_counting_1(requests: Requests, reasons: Reasons, settings: Settings) -> None:
    """Assets by extension, and bots by a listed agent."""
    reasons.leave_out(np.flatnonzero(requests.static), ASSET, STATIC_FILES)
    listed = requests.agents(rows := reasons.views).test(_is_listed_bot)
    reasons.leave_out(rows[listed & (not settings.keep_bots)], BOT, "listed agents")


class Counting2:
    """Applies the rules to one block. `name_products` tallies the programs' names, which no result may hold."""

    def __init__(self, requests: Requests, reasons: Reasons, settings: Settings, name_products: bool) -> None:
        self._requests, self._reasons, self._settings, self._name_products = requests, reasons, settings, name_products
        self._rules, self.tallies = paths.path_rules(), Counter[str]()

    def apply(self, user_rules: UserRules, cache: paths.PathCache) -> Evidence:
        """The order is: static files, the user's exclusions, background requests, agents, and machines' paths."""
        requests, reasons = self._requests, self._reasons
        verdict = headers.header_verdicts(requests)
        static = np.flatnonzero(requests.static & (verdict != headers.DOCUMENT) & (reasons.reason == PAGE_VIEW))
        reasons.leave_out(static, ASSET, STATIC_FILES)
        failed = _FAILURES[requests.status] & ~requests.static & (requests.error == 0)
        rows = np.flatnonzero((reasons.reason == PAGE_VIEW) | failed)
        succeeded, referrers = reasons.reason[rows] == PAGE_VIEW, Referrers(requests, rows)
        rule, referrer_rule = self._match(rows, referrers, cache)
        page_kept, client_kept, excluded = user_rules.select(requests, rows)
        for user_rule, lines in excluded:
            reasons.leave_out(
                rows[lines], BOT if user_rule.is_about_clients else ASSET, f"--exclude {user_rule.redacted}"
            )

        kind = self._rules.kind[rule]
        self._leave_out_background(rows, rule, verdict[rows], page_kept)
        client_kept |= self._settings.keep_bots
        is_machine, agent = self._leave_out_programs(rows, client_kept)
        probing = (kind == paths.MACHINE) & ~page_kept & ~client_kept
        reasons.leave_out_by(rows[probing], BOT, rule[probing], self._rules.names)

        is_view, is_login = reasons.reason[rows] == PAGE_VIEW, (kind == paths.LOGIN) & ~page_kept
        has_id = requests.has_id(rows)
        flags = behaviour.KEPT * (client_kept | self._settings.api) + behaviour.LOGIN_PAGE * is_login
        flags += behaviour.NO_AGENT * ((agent == _ABSENT) & ~has_id & requests.fields.logs_header(AGENT)[rows])
        flags += behaviour.UNKNOWN_AGENT * (agent == _UNKNOWN) + behaviour.CROSSING * referrers.crossing
        flags[referrers.internal_sample(is_view & ~has_id)] += behaviour.INTERNAL
        from_login = self._rules.kind[referrer_rule] == paths.LOGIN
        signals = {
            behaviour.ASSET: static,
            behaviour.FAILURE: rows[~is_machine & (probing | (failed[rows] & (kind <= paths.LOGIN)))],
            behaviour.LOGIN: rows[is_view & is_login],
            behaviour.AFTER_LOGIN: rows[succeeded & from_login & ~is_login & ~is_machine],
            behaviour.HAS_AGENT: rows[agent != _ABSENT],
            behaviour.HAS_BROWSER: rows[agent == _BROWSER],
            behaviour.HAS_REFERRER: rows[referrers.deep & is_view],
        }
        return Evidence(rows, referrers, flags, signals)

    def _match(self, rows: Ints, referrers: Referrers, cache: paths.PathCache) -> tuple[Ints, Ints]:
        """The first built-in rule that each line's path or query matches, and the same for its Referer's path.

        An event that calls itself a page view matches none.
        """
        requests, rules = self._requests, self._rules
        rule, referrer_rule = np.split(cache.lookup(requests, referrers.paths, referrers.path_hashes), 2)
        if len(with_query := np.flatnonzero(~is_empty(referrers.query))):
            codes, queries = requests.encode(referrers.query.take(with_query, 1))
            by_query = rules.by_query(query_text(queries, requests.fields.format.escapes))
            rule[with_query] = np.minimum(rule[with_query], by_query[codes])
        rule[~is_empty(requests.fields.span(EVENT, rows))] = len(rules.names) - 1
        return rule, referrer_rule

    def _leave_out_background(self, rows: Ints, rule: Ints, verdict: Array, kept: Bools) -> None:
        """The headers decide where they tell, and else the built-in rules, and else a status of 204 or 206."""
        requests, reasons, rules, is_api = self._requests, self._reasons, self._rules, self._settings.api
        kind, is_open = rules.kind[rule], (reasons.reason[rows] == PAGE_VIEW) & ~kept
        reasons.leave_out(rows[is_open & (verdict == headers.PREFETCHED)], ASSET, headers.CAUSES[headers.PREFETCHED])
        is_open &= verdict != headers.PREFETCHED
        navigation = rules.marks_prefetches[rule] & requests.fields.logs_header(PREFETCH)[rows]
        is_open &= ~navigation & (verdict != headers.DOCUMENT)

        listed = (kind == paths.BACKGROUND) | (kind == paths.ROUTE) | ((kind == paths.API) & (not is_api))
        listed &= is_open & ((verdict != headers.HTML) | rules.html[rule])
        reasons.leave_out_by(rows[listed], ASSET, rule[listed], rules.names)
        if not is_api:
            fetched = is_open & ~listed & (verdict >= headers.NOT_HTML)
            reasons.leave_out_by(rows[fetched], ASSET, verdict[fetched], headers.CAUSES)
            bodiless = (requests.status[rows] == _NO_CONTENT) | (requests.status[rows] == _PARTIAL_CONTENT)
            reasons.leave_out(rows[is_open & bodiless], ASSET, "empty or partial responses")
            self.tallies[API_CALLS] += int(((listed & (kind == paths.API)) | fetched).sum())
        self.tallies[ROUTES] += int((listed & (kind == paths.ROUTE)).sum())

    def _leave_out_programs(self, rows: Ints, kept: Bools) -> tuple[Bools, Array]:
        """Returns whether each line's agent is a machine's, and its value in `_UNDECIDED`, or else -1."""
        codes, texts = self._requests.agents(rows)
        found = [_identify(text) for text in texts]
        people = (*_UNDECIDED, *_API_CLIENTS * self._settings.api)
        is_machine = np.array([agent.kind not in people for agent in found], np.bool_)[codes] & ~kept
        new = is_machine & (self._reasons.reason[rows] == PAGE_VIEW)
        self._reasons.leave_out_by(rows[new], BOT, codes[new], [agent.kind for agent in found])
        if self._name_products:
            for agent, lines in zip(found, np.bincount(codes[new]).tolist(), strict=False):
                self.tallies[tally_name(PRODUCT, REASONS[BOT], *agent)] += lines
        return is_machine, np.array([_UNDECIDED.get(agent.kind, -1) for agent in found], np.int8)[codes]
