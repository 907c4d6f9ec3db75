"""The built-in rules by path and query, which `paths.toml` lists."""

import tomllib
from functools import cache
from importlib import resources

import numpy as np

from flowgauge.arrays import Array, Bools, Hashes, Ints
from flowgauge.io.logs.requests import Requests
from flowgauge.io.logs.rules.patterns import Globs, Text, path_globs, path_text, query_globs

_KINDS = ("page", "login", "background", "api", "route", "machine")
PAGE, LOGIN, BACKGROUND, API, ROUTE, MACHINE = range(len(_KINDS))
_SLOT_BITS = 18


class PathRules:
    """Each attribute has an item for every rule, and a last one for the requests that match none.

    Attributes:
        names: The causes that users are shown.
        kind: `PAGE` to `MACHINE`.
        html: Whether the rule's requests are answered with HTML, though they are no pages.
        marks_prefetches: Whether its prefetches have a header that its navigations lack.
    """

    def __init__(self, text: str) -> None:
        rules = [*tomllib.loads(text)["rule"], {"name": "", "kind": "page"}]
        self.names: list[str] = [rule["name"] for rule in rules]
        self.kind: Array = np.array([_KINDS.index(rule["kind"]) for rule in rules])
        self.html: Bools = np.array([rule.get("html", False) for rule in rules])
        self.marks_prefetches: Bools = np.array([rule.get("marks_prefetches", False) for rule in rules])
        self._paths, self._queries = (
            Globs((at, glob) for at, rule in enumerate(rules) for each in rule.get(key, ()) for glob in globs(each))
            for key, globs in (("paths", path_globs), ("queries", query_globs))
        )

    def by_path(self, paths: Text) -> Ints:
        """The first rule that each value matches."""
        return np.minimum(self._paths.first_match(paths), len(self.names) - 1)

    def by_query(self, queries: Text) -> Ints:
        return np.minimum(self._queries.first_match(queries), len(self.names) - 1)


class PathCache:
    """A direct-mapped cache of `PathRules.by_path`, by a path's keyed hash.

    A slot is one word, so threads may share it: the hash's high bits, and in its low bits the rule's number + 1.
    """

    def __init__(self) -> None:
        self._slots = np.zeros(1 << _SLOT_BITS, np.uint64)

    def lookup(self, requests: Requests, span: Array, hashes: Hashes) -> Ints:
        low = np.uint64(len(self._slots) - 1)
        found = self._slots[(hashes & low).view(np.int64)]
        rule = (found & low).view(np.int64) - 1
        if len(missed := np.flatnonzero(((found ^ hashes) > low) | (rule < 0))):
            codes, paths = requests.encode(span.take(missed, 1), hashes[missed])
            rule[missed] = path_rules().by_path(path_text(paths, requests.fields.format.escapes))[codes]
            self._slots[hashes[missed] & low] = hashes[missed] & ~low | (rule[missed] + 1).view(np.uint64)
        return np.asarray(rule)


@cache
def path_rules() -> PathRules:
    return PathRules(resources.files(__package__).joinpath("paths.toml").read_text("utf-8"))
