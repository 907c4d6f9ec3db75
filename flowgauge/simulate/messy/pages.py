"""The pages of the messy site, each with its true section."""

from collections.abc import Sequence
from functools import cache
from random import Random
from typing import NamedTuple, TypeVar

from flowgauge.simulate.catalogue import PER_SECTION, page_paths
from flowgauge.simulate.site import OUTSIDE, SECTIONS, TRANSITIONS

T = TypeVar("T")
SITE = "https://example.com"


class Page(NamedTuple):
    path: str
    section: str

    @property
    def url(self) -> str:
        return SITE + self.path


HOME_PAGE = Page("/", "/")
LOGIN_PAGE = Page("/wp-login.php", "/wp-login")
ACCOUNT_PAGES = tuple(Page(f"/account/{name}", "/account") for name in ("", "saved/", "newsletters/", "billing/"))
ROOT_FILES = (
    Page("/about.html", "/about"),
    Page("/contact.php", "/contact"),
    Page("/index.html", "/"),
    Page("/privacy.html", "/privacy"),
)
_POPULARITY = TRANSITIONS[OUTSIDE, :OUTSIDE].cumsum().tolist()


def zipf_choice(items: Sequence[T], rng: Random) -> T:
    """The item of rank k, from 0, with probability log((k + 2) / (k + 1)) / log(n + 1)."""
    return items[min(int((len(items) + 1) ** rng.random()), len(items)) - 1]


@cache
def news_pages() -> list[Page]:
    """The catalogue's pages, by number."""
    return [Page(path, SECTIONS[number // PER_SECTION]) for number, path in enumerate(page_paths())]


def draw_news_page(rng: Random) -> Page:
    """A section by its popularity, and then a page in it by rank."""
    (section,) = rng.choices(range(OUTSIDE), cum_weights=_POPULARITY)
    return news_pages()[section * PER_SECTION + zipf_choice(range(PER_SECTION), rng)]


@cache
def slugs() -> list[str]:
    return [path.rpartition("/")[2] for path in page_paths() if "-" in path and "?" not in path][:600]


@cache
def dated_pages() -> list[Page]:
    """Posts of 2016 to 2025. One page in twelve is a month's index."""
    months = [f"/{2016 + n * 7 % 10}/{1 + n * 5 // 3 % 12:02}/" for n in range(len(slugs()))]
    return [
        Page(month if n % 12 == 11 else f"{month}{slug}/", "/archive")
        for n, (month, slug) in enumerate(zip(months, slugs(), strict=True))
    ]


def linked_pages(parts: Sequence[str]) -> list[Page]:
    """What a machine finds by following links, section by section."""
    pages = [HOME_PAGE, *news_pages()[PER_SECTION:]]
    return [*pages, *(dated_pages() if "dated" in parts else ()), *(ROOT_FILES if "root-files" in parts else ())]
