"""Reports on a parsed log: its formats, what was left out, and warnings that its counts may mislead."""

from collections.abc import Iterator
from typing import Any

from flowgauge.io.logs.rules.agents import HTTP_LIBRARIES, OTHER_PROGRAMS
from flowgauge.schemas import tallies
from flowgauge.schemas.batches import BOT, FORMAT, PAGE_VIEW, REASONS, LineStats
from flowgauge.schemas.tallies import tallies_of, tally_name
from flowgauge.settings import Settings

NO_VIEWS = (
    "No line is a page view; inspect shows how the fields were read and what was left out, and --field, --keep, "
    "--keep-bots, --methods, --statuses and --page-events change that"
)
_WARNING_SHARE = 0.8
_MAX_DETAILS = 5
_MIN_SPLIT_VIEWS, _SPLIT_SHARE = 20, 0.4
_MIN_HOST_SHARE = 0.02
_ROUTE_SHARE, _API_RATIO, _PROGRAM_RATIO = 0.1, 3, 10  # To the page views.


def format_counts(stats: LineStats) -> dict[str, int]:
    """How many lines each format had, the commonest first."""
    found = ((name.removeprefix(FORMAT), lines) for name, lines in stats.tallies.items() if name.startswith(FORMAT))
    return dict(sorted(found, key=lambda item: (-item[1], item[0])))


def left_out(stats: LineStats) -> list[dict[str, Any]]:
    """Each cause, by reason and then by size, with its commonest paths, and programs if their names were tallied."""
    causes = {
        (reason, cause): {"reason": reason, "cause": cause, "lines": lines}
        for (reason, cause), lines in tallies_of(stats.tallies, tallies.CAUSE)
    }
    for kind, key in (tallies.PATH, "paths"), (tallies.PRODUCT, "agents"):
        for (reason, cause, name), lines in tallies_of(stats.tallies, kind):
            details: Any = causes[reason, cause].setdefault(key, {})
            if len(details) < _MAX_DETAILS:
                details[name] = lines
    return sorted(causes.values(), key=lambda row: REASONS.index(str(row["reason"])))


def hosts(stats: LineStats) -> dict[str, int]:
    """The requests for pages of each host that has 2% of them, the largest first."""
    found = {name: views for (name,), views in tallies_of(stats.tallies, tallies.HOST)}
    least = _MIN_HOST_SHARE * sum(found.values())
    return {name: views for name, views in found.items() if views >= least}


def _visitor_warnings(stats: LineStats, views: int) -> Iterator[str]:
    """For each of the classifier's tallies that covers over 80% of the requests for pages, and for split visitors."""
    tally, pages = stats.tallies.get, max(stats.tallies.get(tallies.PAGES, 0), views, 1)
    if tally("no agent", 0) > _WARNING_SHARE * pages:
        yield (
            "The log has no user agents, so bots count as people unless their behaviour shows them, and people behind "
            "one address as one; log the User-Agent header, or name its field with --field agent=NAME"
        )
    for role, harm in ("status", "errors and redirects"), ("method", "form posts and other calls"):
        if tally(f"no {role}", 0) > _WARNING_SHARE * pages:
            remedy = f"log it, or name its field with --field {role}=NAME"
            yield f"The log has no {role}, so {harm} count as page views; {remedy}"
    if tally("no id", 0) > _WARNING_SHARE * pages:
        yield "The visitor field is nearly always absent or empty, so addresses and agents were used; check its name"
    if tally("few addresses", 0) > _WARNING_SHARE * pages:
        yield (
            "Nearly all page views come from five addresses or fewer, which may be a proxy; log the X-Forwarded-For "
            "header, or name a better field with --field forwarded=NAME or --field visitor=NAME"
        )
    if tally(tallies.FROM_UNSEEN_PAGE, 0) >= max(_MIN_SPLIT_VIEWS, _SPLIT_SHARE * tally(tallies.FROM_OWN_PAGE, 0)):
        yield (
            "Visits keep starting with a Referer from the site's own pages, so a proxy or CDN is splitting visitors, "
            "or serving pages from its cache, and the moves are wrong; log X-Forwarded-For or CF-Connecting-IP, name "
            "its field with --field forwarded=NAME, or use the CDN's log"
        )


def _application_warnings(stats: LineStats, views: int) -> Iterator[str]:
    tally = stats.tallies.get
    if tally(tallies.ROUTES, 0) > _ROUTE_SHARE * views:
        yield (
            "This log cannot tell a single-page app's navigations from its prefetches, so both are left out, and moves "
            "are undercounted; log the Sec-Purpose and Next-Router-Prefetch headers (for Next.js's App Router), or "
            "have the app send page-view events"
        )
    programs = sum(tally(tally_name(tallies.CAUSE, REASONS[BOT], kind), 0) for kind in (HTTP_LIBRARIES, OTHER_PROGRAMS))
    if tally(tallies.API_CALLS, 0) > _API_RATIO * views or programs > _PROGRAM_RATIO * views:
        yield (
            "API calls and programs far outnumber page views, and are left out. If the site is an API, add --api. If "
            "it is a single-page app, its moves leave no line in this log; have it send page-view events"
        )


def warnings_for(stats: LineStats, settings: Settings) -> Iterator[str]:
    views = int(stats.reasons[PAGE_VIEW])
    if stats.reasons.any() and not views:
        yield NO_VIEWS
    yield from _visitor_warnings(stats, views)
    if settings.counting > 1 and not settings.api:
        yield from _application_warnings(stats, views)
    if len(found := list(hosts(stats))) > 1 and not settings.naming.uses_host:
        yield (
            f"The log has {len(found)} hosts ({', '.join(found[:4])}{', ...' * (len(found) > 4)}), and their sections "
            f"are merged; take one with --exclude 'host!=*{found[0]}', or give them section rules in --config"
        )
