"""The parts of a messy site that can be switched on one by one."""

from collections.abc import Iterable

from flowgauge.errors import InputError

BURST_PARTS = ("scrapers", "scanners", "botnets")
PARTS = (
    *("referrers", "errors", "dated", "root-files", "weekly", "in-app", "cdn", "offices", "tabs", "logins"),
    *("spa", "wordpress", "media", "feeds"),
    *("health-checks", "libraries", "monitors", *BURST_PARTS),
)


def normalise_parts(parts: Iterable[str]) -> tuple[str, ...]:
    """The named parts, once each and in the order of `PARTS`."""
    named = [parts] if isinstance(parts, str) else list(parts)
    for part in named:
        if part not in PARTS:
            raise InputError(f"--with has no part {part!r}; choose from {', '.join(PARTS)}")
    return tuple(part for part in PARTS if part in named)
