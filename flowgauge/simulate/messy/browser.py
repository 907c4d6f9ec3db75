"""A person's browser: the page views, and the requests that each one causes."""

from dataclasses import dataclass, field
from random import Random
from urllib.parse import quote

from flowgauge.simulate.catalogue import SOURCES
from flowgauge.simulate.messy.pages import SITE, Page, zipf_choice
from flowgauge.simulate.messy.population import Person
from flowgauge.simulate.messy.requests import NO_REFERRER, Request

_SEARCH_AND_SOCIAL = (
    "https://www.google.com/",
    "https://www.bing.com/",
    "https://t.co/",
    "https://duckduckgo.com/",
    "android-app://com.google.android.googlequicksearchbox/",
    "https://www.reddit.com/",
    *SOURCES,
)
_APP_SOURCES = ("https://l.facebook.com/", "https://m.facebook.com/", "https://l.instagram.com/", NO_REFERRER)
_WORDPRESS = (
    ("POST", "/wp-admin/admin-ajax.php"),
    ("GET", "/wp-admin/admin-ajax.php?action=count_view&post_id={id}&_={time}000"),
    ("GET", "/wp-json/wp/v2/comments?post={id}"),
    ("GET", "/?wc-ajax=get_refreshed_fragments"),
    ("GET", "/wp-json/contact-form-7/v1/contact-forms/12/feedback/schema"),
    ("GET", "/wp-json/oembed/1.0/embed?url={url}"),
    ("GET", "/wp-content/plugins/gallery/style.php?ver=4.2"),
    ("GET", "/wp-includes/js/tinymce/wp-tinymce.php?c=1&ver=49110"),
)
_MANIFESTS = ("/manifest.json", "/site.webmanifest", "/sw.js", "/opensearch.xml", "/browserconfig.xml")
_SEGMENT_SECONDS = 6


@dataclass
class Browser:
    """Appends people's requests to `requests`, each person's views in their true order."""

    parts: tuple[str, ...]
    rng: Random
    requests: list[Request] = field(default_factory=list)

    def dwell(self) -> int:
        """Seconds on a page: log-normal with a median of 25."""
        return min(1 + int(self.rng.lognormvariate(3.2, 1.1)), 900)

    def token(self, length: int) -> str:
        return f"{self.rng.getrandbits(4 * length):0{length}x}"

    def source(self, person: Person) -> str:
        """The Referer of a visit's first page."""
        if self.rng.random() < 0.45:
            return NO_REFERRER
        if "referrers" not in self.parts:
            return zipf_choice(SOURCES, self.rng)
        return zipf_choice(_APP_SOURCES if person.in_app else _SEARCH_AND_SOCIAL, self.rng)

    def send(
        self,
        time: int,
        person: Person,
        label: str,
        target: str,
        referrer: str,
        status: int = 200,
        method: str = "GET",
        section: str = "",
        asset_weight: int = 0,
    ) -> None:
        referrer = referrer if person.sends_referrer else NO_REFERRER
        weight = asset_weight * person.loads_assets
        self.requests.append(Request(time, person.client, label, target, referrer, status, method, section, weight))

    def load(self, time: int, person: Person, page: Page, referrer: str) -> None:
        """A page view and its assets. The cache is cold on arrival, and half of the later pages need none."""
        draw = self.rng.random
        weight = int(draw() * 4) // 2 * 2 if referrer.startswith(SITE) else 2 + int(draw() * 7)
        status = 304 if draw() < 0.04 else 200
        self.send(time, person, "page_view", page.path, referrer, status, "GET", page.section, weight)

    def view(self, time: int, person: Person, page: Page, referrer: str) -> None:
        """A page view outside the single-page apps, with its errors and background requests."""
        parts, rng, url = self.parts, self.rng, page.url
        if "errors" in parts and rng.random() < 0.04:
            self._fail(time, person, page, referrer)
        self.load(time, person, page, referrer)
        if rng.random() < 0.01:
            self.send(time + self.dwell(), person, "other", f"/api/comments/{rng.randrange(9000)}", url, 201, "POST")
        while "wordpress" in parts and rng.random() < 0.35:
            method, target = zipf_choice(_WORDPRESS, rng)
            target = target.format(id=rng.randrange(9000), time=time, url=quote(url, "") if "{url}" in target else "")
            self.send(time + rng.randrange(3), person, "background", target, url, 200, method)
        if "media" in parts and person.loads_assets:
            if not referrer.startswith(SITE) and rng.random() < 0.15:
                self.send(time + 1, person, "background", zipf_choice(_MANIFESTS, rng), url)
            if rng.random() < (0.6 if page.section in ("/video", "/podcasts") else 0.005):
                self._play(time + rng.randrange(1, 6), person, url)
        if "feeds" in parts and rng.random() < 0.004:  # A feed extension in the browser.
            self.send(time + 1, person, "background", rng.choice(("/feed/", "/comments/feed/")), NO_REFERRER)

    def _fail(self, time: int, person: Person, page: Page, referrer: str) -> None:
        """A redirect or a server error before the page, or a broken link or missing icon after it."""
        rng, kind = self.rng, self.rng.random()
        if kind < 0.2:
            self.send(time, person, "other", f"/news{page.path}", referrer, 301)
        elif kind < 0.35:
            self.send(time, person, "other", page.path, referrer, rng.choice((500, 502, 503, 504)))
        elif kind < 0.7:
            self.send(time + self.dwell(), person, "other", f"/stories/{rng.randrange(400)}", page.url, 404)
        else:
            for icon in ("/apple-touch-icon-precomposed.png", "/apple-touch-icon.png"):
                self.send(time + 1, person, "other", icon, NO_REFERRER, 404)

    def _play(self, time: int, person: Person, url: str) -> None:
        """HLS or DASH: a playlist, three segments to fill the buffer, and then one as each is played."""
        folder = f"/media/{self.rng.randrange(300)}"
        playlist, suffix = self.rng.choice((("master.m3u8", "ts"), ("manifest.mpd", "m4s")))
        for name in (playlist, "captions.vtt"):
            self.send(time, person, "background", f"{folder}/{name}", url)
        for n in range(min(3 + int(self.rng.expovariate(0.1)), 100)):
            due = time + max(n - 2, 0) * _SEGMENT_SECONDS
            self.send(due, person, "background", f"{folder}/720p/segment-{n}.{suffix}", url)
