"""The built-in rules by path and query, which `paths.toml` lists."""

import tomllib
from functools import cache
from importlib import resources

import numpy as np

from flowgauge.arrays import Array, Bools, Ints
from flowgauge.io.logs.rules.patterns import Globs, Text, path_globs, query_globs

_KINDS = ("page", "login", "background", "api", "route", "machine")
PAGE, LOGIN, BACKGROUND, API, ROUTE, MACHINE = range(len(_KINDS))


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


@cache
def path_rules() -> PathRules:
    return PathRules(resources.files(__package__).joinpath("paths.toml").read_text("utf-8"))
