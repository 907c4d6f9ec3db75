"""The report, in a real browser."""

import re
from urllib.parse import quote

import numpy as np
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect

from flowgauge.cli import main
from flowgauge.simulate import Simulation
from flowgauge.times import format_time
from tests.browser import trace, visiting
from tests.reference import line
from tests.support import flows, read, run, write

NASTY = ["/<img src=x onerror=alert(1)>", "/a\"b'c&amp;", "/</script><b>x%{y}"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, site = tmp_path_factory.mktemp("report"), Simulation(lines=250_000, duration=2 * 3600, drops=0)
    (folder / "a.log").write_bytes(b"".join(site.blocks()))
    run(folder / "a.log", "--out", folder)
    return folder


def url(folder):
    return (folder / "report.html").as_uri()


def test_the_page_shows_the_tables_and_its_controls_work(browser, folder):
    counts = flows(folder)
    starts = sorted({start for start, *_ in counts})
    with visiting(browser, url(folder)) as page:
        expect(page.locator("#told")).to_contain_text(re.compile(r"Traffic into /world was [23]\.\d times normal"))
        moves = [
            sum(n for (t, a, b), n in counts.items() if t == start and b not in (a, "(outside)")) for start in starts
        ]
        assert trace(page, "timeline", "Count")["y"] == moves

        page.select_option("#origin-choice", "/")
        page.select_option("#destination-choice", "/sport")
        drawn = trace(page, "forecast", "Count")["y"]
        assert [count or 0 for count in drawn] == [counts.get((start, "/", "/sport"), 0) for start in starts]
        last = [
            r
            for r in read(folder, "forecasts").to_pylist()[-600:]
            if (r["origin"], r["destination"]) == ("/", "/sport")
        ][-1]
        expect(page.locator("#coming")).to_contain_text(f"from {last['next_lower']} to {last['next_upper']}")
        expect(page.locator("#destination-title")).to_have_text("Destination: /sport")

        page.locator("#time").fill("100")
        expect(page.locator("#time-label")).to_have_text(format_time(starts[100])[:-1].replace("T", " "))
        assert 10 ** trace(page, "heat")["z"][0][0] == pytest.approx(counts[starts[100], "(outside)", "/"])
        page.click("#all-time")
        page.select_option("#node-choice", "/sport")
        entries = sum(n for (_, *ends), n in counts.items() if ends == ["(outside)", "/sport"])
        assert trace(page, "sources")["x"][0] == pytest.approx(entries / len(starts))

        page.click("#show-affinities")
        cells = [cell for row in trace(page, "heat")["text"] for cell in row if cell]
        (markets,) = [cell for cell in cells if cell.startswith("/business \u2192 /markets")]
        assert float(markets.split("<br>")[1][:-1]) > 3
        box = page.locator("#heat .nsewdrag").bounding_box()
        page.mouse.click(box["x"] + 10, box["y"] + 8)
        expect(page.locator("#destination-choice")).to_have_value("/")

        page.click("#told .card")
        expect(page.locator("#behind tr").nth(1)).to_contain_text("(outside) \u2192 /world")
        expect(page.locator("#destination-choice")).to_have_value("/world")
        page.click("#behind tr:nth-child(3) button")
        expect(page.locator("#origin-choice")).to_have_value("/")
        expect(page.locator("#verdict")).to_contain_text("held 9")
        expect(page.locator("#lines")).to_contain_text("250,000")


def test_clicking_the_timeline_leads_to_an_incidents_flows(browser, folder):
    with visiting(browser, url(folder)) as page:
        page.select_option("#destination-choice", "/sport")
        box = page.locator("#timeline .scatterlayer .point").bounding_box()
        page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        expect(page.locator("#destination-choice")).to_have_value("/world")


def test_effects_are_the_tables_and_smoothing_is_shown(browser, folder):
    assert main(["smooth", str(folder), "--draws", "100"]) == 0
    table = [
        r
        for r in read(folder, "effects").to_pylist()[-700:]
        if (r["kind"], r["destination"]) == ("destination", "/world")
    ]
    with visiting(browser, url(folder)) as page:
        # The table's last revision of the active flows is at the last window, so there the two agree.
        assert trace(page, "destination-effect", "At the time")["y"][-1] == pytest.approx(
            table[-1]["estimate"], rel=0.01
        )
        smoothed = trace(page, "destination-effect", "Smoothed")["y"]
        assert max(smoothed) > 1.5 * np.median(smoothed)


def test_a_phone_needs_no_sideways_scrolling(browser, folder):
    with visiting(browser, url(folder), width=360, height=5000) as page:
        trace(page, "pit")
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_names_stay_text(browser, tmp_path):
    paths = [f"/{quote(name[1:], safe='')}/x" for name in NASTY]
    views = [(second, visitor) for second in range(0, 3000, 10) for visitor in range(20 if 2400 < second < 2700 else 3)]
    lines = [line(t + step, paths[(v + step) % 3], f"{t}.{v}") for t, v in views for step in (0, 1)]
    config = write(tmp_path / "a.toml", ["[[section]]", "pattern = '^(.*)/x'", r"name = '\1'"])
    run(write(tmp_path / "a.log", lines), "--config", config, "--out", out := tmp_path / "<i>")
    with visiting(browser, url(out)) as page:
        trace(page, "heat")
        assert set(NASTY) == set(page.locator("#node-choice option").all_text_contents())
        assert NASTY[1] in page.locator("#heat .ytick").all_text_contents()
        assert NASTY[2] in page.locator("#heat .ytick").all_text_contents()
        box = page.locator("#heat .nsewdrag").bounding_box()
        page.mouse.move(box["x"] + 10, box["y"] + 8)
        expect(page.locator("#heat .hovertext")).to_contain_text("(outside) \u2192 /")
        expect(page.locator("#behind")).to_contain_text("onerror")
        assert (page.locator("main img, main b, main a, i").count(), page.locator("#name").text_content()) == (0, "<i>")


def test_a_long_series_keeps_its_spike_and_a_stray_time_is_left_out(browser, tmp_path):
    counts = np.random.default_rng(0).poisson(50, 20_000)
    counts[12_345] = 900
    rows = ["time,count", "0,1", *(f"{1_700_000_040 + 60 * n},{count}" for n, count in enumerate(counts))]
    assert main(["series", str(write(tmp_path / "a.csv", rows)), "--time=time", "--out", str(tmp_path)]) == 0
    with visiting(browser, url(tmp_path)) as page:
        for chart, name in ("timeline", "Highest"), ("forecast", "Highest and lowest"):
            drawn = trace(page, chart, name)
            assert (len(drawn["y"]) <= 1501, max(drawn["y"])) == (True, pytest.approx(900, abs=1))
        expect(page.locator("#span")).to_contain_text("2023-11-14")
        expect(page.locator("#map")).to_be_hidden()


@pytest.mark.parametrize("lines", [[line(1_700_000_000)], [line(1_700_000_000, status=404)]])
def test_one_line_makes_a_page(browser, tmp_path, lines):
    run(write(tmp_path / "a.log", lines), "--out", tmp_path)
    with visiting(browser, url(tmp_path)) as page:
        expect(page.locator("#headline")).to_contain_text("Too early")


def test_report_takes_a_range_and_harms_nothing(browser, folder, tmp_path, capsys):
    command = [
        "report",
        str(folder),
        "--out",
        str(tmp_path / "report.html"),
        "--from=2026-03-02T00:10Z",
        "--to=2026-03-02T00:40Z",
    ]
    assert [main(command), main(command), main(["report", str(tmp_path)])] == [0, 2, 2]
    with visiting(browser, url(tmp_path)) as page:
        assert len(trace(page, "timeline", "Count")["y"]) == 60
        expect(page.locator("#headline")).to_have_text("No incidents")
    assert main(["run", str(folder / "a.log"), "--out", str(tmp_path)]) == 2
    assert "already holds report.html" in capsys.readouterr().err
    assert pq.read_table(folder / "flows").num_rows
