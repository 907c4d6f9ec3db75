"""The names of the counters that say what was left out, and how counters are added up.

A name is its parts, joined by tabs. The counts of causes are exact. Paths, hosts and products come from the log, so
only the largest `_MAX_DETAILS` of each are kept: beyond that many, their counts are lower bounds.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

CAUSE, PATH, PRODUCT, HOST = "cause", "path", "product", "host"
"""The first part of a name. The rest are (reason, cause), (reason, cause, path), (reason, cause, product), (host)."""
FROM_OWN_PAGE, FROM_UNSEEN_PAGE = "from own page", "from unseen page"
"""A sample of the views whose Referer is a page of the site, and those of them whose visitor had not viewed it."""
PAGES = "pages"
"""The page views before the bot filter."""
API_CALLS, ROUTES = "api calls", "route requests"
"""The lines that `--api` would count, and those that may be a single-page app's navigations."""
_MAX_DETAILS = 2000


def tally_name(*parts: str) -> str:
    return "\t".join(parts)


def tallies_of(tallies: Mapping[str, int], kind: str) -> Iterator[tuple[list[str], int]]:
    """The other parts of the names of one kind, with their counts: the largest first, and then by name."""
    found = sorted((-count, name) for name, count in tallies.items() if name.startswith(f"{kind}\t") and count)
    return ((name.split("\t", 1 if kind == HOST else 3)[1:], -count) for count, name in found)


def add_tallies(parts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for part in parts:
        total.update(part)
    for kind in (PATH, PRODUCT, HOST) if len(total) > _MAX_DETAILS else ():
        for rest, _ in list(tallies_of(total, kind))[_MAX_DETAILS:]:
            del total[tally_name(kind, *rest)]
    return {name: count for name, count in total.items() if count}


def folder_label(head: str) -> str:
    """How a path is shown, from its first segment and the slash after it, if there is one.

    >>> folder_label("wp-json/"), folder_label("robots.txt"), folder_label("a;sid=7/"), folder_label("b?key=1")
    ('/wp-json/*', '/robots.txt', '/a/*', '/b')
    """
    return "/" + head.rstrip("/").partition(";")[0].partition("?")[0][:60] + "/*" * head.endswith("/")
