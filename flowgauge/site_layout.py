"""Finds sections among the leading segments of paths, where neither rules nor a depth are given.

A place is up to three leading segments, such as /de/news/politics. `SiteLayout` folds a site's places into candidate
sections. Once sections are chosen, their names alone decide where a place belongs (`section_among`), so nothing else
has to be saved with them. Nothing heavy may be imported here.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from flowgauge.sections import AUTOMATIC_DEPTH, OTHER

ARCHIVE = "/archive"
"""The one section of all paths that begin with a date. Under a prefix, it follows the prefix."""
DATE = r"(?:19|20)\d\d(?:[-_]?[01]\d(?:[-_]?[0-3]\d)?(?:[-_][^/]*)?)?"

_CODES = """af am ar az be bg bn bs ca cs cy da de el en es et eu fa fi fr ga gl gu he hi hr hu hy id is it ja ka kk km
    kn ko lt lv mk ml mn mr ms nb ne nl nn no pa pl pt ro ru si sk sl sq sr sv sw ta te th tr uk ur uz vi zh"""
_LANGUAGE = re.compile(rf"(?:{'|'.join(_CODES.split())})(?:[-_](?:[a-z]{{2}}|han[st]|latn|419))?")
_DATE = re.compile(DATE)
_MIN_VIEWS = 20
_PREFIX_SHARE = 0.85

Segments = tuple[str, ...]


def _segments(place: str) -> Segments:
    return tuple(part for part in place.split("/") if part)


def _name(segments: Segments) -> str:
    return "/" + "/".join(segments)


def leading(place: str, depth: int) -> str:
    """The folder that is a place's first `depth` segments."""
    return place if place == OTHER else _name(_segments(place)[:depth])


def is_language(segment: str) -> bool:
    """Whether it is an ISO 639-1 code in common use, with or without a region."""
    return bool(_LANGUAGE.fullmatch(segment))


def _undated(segments: Segments, start: int = 0) -> Segments:
    """Up to the first date from `start` on, which is replaced by the archive's name."""
    at = next((at for at in range(start, len(segments)) if _DATE.fullmatch(segments[at])), None)
    return segments if at is None else (*segments[:at], ARCHIVE[1:])


def _children(views: Mapping[Segments, int], parent: Segments) -> Counter[str]:
    """The page views under each segment that follows `parent`. Those of the parent itself are under ""."""
    found: Counter[str] = Counter()
    for place, count in views.items():
        if place[: len(parent)] == parent:
            found["".join(place[len(parent) :][:1])] += count
    return found


def _languages(views: Mapping[Segments, int], parent: Segments) -> set[Segments]:
    """The folders of `parent` that are languages, and not sections that look like them, as /hr and /it may.

    Two or more codes that hold half of the views are languages. So is a code that has a region, or that has half of its
    views in folders which also stand beside it, or under another code.
    """
    children = _children(views, parent)
    codes = {child: _children(views, (*parent, child)) for child in children if is_language(child)}
    if len(codes) > 1 and 2 * sum(children[code] for code in codes) >= children.total() - children[""]:
        return {(*parent, code) for code in codes}
    found = set()
    for code, inside in codes.items():
        elsewhere = set(children).union(*(others for name, others in codes.items() if name != code)) - {""}
        shared = sum(count for child, count in inside.items() if child in elsewhere)
        if len(code) > 2 or 2 * shared >= max(inside.total() - inside[""], 1):
            found.add((*parent, code))
    return found


def _without(place: Segments, languages: Collection[Segments]) -> Segments:
    at = next((size for size in range(1, len(place) + 1) if place[:size] in languages), 0)
    return place[: at - 1] + place[at:] if at else place


def _dominant_child(views: Mapping[Segments, int], parent: Segments) -> str | None:
    """The folder that has 20 views, half of the parent's, and 85% of those that are not of the parent's own page."""
    children = _children(views, parent)
    total, own = children.total(), children.pop("", 0)
    least = max(_MIN_VIEWS, total / 2, _PREFIX_SHARE * (total - own))
    return next((child for child, count in children.items() if count >= least), None)


def _holds_sections(views: Mapping[Segments, int], folder: Segments, limit: int) -> bool:
    """Whether it has several folders, and the largest `limit` have a quarter of its views, as articles would not."""
    inside = _children(views, folder)
    total, _ = inside.total(), inside.pop("", 0)
    return len(inside) > 1 and 4 * sum(size for _, size in inside.most_common(limit)) >= total


@dataclass(frozen=True)
class SiteLayout:
    """What to look through, to find a site's sections.

    Attributes:
        languages: The folders that are languages.
        prefix: The folder that holds nearly the whole site, without any language. It may be empty.
    """

    languages: frozenset[Segments] = frozenset()
    prefix: Segments = ()

    @staticmethod
    def of(page_views: Mapping[str, int], limit: int) -> "SiteLayout":
        """From each place's page views, for a site that is to have `limit` sections.

        >>> layout = SiteLayout.of({"/en/app/news": 50, "/de/app/news": 30, "/de/app/shop": 20, "/help": 1}, 20)
        >>> [layout.fold(place) for place in ("/de/app/shop", "/en", "/help/me", "/2016/03")]
        ['/app/shop', '/', '/help', '/archive']
        """
        views: Counter[Segments] = Counter()
        for place, count in page_views.items():
            if place != OTHER and count:  # A leading year may be a prefix, as on a conference's site.
                views[_undated(_segments(place), 1)] += count
        languages: set[Segments] = set()
        prefix: Segments = ()
        for _ in range(AUTOMATIC_DEPTH - 1):
            if not languages and (languages := _languages(views, prefix)):
                before, views = views, Counter()
                for segments, count in before.items():
                    views[_without(segments, languages)] += count
            if not (child := _dominant_child(views, prefix)):
                break
            prefix = (*prefix, child)
        while prefix and not _holds_sections(views, prefix, limit):
            prefix = prefix[:-1]
        return SiteLayout(frozenset(languages), prefix)

    def fold(self, place: str) -> str:
        """The section that a place is a candidate for."""
        if place == OTHER:
            return OTHER
        segments = _without(_segments(place), self.languages)
        shared = next((at for at, part in enumerate(self.prefix) if segments[at : at + 1] != (part,)), len(self.prefix))
        return _name(_undated(segments[: shared + 1], shared))


def section_among(place: str, sections: Collection[str]) -> str:
    """The longest of the sections that a place begins with, as it stands or else without its first language code.

    Failing that, `ARCHIVE` stands for its first date.

    >>> [section_among(place, {"/", "/hr", "/news", "/archive"}) for place in ("/de/news", "/hr/news", "/de", "/2016")]
    ['/news', '/hr', '/', '/archive']
    """
    if place in sections or place == OTHER:
        return place
    whole = _segments(place)
    at = next((at for at, part in enumerate(whole[:2]) if is_language(part)), len(whole))
    short = whole[:at] + whole[at + 1 :]
    for size in range(len(whole), 0, -1):
        for segments in whole, short, _undated(whole), _undated(short), _undated(short, 1):
            if len(segments) >= size and (name := _name(segments[:size])) in sections:
                return name
    return "/" if not short and "/" in sections else OTHER
