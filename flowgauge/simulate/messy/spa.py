"""Visits to two Next.js apps: /shop uses the App Router, and /recipes the Pages Router.

Only the first page is loaded as a document. A later page is a client-side navigation, whose request has the same
form as a prefetch, and is labelled `navigation`.
"""

from flowgauge.simulate.messy.browser import Browser
from flowgauge.simulate.messy.pages import Page, draw_news_page, slugs, zipf_choice
from flowgauge.simulate.messy.population import Person

_BUILD = "k3Jx9QvTn2LwYb7Rm0cZp"
_API = ("/api/auth/session", "/api/cart", "/api/v1/recommendations?limit=8", "/graphql?operationName=Viewer")
_SHARED_LINKS = ("/", "/help", "/basket", "/offers", "/shop", "/recipes")
_POLL_INTERVAL, _PING_INTERVAL = 15, 25


def visit_app(browser: Browser, time: int, person: Person) -> None:
    """Load a page, navigate a geometric number of times, and then leave or go on to the news."""
    rng, began = browser.rng, time
    section = "/shop" if rng.random() < 0.65 else "/recipes"
    page = _draw_page(browser, section)
    browser.load(time, person, page, browser.source(person))
    shown = []
    while True:
        shown.append((time, page.url))
        _render(browser, time, person, page, first=time == began)
        time += browser.dwell()
        if rng.random() < 0.45:
            break
        previous, page = page, _draw_page(browser, section)
        target = _data_target(browser, section, page.path)
        browser.send(time, person, "navigation", target, previous.url, section=section)
    if rng.random() < 0.25:
        browser.view(time, person, draw_news_page(rng), page.url)
    elif rng.random() < 0.1:  # The tab is left open.
        time += rng.randrange(1800)
    _poll(browser, person, shown, time)


def _draw_page(browser: Browser, section: str) -> Page:
    return Page(section if browser.rng.random() < 0.2 else f"{section}/{zipf_choice(slugs(), browser.rng)}", section)


def _data_target(browser: Browser, app: str, path: str) -> str:
    if app == "/shop":
        return f"{path}?_rsc={browser.token(5)}"
    return f"/_next/data/{_BUILD}{'/index' if path == '/' else path}.json"


def _render(browser: Browser, time: int, person: Person, page: Page, first: bool) -> None:
    """Prefetch the links in view, and fetch the page's data and images."""
    rng = browser.rng
    links = [_draw_page(browser, page.section).path for _ in range(rng.randrange(4))]
    links += rng.sample(_SHARED_LINKS, rng.randint(3, 6) if first else 0)
    targets = [_data_target(browser, page.section, link) for link in links] + rng.sample(_API, 2 if first else 1)
    if person.loads_assets:
        targets.append(f"/_next/image?url=%2Fimg%2F{1000 + rng.randrange(2000)}.jpg&w=640&q=75")
    for target in targets:
        browser.send(time + rng.randrange(3), person, "background", target, page.url)


def _poll(browser: Browser, person: Person, shown: list[tuple[int, str]], end: int) -> None:
    """Until `end`, poll an API or hold a Socket.IO connection, which may upgrade to a WebSocket."""

    def send(time: int, target: str, status: int = 200, method: str = "GET") -> None:
        url = max(entry for entry in shown if entry[0] <= time)[1]
        browser.send(time, person, "background", target, url, status, method)

    start, kind = shown[0][0] + 1, browser.rng.random()
    if kind < 0.4:
        for time in range(start, end, _POLL_INTERVAL):
            send(time, f"/api/notifications?since={time}")
    elif kind < 0.8:
        polling, session = "/socket.io/?EIO=4&transport=polling&t=", browser.token(20)
        send(start, polling + browser.token(7))
        for time in range(start, end if kind < 0.6 else start + 1, _PING_INTERVAL):
            for method in ("POST", "GET"):
                send(time, f"{polling}{browser.token(7)}&sid={session}", 200, method)
        if kind >= 0.6:  # The server logs a WebSocket when it closes.
            send(end, f"/socket.io/?EIO=4&transport=websocket&sid={session}", 101)
