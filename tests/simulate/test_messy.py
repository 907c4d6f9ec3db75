"""A messy log against its labels and its truth."""

import ipaddress
import re
from collections import Counter, defaultdict
from itertools import pairwise
from urllib.parse import urlsplit

import numpy as np
import pytest

from flowgauge import InputError
from flowgauge.simulate import PARTS, Simulation
from tests.simulate.messy_parser import epoch, read, section_of

SITE = Simulation.messy(lines=60_000, duration=8 * 3600, bursts=8)
BURSTS = ("scraper", "scanner", "botnet")


@pytest.fixture(scope="module")
def lines():
    return read(SITE)


@pytest.fixture(scope="module")
def views(lines):
    return [line for line in lines if line.label == "page_view"]


def grouped(lines, key):
    groups = defaultdict(list)
    for line in lines:
        groups[key(line)].append(line)
    return groups


def test_the_truth_counts_the_lines(lines, views):
    truth = SITE.truth()
    assert len(lines) == SITE.lines
    assert Counter(line.label for line in lines) == truth["lines"]
    assert Counter(section_of(view.target) for view in views) == truth["page_views"]


def test_page_views_are_successful_gets_of_documents(views):
    for view in views:
        assert (view.method, view.section) == ("GET", section_of(view.target))
        assert view.status in (200, 304)
        assert not re.search(r"_rsc=|/_next/|/api/|/feed|\.(js|css|jpg|json)", view.target)


def test_a_person_has_one_address_and_agent_and_a_machine_is_no_person(lines):
    people = [line for line in lines if line.person >= 0]
    assert {line.label for line in people} == {"page_view", "navigation", "asset", "background", "other"}
    assert not {line.label for line in lines if line.person < 0} & {line.label for line in people}
    assert len({(line.person, line.address, line.agent) for line in people}) == len({line.person for line in people})


def test_navigations_look_like_prefetches(lines):
    def forms(label):
        pattern = r"\?_rsc=|^/_next/data/"
        return {found[0] for line in lines if line.label == label and (found := re.search(pattern, line.target))}

    assert forms("navigation") == forms("background") == {"?_rsc=", "/_next/data/"}


def test_internal_referrers_are_pages_that_the_person_has_seen(lines):
    seen, internal, unknown = defaultdict(set), 0, 0
    for line in lines:
        if line.label == "page_view" and line.referrer.startswith("https://example.com/"):
            internal += line.time > SITE.start + 900
            unknown += line.time > SITE.start + 900 and line.referrer[19:] not in seen[line.person]
        if line.label in ("page_view", "navigation"):
            seen[line.person].add(re.sub(r"\?_rsc=.*|^/_next/data/\w+|\.json$", "", line.target))
    assert (internal > 1000, unknown) == (True, 0)


def test_people_do_what_might_pass_for_a_machine(lines, views):
    by_person = grouped(views, lambda view: view.person)
    pairs = [pair for own in by_person.values() for pair in pairwise(own)]
    assert sum(a.time == b.time and a.section != b.section for a, b in pairs) > 20
    assert sum(a.target == b.target for a, b in pairs) > 50
    assert sum((a.section, b.section) == ("/wp-login", "/account") for a, b in pairs) > 10
    assert any(own[n + 4].time - own[n].time < 10 for own in by_person.values() for n in range(len(own) - 4))
    assert 0.25 < 1 - len({line.person for line in lines if line.label == "asset"}) / len(by_person) < 0.4
    office = max(grouped(views, lambda view: view.address).values(), key=len)
    assert len({view.person for view in office}) > 2 * len({view.agent for view in office}) > 10


def test_disguised_machines_have_peoples_agents(lines):
    agents = {line.agent for line in lines if line.label in (*BURSTS, "monitor")}
    assert agents <= {line.agent for line in lines if line.label == "page_view"}


def test_monitors_repeat_one_page(lines):
    monitors = grouped((line for line in lines if line.label == "monitor"), lambda line: line.address)
    assert len(monitors) >= 3
    for own in monitors.values():
        gaps = np.diff([line.time for line in own])
        assert len({line.target for line in own}) == 1
        assert gaps.max() < 2 * gaps.min()


def test_bursts_are_where_the_truth_says(lines):
    bursts = SITE.truth()["bursts"]
    assert Counter(burst["kind"] for burst in bursts) == {"scraper": 4, "scanner": 2, "botnet": 2}
    for burst in bursts:
        start, end = epoch(burst["start"]), epoch(burst["end"])
        own = [line for line in lines if line.label == burst["kind"] and start <= line.time < end]
        assert (len(own), own[0].time, own[-1].time) == (burst["lines"], start, end - 1)
        addresses = len({line.address for line in own})
        assert addresses > 15 if burst["kind"] == "botnet" else addresses == 1
        if burst["kind"] == "scanner":
            assert 0.5 < sum(line.status == 404 for line in own) / len(own) < 0.95
    assert sum(burst["lines"] for burst in bursts) == sum(line.label in BURSTS for line in lines)


@pytest.mark.parametrize("seed", range(4))
def test_bursts_keep_ten_minutes_from_events_and_each_other(seed):
    truth = Simulation.messy(seed=seed, lines=6000, surges=6, drops=6, bursts=20).truth()
    spans = sorted((epoch(entry["start"]), epoch(entry["end"])) for entry in truth["bursts"] + truth["events"])
    assert len(spans) == 32
    assert all(later[0] - earlier[1] >= 600 for earlier, later in pairwise(spans))


def test_addresses_and_hosts_are_reserved(lines):
    networks = [ipaddress.ip_network(text) for text in ("10.0.0.0/8", "203.0.113.0/24", "2001:db8::/32")]
    for address in map(ipaddress.ip_address, {line.address for line in lines}):
        assert any(address in network for network in networks)
    known = (
        r"(^|\.)(example\.(com|org|net)|(google|bing|duckduckgo|reddit|facebook|instagram)\.com|t\.co)$|^com\.google"
    )
    assert all(re.search(known, urlsplit(url).netloc) for url in {line.referrer for line in lines} - {"-"})


def test_the_seed_decides_the_bytes_and_labels_select_lines():
    simulation = Simulation.messy(lines=3000, duration=7200)
    blocks = list(simulation.labelled_blocks())
    log = b"".join(block.data for block in blocks)
    assert log == b"".join(simulation.blocks()) == b"".join(Simulation.messy(lines=3000, duration=7200).blocks())
    assert log != b"".join(Simulation.messy(seed=1, lines=3000, duration=7200).blocks())
    selected = b"".join(block.select(block.label == "page_view") for block in blocks)
    assert selected.count(b"\n") == simulation.truth()["lines"]["page_view"]


@pytest.mark.parametrize(("count", "duration"), [(1, 300), (2, 86_400), (7, 60), (30, 60), (3001, 61), (999, 864_000)])
@pytest.mark.parametrize("seed", range(3))
def test_lines_are_exact_ordered_and_in_range(seed, count, duration):
    simulation = Simulation.quiet(seed=seed, lines=count, duration=duration, start=1_767_225_583)
    times = [line.time for line in read(simulation)]
    assert len(times) == count == sum(simulation.truth()["lines"].values())
    assert times == sorted(times)
    assert simulation.start <= times[0] <= times[-1] < simulation.start + duration


SIGNS = {
    "referrers": lambda line: line.label == "page_view" and "google.com" in line.referrer,
    "errors": lambda line: line.person >= 0 and line.status >= 400,
    "dated": lambda line: re.match(r"/20\d\d/", line.target),
    "root-files": lambda line: line.target == "/about.html",
    "in-app": lambda line: "FBAN" in line.agent,
    "logins": lambda line: line.status == 302,
    "spa": lambda line: "_rsc=" in line.target,
    "wordpress": lambda line: line.target.startswith("/wp-json"),
    "media": lambda line: line.target.endswith((".ts", ".m4s")),
    "feeds": lambda line: line.label == "feed_reader",
    "health-checks": lambda line: line.label == "health_check",
    "libraries": lambda line: line.label == "library",
    "monitors": lambda line: line.label == "monitor",
    "scrapers": lambda line: line.label == "scraper",
    "scanners": lambda line: line.label == "scanner",
    "botnets": lambda line: line.label == "botnet",
}


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_a_part_adds_only_itself(part):
    lines = read(Simulation(lines=6000, duration=4 * 3600, parts=(part,)))
    assert {name for name, sign in SIGNS.items() if any(map(sign, lines))} == {part} & set(SIGNS)


@pytest.mark.slow
def test_a_quiet_month_has_many_machines_and_quiet_weekends():
    simulation = Simulation.quiet()
    lines = read(simulation)
    assert len(lines) == 200_000
    assert 0.5 < sum(line.person < 0 for line in lines) / len(lines) < 0.7
    assert len(simulation.truth()["bursts"]) == 45
    days = Counter((line.time - simulation.start) // 86_400 for line in lines if line.label == "page_view")
    weekends, weekdays = ([days[day] for day in days if (day % 7 >= 5) == wanted] for wanted in (True, False))
    assert 0.55 < np.mean(weekends) / np.mean(weekdays) < 0.8


@pytest.mark.slow
def test_planted_events_move_the_peoples_views():
    simulation = Simulation.messy(lines=150_000, duration=7200, drops=0)
    (event,) = simulation.truth()["events"]
    start, end = epoch(event["start"]), epoch(event["end"])
    views = [line for line in read(simulation) if line.label == "page_view"]
    during, before = (
        np.mean([view.section == "/world" for view in views if low <= view.time < high])
        for low, high in ((start, end), (0, start))
    )
    assert during > 1.5 * before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parts": ("spam",)}, "no part 'spam'; choose from"),
        ({"bursts": 2}, "--bursts needs machines"),
        ({"parts": PARTS, "bursts": -1}, "--bursts cannot be -1"),
        ({"parts": PARTS, "bursts": 100, "lines": 5000}, r"room for at most \d+ bursts, not 100"),
        ({"small_site": True}, "small_site cannot be"),
        ({}, "only a messy log has labels"),
    ],
)
def test_bad_settings_name_the_remedy(settings, message):
    with pytest.raises(InputError, match=message):
        Simulation(**settings).labelled_blocks()
