"""Writes out as section rules what the automatic layout does, so that a user can edit it.

A rule is a table of the config, with a `why` to be shown above it.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from flowgauge.sections import OTHER
from flowgauge.site_layout import ARCHIVE, DATE, is_language, section_among

Rule = dict[str, Any]


def _translation(place: str, section: str) -> str | None:
    """The leading segments of a place that stand for a section, if a language among them is looked through."""
    segments, own = place.split("/")[1:], section.rstrip("/").split("/")[1:]
    at = next((at for at, part in enumerate(segments[:2]) if is_language(part)), None)
    if at is None or at > len(own) or segments[: at + 1] == own[: at + 1]:
        return None
    return "/" + "/".join(segments[: len(own) + 1])


def _archives(section_of: dict[str, str], translations: dict[str, str]) -> Iterator[Rule]:
    for name in sorted({section for section in section_of.values() if section.endswith(ARCHIVE)}):
        dated = (
            re.match(f"(.*?)/{DATE}(?:/|$)", translations.get(place, place))
            for place in section_of
            if section_of[place] == name
        )
        if parents := sorted({re.escape(match[1]) for match in dated if match}):
            before = parents[0] if len(parents) == 1 else f"(?:{'|'.join(parents)})"
            yield {"why": "One section of the dated archives.", "pattern": f"^{before}/{DATE}(?:/|$)", "name": name}


def _under_prefix(sections: Sequence[str], translated: dict[str, str]) -> Iterator[Rule]:
    """`translated` has the section of each translation."""
    deep = [name for name in sections if name.count("/") > 1]
    nested = {*deep, *(name for name in sections if any(each.startswith(f"{name}/") for each in deep))}
    ordered = sorted(nested, key=lambda name: (-name.count("/"), name))
    for name in ordered:
        if prefixes := [
            each for each in sorted(translated) if translated[each] == name and not re.search(f"/{DATE}$", each)
        ]:
            yield {"why": f"{name} in every language.", "prefix": [*prefixes, name], "name": name}
    if deep:
        why = "The folders of a prefix that holds nearly the whole site. A page takes the first that it is in."
        yield {"why": why, "prefix": ordered}


def layout_rules(places: Sequence[str], sections: Sequence[str]) -> list[Rule]:
    """Rules that give these places the sections that `section_among` does."""
    chosen = set(sections)
    section_of = {place: section for place in places if (section := section_among(place, chosen)) != OTHER}
    translations = {place: found for place, section in section_of.items() if (found := _translation(place, section))}
    translated = {found: section_of[place] for place, found in translations.items()}
    rules = [*_archives(section_of, translations), *_under_prefix(sections, translated)]
    if languages := sorted({f"/{code}" for each in translated if is_language(code := each.split("/")[1])}):
        why = "The same section in every language. To keep them apart, put depth = 2 in place of strip."
        rules.append({"why": why, "prefix": languages, "strip": True})
    return rules
