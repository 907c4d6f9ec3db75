"""The sections that are found with no rules, and the config that writes them out."""

import numpy as np
import pytest

from tests.reference import line
from tests.support import findings, flows, run, summary, write

PAGES = ["", "news/", "news/a-long-story-1", "shop/hats", "about.html"]
SECTIONS = ["/", "/about", "/news", "/shop"]


def under(*prefixes, pages=PAGES):
    return [f"{prefix}/{page}" for prefix in prefixes for page in pages]


SITES = {
    "plain": (under(""), SECTIONS),
    "languages": (under("/en", "/de", "/pt-BR"), SECTIONS),
    "a default language": (under("", "", "", "/fr"), SECTIONS),
    "one language": (under("/en"), ["/en", "/en/about", "/en/news", "/en/shop"]),
    "departments": ([*under("", ""), "/hr/leave", "/it/printers"], ["/", "/about", "/hr", "/it", "/news", "/shop"]),
    "a prefix": ([*under("/app") * 3, "/help"], ["/app", "/app/about", "/app/news", "/app/shop", "/help"]),
    "a script": (under("/index.php"), SECTIONS),
    "two prefixes": (
        under("/api/v1", pages=["users/7", "orders", "items?a=1"]),
        ["/api/v1/items", "/api/v1/orders", "/api/v1/users"],
    ),
    "languages, then a prefix": (under("/en/app", "/de/app"), ["/app", "/app/about", "/app/news", "/app/shop"]),
    "a prefix, then languages": (under("/app/en", "/app/de"), ["/app", "/app/about", "/app/news", "/app/shop"]),
    "dates": (
        [*under(""), "/2011/03/a/", "/2016/", "/2024-05-01-b.html", "/2048/x"],
        ["/", "/about", "/archive", "/news", "/shop"],
    ),
    "dates in languages": (under("/en", "/de", pages=["", "news/", "2019/04/a"]), ["/", "/archive", "/news"]),
    "dates under a prefix": (
        under("/blog", pages=["", "tag/a", "2011/03/a/", "2016/", "2016/04/b"]),
        ["/blog", "/blog/archive", "/blog/tag"],
    ),
    "dates in one language": (
        under("/en", pages=["", "tag/a", "2011/03/a/", "2016/"]),
        ["/en", "/en/archive", "/en/tag"],
    ),
    "dates, prefix and languages": (
        under("/en/blog", "/de/blog", pages=["", "tag/a", "2011/a", "2016"]),
        ["/blog", "/blog/archive", "/blog/tag"],
    ),
    "a dated folder": (["/", *under("/news", pages=["", "2025/a", "2026/b"] * 9)], ["/", "/news"]),
    "a conference": (under("/2026"), ["/2026", "/2026/about", "/2026/news", "/2026/shop"]),
    "articles": (["/", *(f"/posts/story-{n}" for n in range(40))], ["/", "/posts"]),
    "an encyclopedia": (
        ["/", *(f"/wiki/{a}{b}x" for a in "abcdefghijklmnopqrst" for b in "abcdefghijklmnopqrst")],
        ["/", "/wiki"],
    ),
}


def log_of(tmp_path, paths):
    rng = np.random.default_rng(0)
    return write(
        tmp_path / "a.log", [line(10 * n, rng.choice(paths), f"10.0.{n // 1000}.{n // 4 % 250}") for n in range(800)]
    )


@pytest.mark.parametrize("name", SITES)
def test_the_sections_and_their_config(tmp_path, capsys, name):
    paths, sections = SITES[name]
    flags = [log_of(tmp_path, paths), *["--api"] * name.startswith("two")]
    found = findings(capsys, *flags, "--write-config", tmp_path / "a.toml")
    assert (found["sections"], found["other"]["page_views"]) == (sections, 0)
    assert findings(capsys, *flags, "--sections", ",".join(sections))["section_sizes"] == found["section_sizes"]
    again = findings(capsys, flags[0], "--config", tmp_path / "a.toml")
    assert (again["section_sizes"], len(again["settings"]["rules"])) == (
        found["section_sizes"],
        len(found["section_rules"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["languages, then a prefix", "dates"])
def test_a_run_finds_them_in_any_shards_and_a_state_keeps_them(tmp_path, name):
    paths, sections = SITES[name]
    lines = log_of(tmp_path, paths).read_text().splitlines()
    run(tmp_path / "a.log", "--out", tmp_path / "whole", "--shards=3")
    # Sections that come and go have only the past to go by, and it takes some minutes to show the layout.
    for kind, flags, settled in ("fixed", ["--sections", ",".join(sections)], 0), ("free", [], 1500):
        out, state = tmp_path / kind, tmp_path / f"{kind}-state"
        for end in 400, None:
            run(write(tmp_path / "a.log", lines[:end]), "--out", out, "--state", state, *flags * bool(end))
        assert summary(tmp_path / "whole")["sections"] == summary(out)["sections"] == sections
        found = {key: count for key, count in flows(out).items() if key[0] >= settled}
        assert len(flows(out)) > 1000 and len(found) > 800 and found.items() <= flows(tmp_path / "whole").items()


@pytest.mark.parametrize(
    ("typed", "views"),
    [
        ("/news/a-long-story-1,/news", {"/news": 1, "/news/a-long-story-1": 1}),
        ("/about.html,/index.html", {"/": 1, "/about": 1}),
    ],
)
def test_sections_as_a_user_types_them(tmp_path, typed, views):
    run(
        write(tmp_path / "a.log", [line(0, path, f"10.0.0.{n}") for n, path in enumerate(under(""))]),
        "--out",
        tmp_path,
        "--sections",
        typed,
    )
    assert {key[2]: count for key, count in flows(tmp_path).items() if key[2] != "(other)"} == views


def test_a_note_when_most_moves_touch_other(tmp_path, capsys):
    log = log_of(tmp_path, [f"/story-{n}/" for n in range(100)])
    assert ["Most moves touch (other)" in note for note in findings(capsys, log)["notes"]] == [True]
    assert findings(capsys, log, "--max-sections=90")["notes"] == []
