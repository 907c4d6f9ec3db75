"""Gives each role the column that suits it best. Values say which columns could have a role, and names rank them."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.io.logs.inference import columns as looks
from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.kernels.timestamps import NO_TIME

Roles = dict[str, Column]

_ELSEWHERE = "upstream backend target server local destination dest dst origin balancer lb node pod instance service"
SAME_TIME = 60_000
_VIEW = r"(?:view|load|visit)(?:ed)?"
_PAGE_VIEW = re.compile(rf"(?:\[.*\] )?\W*(?:[\w.]+[ ._])?(?:page[ ._-]?{_VIEW}|{_VIEW}[ ._-](?:a )?page)")


class AmbiguityError(Exception):
    """Two columns suit a role equally, and differ."""


class Hints(NamedTuple):
    """Words in a name. Each of `likely` scores 2, the first of them 3; each of `unlikely` scores -4."""

    likely: str
    unlikely: str = ""


_HINTS = {
    "time": Hints(
        "start started request req time timestamp ts date datetime event at when occurred",
        "ingest ingested ingestion observed received receive created updated processed insert collected expires end "
        "ended first previous prev session boot modified service",
    ),
    "target": Hints(
        "path uri url request req page href location original args full link line",
        "referer referrer ref refer from prev previous upstream backend file filename log source route template "
        "pattern redirect rewritten script root response resp headers header initial first entry image",
    ),
    "status": Hints(
        "status code response resp sc http result edge downstream final",
        f"{_ELSEWHERE} cache size bytes length len port time duration ms took latency count id",
    ),
    "method": Hints("method verb request req http", "upstream backend"),
    "client": Hints("client cli remote ip addr address source src peer visitor user caller c", f"{_ELSEWHERE} s"),
    "forwarded": Hints("connecting forwarded xff fwd real true original"),
    "agent": Hints("agent useragent ua user original browser", "name version type family server"),
    "referrer": Hints("referer referrer ref refer referring", "initial first domain host"),
    "host": Hints("authority host vhost domain hostname request req", f"{_ELSEWHERE} referer referrer referring agent"),
    "visitor": Hints(
        "visitor anonymous distinct pseudo cookie device uid vid cid user client session member ip remote", "name agent"
    ),
    "event": Hints("event action type name"),
    "query": Hints("query querystring qs args search", "referer referrer upstream"),
}
_HEADERS = {"destination": "fetch dest", "purpose": "sec purpose", "prefetch": "router prefetch"}


_WORDS = {word for hints in _HINTS.values() for words in hints for word in words.split()}


@lru_cache(maxsize=1 << 12)
def _parts(word: str) -> tuple[str, ...]:
    """A word as the known ones that it is run together from, or else as it is.

    >>> _parts("httpstatuscode"), _parts("restart")
    (('http', 'status', 'code'), ('restart',))
    """
    for at in range(min(len(word) - 2, 12), 1, -1) if word not in _WORDS and len(word) < 30 else ():
        if word[:at] in _WORDS and _WORDS.issuperset(rest := _parts(word[at:])):
            return word[:at], *rest
    return (word,)


def _words(column: Column) -> set[str]:
    """A last letter by itself is only a type's mark, as in `clientIP_s`."""
    words = column.words[: -1 if len(column.words) > 1 and len(column.words[-1]) == 1 else None]
    return {part for word in words for part in _parts(word)}


def score(column: Column, role: str) -> int:
    likely, unlikely = (each.split() for each in _HINTS[role])
    words = _words(column)
    return 2 * len(words & set(likely)) + (likely[0] in words) - 4 * len(words & set(unlikely))


def _is_named(column: Column, words: str) -> bool:
    return bool(_words(column) & set(words.split()))


def _agree(one: Column, other: Column, part: Callable[[str], object]) -> bool:
    pairs = [(a, b) for a, b in zip(one.values, other.values, strict=True) if a and b]
    return sum(part(a) == part(b) for a, b in pairs) >= 0.95 * len(pairs)


def are_near(times: Ints, others: Ints) -> bool:
    """Whether two columns of times agree to a minute, in most lines."""
    known = (times != NO_TIME) & (others != NO_TIME)
    return not known.any() or bool(np.median(np.abs(times[known] - others[known])) <= SAME_TIME)


def _times_agree(one: Column, other: Column) -> bool:
    assert one.times is not None and other.times is not None
    return are_near(one.times, other.times)


def _path_of(value: str) -> str:
    """Of a request line, a URL or a path."""
    target = value.split()[1] if looks.is_request(value) else value
    return (
        (target.partition("://")[2].partition("/")[2] if looks.is_url(target) else target).partition("?")[0].strip("/")
    )


def _best(role: str, candidates: Sequence[Column], same: Callable[[Column, Column], bool]) -> Column | None:
    """Of those that are filled most often and that vary, the best named. Another as good that differs is its `rival`.

    A path with twice as many values as another is better, since the other may be its route.
    """
    ranked = sorted(candidates, key=lambda c: (c.coverage < 0.5, -score(c, role), -round(c.coverage, 1), -c.distinct))
    if not (ranked := [c for c in ranked if c.distinct > 1 and c.coverage >= 0.5 and score(c, role) >= 0] or ranked):
        return None
    best = ranked[0]
    for other in ranked[1:]:
        is_level = score(other, role) == score(best, role) and abs(other.coverage - best.coverage) < 0.05
        if is_level and not (role == "target" and best.distinct >= 2 * other.distinct) and not same(best, other):
            best.rival = best.rival or other
    return best


def ambiguity(role: str, column: Column) -> AmbiguityError:
    assert column.rival
    if column.name and column.rival.name:
        names = " or ".join(map(repr, sorted([column.name, column.rival.name])))
        return AmbiguityError(f"the {role} could be {names}; say which with --field {role}=NAME")
    one, other = next((a, b) for a, b in zip(column.values, column.rival.values, strict=True) if a != b)
    return AmbiguityError(f"the {role} could be {one[:40]!r} or {other[:40]!r}; say which with --log-format")


def targets(columns: Iterable[Column]) -> list[Column]:
    """Those that could be the request, its URL or its path."""

    def is_relative(column: Column) -> bool:
        return (
            _is_named(column, "path uri")
            and column.is_mostly(lambda text: " " not in text)
            and column.share(lambda text: "/" in text) > 0.2
        )

    found = [c for c in columns if c.is_mostly(looks.is_request) or c.is_mostly(looks.is_target) or is_relative(c)]
    found = [column for column in found if column.distinct > 1 or not column.name or score(column, "target") > 0]
    return [
        column
        for column in found
        if not column.is_log_file and score(column, "target") >= -1 and score(column, "referrer") <= 0
    ]


def _target(columns: Sequence[Column]) -> Roles:
    """With no names, a request line outranks a path, and that a URL. Of those that agree, one with the query wins."""
    found = targets(columns)
    for test in looks.is_request, lambda text: text.startswith("/"):
        if not any(column.name for column in found):
            found = [column for column in found if column.is_mostly(test)] or found
    if not (best := _best("target", found, lambda a, b: _agree(a, b, _path_of))):
        return {}
    alike = [column for column in found if column.coverage >= best.coverage and _agree(best, column, _path_of)]
    best = max(alike, key=lambda c: (c.is_mostly(looks.is_request), any("?" in text for text in c.filled), c is best))
    return {"request" if best.is_mostly(looks.is_request) else "path": best}


def _time(columns: Sequence[Column]) -> Roles:
    """One that never changes is not the request's, if another does. A server's own form is first, and a number last."""
    found = [column for column in columns if column.times is not None]
    found = [column for column in found if column.distinct > 1] or found
    found = [column for column in found if column.is_servers_time][:1] or found
    found = [
        column for column in found if score(column, "time") or not column.filled[0].replace(".", "").isdigit()
    ] or found
    if best := _best("time", found, _times_agree):
        return {"time": best}
    dates, times = [c for c in columns if c.is_date], [c for c in columns if c.is_time_of_day]
    return {"date": dates[0], "time": times[0]} if dates and times else {}


def _status(columns: Sequence[Column], target: Column | None) -> Roles:
    """With no names, the first after the request is the status, as in nearly every format."""
    found = [c for c in columns if c.is_mostly(looks.is_status) and set(c.filled) != {"0"} and score(c, "status") >= 0]
    found = [c for c in found if score(c, "status") or c.share(lambda text: text[:3] in ("200", "304", "404")) > 0.2]
    found = [column for column in found if column.coverage > 0.3]
    found = [column for column in found if column.share(looks.is_status) > 0.97] or found
    if target and not any(column.name for column in found):
        found = [column for column in found if column.distinct > 1] or found
        found = [column for column in found if columns.index(column) > columns.index(target)][:1] or found
    best = _best("status", found, lambda a, b: _agree(a, b, lambda text: text[:3]))
    return {"status": best} if best else {}


def _is_a_servers(column: Column) -> bool:
    """Its addresses have ports, and those repeat, as a client's do not."""
    ports = {text.rpartition(":")[2] for text in column.filled if text.count(":") == 1 or "]:" in text}
    return (
        bool(ports)
        and len(ports) <= 2
        and all(port.isdigit() and int(port) < 32768 for port in ports)
        and len(column.filled) > 2
        and not column.name
    )


def _addresses(columns: Sequence[Column]) -> Roles:
    """The client is a well named one, a public one, and then the most varied. One with gaps is X-Forwarded-For."""
    found = [c for c in columns if c.addresses and score(c, "client") >= -1]
    found = [column for column in found if not _is_a_servers(column)] or found
    found.sort(key=lambda column: (column.is_internal, -len(column.addresses), -score(column, "client")))
    forwarded = [c for c in found if score(c, "forwarded") > 0 or (c.coverage < 0.95 and not c.name)]
    clients = [column for column in found if column not in forwarded]
    clients = [column for column in clients if score(column, "client") > 0] or clients
    roles = {"client": clients[0]} if clients else {}
    if forwarded and (not clients or 3 * len(forwarded[0].addresses) > len(clients[0].addresses) or forwarded[0].name):
        roles["forwarded"] = forwarded[0]
    return roles


def _first(role: str, found: Iterable[Column], least: int = 0) -> Roles:
    ranked = sorted(
        (c for c in found if c.filled and score(c, role) >= least), key=lambda c: (-score(c, role), -c.coverage)
    )
    return {role: ranked[0]} if ranked else {}


def _has_any(column: Column, names: Collection[str]) -> bool:
    return column.share(lambda text: text.lower() in names) > 0


def _views_in(column: Column) -> list[str]:
    """The values that say "page view" in other words; or "false", if it is a flag for the events that are not views."""
    values = {value.lower() for value in column.filled}
    if column.words in (["event"], ["is", "event"]) and values <= {"true", "false"}:
        return ["false"]
    return sorted(filter(_PAGE_VIEW.fullmatch, values)) if score(column, "event") > 0 else []


def page_events_in(roles: Roles, page_events: Collection[str]) -> list[str]:
    """The names of page views among the events, if none has a known one."""
    return _views_in(roles["event"]) if "event" in roles and not _has_any(roles["event"], page_events) else []


def _others(columns: Sequence[Column], roles: Roles, page_events: Collection[str]) -> Roles:
    """The roles that cannot be mistaken by their values, or that only a name can show."""
    free = [column for column in columns if column not in roles.values()]
    agents = [
        c
        for c in free
        if c.share(lambda text: "Mozilla/" in text[:12] or "Mozilla%2F" in text[:12]) > 0
        or (c.share(looks.is_agent) > 0.5 and (score(c, "agent") > 0 or not c.name))
    ]
    found = _first("agent", sorted(agents, key=lambda c: -c.share(lambda text: text.startswith("Mozilla/"))), -1)
    found |= _first(
        "referrer", (c for c in free if c.is_mostly(looks.is_url) and (not c.name or score(c, "referrer") > 0))
    )
    found |= _first("host", (c for c in free if c.is_mostly(looks.is_host) and (not c.name or score(c, "host") > 0)))
    found |= _first("query", (c for c in free if c.share(lambda text: "=" in text) > 0.3), 2)
    if "request" not in roles:
        found |= _first("method", (column for column in free if column.is_mostly(looks.is_method)))
    if "status" not in roles:
        found |= _first("event", (c for c in free if c.name and (_has_any(c, page_events) or _views_in(c))))
    if not roles.keys() & {"client", "forwarded"}:
        ids = [column for column in free if column.coverage > 0.9 and column not in found.values()]
        found |= _first("visitor", [column for column in ids if column.distinct > 1] or ids, 2)
    for role, words in _HEADERS.items():
        if named := [column for column in free if " ".join(column.words).endswith(words)]:
            found[role] = named[0]
    return found


def find_roles(columns: Sequence[Column], page_events: Collection[str], given: Collection[str]) -> Roles:
    """`given` are the roles that the user has named, which are not looked for."""
    roles: Roles = {} if {"path", "request"} & set(given) else _target(columns)
    roles |= {} if "time" in given else _time(columns)
    roles |= {} if "status" in given else _status(columns, roles.get("request") or roles.get("path"))
    roles |= {} if {"client", "forwarded"} & set(given) else _addresses(columns)
    roles |= _others(columns, roles, page_events)
    return {role: column for role, column in roles.items() if role not in given}
