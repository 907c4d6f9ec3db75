"""What people do beside the Markov chain's visits: tabs and reloads, and visits to other parts of the site."""

from collections.abc import Callable

from flowgauge.simulate.messy.browser import Browser
from flowgauge.simulate.messy.pages import (
    ACCOUNT_PAGES,
    LOGIN_PAGE,
    ROOT_FILES,
    Page,
    dated_pages,
    draw_news_page,
    zipf_choice,
)
from flowgauge.simulate.messy.population import Person
from flowgauge.simulate.messy.spa import visit_app


def add_quick_views(browser: Browser, time: int, person: Person, page: Page, referrer: str) -> None:
    """After a view, perhaps open tabs, follow a link in the same second, reload, or keep reloading for news."""
    rng, kind = browser.rng, browser.rng.random()
    if kind < 0.008:
        time += rng.randint(2, 15)
        for _ in range(min(2 + int(rng.expovariate(0.4)), 12)):
            time += rng.choice((0, 1, 1, 1, 2, 3))
            browser.view(time, person, draw_news_page(rng), page.url)
    elif kind < 0.018:
        browser.view(time, person, draw_news_page(rng), page.url)
    elif kind < 0.038:
        browser.view(time + rng.randint(1, 20), person, page, referrer)
    elif kind < 0.039:
        for _ in range(rng.randint(3, 15)):
            time += browser.dwell()
            browser.view(time, person, page, referrer)


def _read(browser: Browser, time: int, person: Person, pages: list[Page], referrer: str) -> None:
    for page in pages:
        browser.view(time, person, page, referrer)
        time, referrer = time + browser.dwell(), page.url


def _news(browser: Browser, probability: float) -> list[Page]:
    """A geometric number of news pages: one more with this probability."""
    pages = []
    while browser.rng.random() < probability:
        pages.append(draw_news_page(browser.rng))
    return pages


def _visit_archive(browser: Browser, time: int, person: Person) -> None:
    """One reader in a hundred reads 15 to 40 posts in a row."""
    rng = browser.rng
    count = rng.randint(15, 40) if rng.random() < 0.01 else 1 + int(rng.expovariate(1.2))
    posts = [zipf_choice(dated_pages(), rng) for _ in range(count)]
    _read(browser, time, person, [*_news(browser, 0.2), *posts, *_news(browser, 0.25)], browser.source(person))


def _visit_root_files(browser: Browser, time: int, person: Person) -> None:
    files = [zipf_choice(ROOT_FILES, browser.rng) for _ in range(browser.rng.choice((1, 1, 2)))]
    _read(browser, time, person, [*_news(browser, 0.5), *files, *_news(browser, 0.3)], browser.source(person))


def _log_in(browser: Browser, time: int, person: Person) -> None:
    """A wrong password gets the form again with 200, and the right one a 302. One person in ten gives up."""
    rng, referrer = browser.rng, browser.source(person)
    if rng.random() < 0.6:
        page = draw_news_page(rng)
        browser.view(time, person, page, referrer)
        time, referrer = time + browser.dwell(), page.url
    browser.load(time, person, LOGIN_PAGE, referrer)
    if rng.random() < 0.1:
        return
    for status in [200] * rng.choice((0, 0, 0, 0, 1, 2)) + [302]:
        time += rng.randint(2, 25)
        browser.send(time, person, "other", LOGIN_PAGE.path, LOGIN_PAGE.url, status, "POST")
    _read(browser, time, person, [zipf_choice(ACCOUNT_PAGES, rng), *_news(browser, 0.6)], LOGIN_PAGE.url)


EXTRA_VISITS: dict[str, tuple[float, Callable[[Browser, int, Person], None]]] = {
    "dated": (0.12, _visit_archive),
    "root-files": (0.03, _visit_root_files),
    "logins": (0.015, _log_in),
    "spa": (0.07, visit_app),
}
"""For each part, its visits for each visit of the Markov chain, and the function that makes one."""
