"""Writes out as section rules what the automatic layout does, so that a user can edit it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from flowgauge.sections import OTHER
from flowgauge.site_layout import ARCHIVE, DATE, is_language, section_among


def _through(place: str, section: str) -> tuple[str, ...] | None:
    """The leading segments of a place that stand for a section, if they are not its name: they hold a language."""
    segments = tuple(place.split("/")[1:])
    at = next((at for at, part in enumerate(segments[:2]) if is_language(part)), None)
    if at is None or f"{place}/".startswith(f"{section}/"):
        return None
    return segments[: max(len(section.rstrip("/").split("/")), at + 1)]


def _in_languages(places: Iterable[str], sections: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each prefix with a language in it that leads to a section, and that section."""
    chosen = set(sections)
    for place in places:
        if (section := section_among(place, chosen)) != OTHER and (segments := _through(place, section)):
            yield "/" + "/".join(segments), section


def layout_rules(places: Iterable[str], sections: Sequence[str]) -> list[dict[str, Any]]:
    """Rules that give these places the sections that `section_among` does. Each has a `why`, to be shown with it."""
    places = list(places)
    translated, rules = dict(sorted(_in_languages(places, sections))), list[dict[str, Any]]()
    deep = [name for name in sections if name.count("/") > 1]
    nested = {*deep, *(name for name in sections if any(each.startswith(f"{name}/") for each in deep))}
    ordered = sorted(nested, key=lambda name: (-name.count("/"), name))
    for name in ordered:
        if prefixes := [
            prefix for prefix, section in translated.items() if section == name and prefix.count("/") > name.count("/")
        ]:
            rules.append({"why": f"{name} in every language.", "prefix": [*prefixes, name], "name": name})
    if deep:
        why = "The folders of a prefix that holds nearly the whole site. A page takes the first that it is in."
        rules.append({"why": why, "prefix": ordered})
    languages = sorted({code for prefix in translated if is_language((code := "/" + prefix.split("/")[1])[1:])})
    segments = (place.split("/")[1:] for place in places if section_among(place, sections) == ARCHIVE)
    if any("archive" not in each[:2] for each in segments):
        inside = f"(?:{'|'.join(languages)})?" if languages else ""
        rules.append(
            {"why": "One section of the dated archives.", "pattern": f"^{inside}/{DATE}(?:/|$)", "name": ARCHIVE}
        )
    if languages:
        why = "The same section in every language. To keep them apart, put depth = 2 in place of strip."
        rules.append({"why": why, "prefix": languages, "strip": True})
    return rules
