"""Small logs in `cases/`, each of a kind that miscounts people if it is taken at face value."""

from pathlib import Path

import pytest

from tests.support import findings, flows, run, summary

CASES = Path(__file__).with_name("cases")
ROOT_FILES = dict.fromkeys(["/", "/about", "/brochure", "/contact", "/pricing", "/wp-login"], 1)
# Page views, assets and bots; each section's visitors; words of each note; and the page views of counting 1.
RESULTS = {
    "baseline": ((4, 1, 1), {"/news": 2, "/": 1, "/shop": 1}, [], 4),
    "nextjs-one-page-load": ((1, 8, 0), {"/": 1}, ["Next-Router-Prefetch"], 8),
    "spa-polling": ((1, 10, 0), {"/dashboard": 1}, ["page-view events"], 11),
    "media-and-json-as-pages": ((1, 6, 0), {"/news": 1}, [], 7),
    "health-checks": ((1, 0, 9), {"/news": 1}, [], 10),
    "facebook-in-app": ((3, 0, 0), {"/news": 3}, [], 1),
    "root-files-are-home": ((6, 2, 0), ROOT_FILES, [], 8),
    "same-second-order": ((2, 0, 0), {"/cart": 1, "/shop": 1}, [], 2),
    "behind-cloudflare-no-xff": ((150, 0, 0), {"/shop": 35, "/": 34, "/news": 31}, ["splitting visitors"], 150),
    "app-context": ((30, 0, 0), {"/app/cart": 10, "/app/news": 10, "/app/shop": 10}, ["--depth 2"], 30),
    "multi-vhost": ((2, 0, 0), {"/admin": 2}, ["2 hosts"], 2),
    "tomcat-jsessionid": ((4, 1, 1), {"/news": 2, "/": 1, "/shop": 1}, [], 5),
}


@pytest.mark.parametrize("name", RESULTS)
def test_inspect(capsys, name):
    lines, sections, notes, older = RESULTS[name]
    found = findings(capsys, CASES / f"{name}.log")
    assert tuple(found["lines"][reason] for reason in ("page_view", "asset", "bot")) == lines
    assert {row["name"]: row["visitors"] for row in found["section_sizes"]} == sections
    assert [words in note for words, note in zip(notes, found["notes"], strict=True)] == [True] * len(notes)
    assert findings(capsys, CASES / f"{name}.log", "--counting=1")["lines"]["page_view"] == older


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_run_agrees(tmp_path, capsys, name):
    run(CASES / f"{name}.log", "--out", tmp_path)
    found = findings(capsys, CASES / f"{name}.log")
    assert [summary(tmp_path)[key] for key in ("lines", "sections", "notes")] == [
        found[key] for key in ("lines", "sections", "notes")
    ]
    moves = {
        "nextjs-one-page-load": [("(outside)", "/")],
        "same-second-order": [("(outside)", "/shop"), ("/shop", "/cart")],
    }
    if name in moves:
        assert {key[1:]: count for key, count in flows(tmp_path).items()} == dict.fromkeys(moves[name], 1)
