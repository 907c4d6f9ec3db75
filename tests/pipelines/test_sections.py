"""Sections that come and go, and a user's changes of them, in whole runs."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pytest
from playwright.sync_api import expect

from flowgauge.cli import main
from flowgauge.pipelines.state import SavedState, saved_settings
from flowgauge.schemas import codec
from flowgauge.schemas.batches import NODES
from flowgauge.stages.incidents.state import as_states
from flowgauge.times import format_time
from tests.browser import visiting
from tests.changing_site import BASE, DAY, HOUR, START, during, log_lines, visits
from tests.server import serving
from tests.support import (
    TABLES,
    assert_same_results,
    closed,
    finish,
    flows,
    read,
    refusal,
    run,
    started,
    summary,
    wait_for,
    write,
)

pytestmark = pytest.mark.slow

ELECTION = log_lines(*visits(BASE | {"/election": during(HOUR, DAY, 25)}, HOUR + 1200))
STEADY = log_lines(*visits(BASE | {"/world/asia": 5, "/travel": 8}, 4 * HOUR, seed=1))
FULL = "--max-sections=4"
FOUR = "--sections=/,/shop,/sport,/world"


def outputs(folder):
    return ["--out", folder / "out", "--state", folder / "state"]


def opened(out):
    return [(row["kind"], row["destination"]) for row in read(out, "incidents").to_pylist() if row["status"] == "open"]


@pytest.fixture(scope="module")
def election(tmp_path_factory):
    """The output folder of one run with a state."""
    folder = tmp_path_factory.mktemp("election")
    run(write(folder / "a.log", ELECTION), *outputs(folder), FULL)
    return folder / "out"


def test_a_new_busiest_section_is_named_in_its_incident(election, tmp_path):
    assert opened(election) == [("surge", "/election")]
    assert read(election, "incidents")["window_start"][0].value / 1000 <= START + HOUR + 120
    sections = summary(election)["sections"]
    assert sections == sorted([*BASE, "/election"])
    run(election.parent / "a.log", "--out", tmp_path, "--sections", ",".join(sections))
    ours, theirs = ({k: n for k, n in flows(out).items() if k[0] > START + 1800} for out in (election, tmp_path))
    assert ours == {key: count for key, count in theirs.items() if key[0] < closed(election)}


def test_runs_shards_and_crashes_change_no_bit(election, tmp_path, monkeypatch):
    def crash(*_):
        raise OSError("crash")

    admission = next(n for n, text in enumerate(ELECTION) if "/election" in text)
    for end, shards in (40, 2), (900, 1), (admission + 30, 3), (admission + 300, 2), (None, 1):
        job = [write(tmp_path / "a.log", ELECTION[:end]), *outputs(tmp_path), FULL, f"--shards={shards}"]
        with monkeypatch.context() as patch:
            patch.setattr(SavedState, "save", crash)
            assert main(["run", *map(str, job)]) == 1
        run(*job)
    assert closed(tmp_path / "out") == closed(election)
    assert_same_results(tmp_path / "out", election)


def test_a_topic_names_the_newcomer_as_files_do(election, tmp_path, topic):
    out, job = tmp_path / "out", [topic.url, *outputs(tmp_path), FULL, "--idle=1h"]
    topic.send(ELECTION[:3000])
    with started(*job) as process:
        wait_for(lambda: closed(out) > START + 1800, process, 120)
    topic.send(ELECTION[3000:])
    with started(*job) as process:
        wait_for(lambda: closed(out) >= closed(election) - 30, process, 120)
        assert "/election" in finish(process)
    assert opened(out) == [("surge", "/election")]
    assert_same_results(out, election)


def test_flink_names_the_newcomer_as_files_do(election, tmp_path, topic, flink):
    out = tmp_path / "out"
    topic.send(ELECTION)
    with started(topic.url, "--out", out, FULL, "--idle=1h", *flink.beam_flags, "--parallelism=2") as process:
        wait_for(lambda: closed(out) == closed(election), process)
        wait_for(lambda: all(len(read(out, name)) == len(read(election, name)) for name in TABLES), process)
        finish(process)
    flink.cancel_all()
    assert summary(out)["sections"] == summary(election)["sections"]
    assert_same_results(out, election)


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    """A state with fixed sections after half of `STEADY`, and in `unchanged` the same after all of it."""
    folder = tmp_path_factory.mktemp("halfway")
    run(write(folder / "a.log", STEADY[: len(STEADY) // 2]), *outputs(folder / "half"), FOUR)
    run(write(folder / "a.log", STEADY), *outputs(shutil.copytree(folder / "half", folder / "unchanged")))
    assert summary(folder / "unchanged" / "out")["sections"] == sorted(BASE)
    return folder


def carry_on(halfway, tmp_path, *flags):
    folder = shutil.copytree(halfway / "half", tmp_path / "changed")
    run(halfway / "a.log", *outputs(folder), *flags)
    return folder


def forecasts(folder, origin, destination):
    table = read(folder / "out", "forecasts")
    return table.filter((pc.field("origin") == origin) & (pc.field("destination") == destination))["mean"].to_pylist()


def baseline(folder, origin, destination):
    detection = codec.unpack(
        codec.unpack((folder / "state/state.flowgauge").read_bytes()).cells["detection.0"].tobytes()
    )
    names, saved = detection.state.names, detection.state.baselines
    leaf = np.searchsorted(saved.flow, names.index(origin) * NODES + names.index(destination))
    return as_states(saved.rows)[leaf - len(saved.flow)]


@pytest.mark.parametrize(
    ("flags", "config", "sections"),
    [
        ([f"{FOUR},/travel"], "", ["/", "/shop", "/sport", "/travel", "/world"]),
        ([f"{FOUR},/world/asia"], "", ["/", "/shop", "/sport", "/world", "/world/asia"]),
        (["--sections=/,/sport"], "", ["/", "/sport"]),
        (["--sections=/,/a,/sport,/travel"], "", ["/", "/a", "/sport", "/travel"]),
        (["--depth=2"], "", sorted(BASE)),
        ([], "[[section]]\nprefix = '/travel'\nname = '/shop'", sorted(BASE)),
        (["--sections=auto", "--max-sections=5"], "", ["/", "/shop", "/sport", "/travel", "/world"]),
        (["--sections=auto", "--max-sections=9", "--depth=2"], "", sorted([*BASE, "/travel", "/world/asia"])),
    ],
    ids=["add", "split", "remove", "swap", "depth", "rule", "auto", "auto and depth"],
)
def test_a_change_raises_no_incident_and_other_flows_keep_what_they_learned(halfway, tmp_path, flags, config, sections):
    changed = carry_on(halfway, tmp_path, *flags, "--config", write(tmp_path / "a.toml", [config]))
    unchanged = halfway / "unchanged"
    assert (summary(changed / "out")["sections"], opened(changed / "out")) == (sections, [])
    last = {name for start, *ends in flows(changed / "out") if start > START + 3.5 * HOUR for name in ends}
    assert last == {"(other)", "(outside)", *sections} - {"/a"}
    for flow in ("(outside)", "/sport"), ("/", "/sport"):
        assert forecasts(changed, *flow) == forecasts(unchanged, *flow)
        ours, theirs = (baseline(folder, *flow) for folder in (changed, unchanged))
        assert ours["learned"] > theirs["learned"] - 20
        assert ours["level"][0] == pytest.approx(theirs["level"][0], rel=0.03)


def test_a_folder_whose_sections_changed_is_read(halfway, tmp_path, capsys):
    out = carry_on(halfway, tmp_path, "--sections=/,/sport,/travel") / "out"
    for command in ["report"], ["smooth", "--draws=50"], ["report"]:
        assert main([*command, str(out)]) == 0
    assert {"/shop", "/travel"} < set(read(out / "smoothed", "rates")["origin"].to_pylist())
    capsys.readouterr()
    assert main(["compare", "--models=auto", "--json", str(out)]) == 0
    assert json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("source", ["folder", pytest.param("topics", marks=pytest.mark.kafka)])
def test_the_dashboard_goes_on_after_flows_have_ended(browser, tmp_path, request, source):
    out, topic = tmp_path / "out", request.getfixturevalue("topic") if source == "topics" else None
    job = [tmp_path / "a.log", *outputs(tmp_path), *(["--out", topic.out] if topic else [])]
    for end, sections in (1000, FOUR), (4000, "--sections=/,/sport"):
        write(job[0], STEADY[:end])
        run(*job, sections)
    with serving(topic.out if topic else out) as url, visiting(browser, url) as page:
        expect(page.locator("#span")).to_contain_text(format_time(closed(out))[11:19])
        page.select_option("#origin-choice", "/")
        page.select_option("#destination-choice", "/sport")
        expect(page.locator("#coming")).to_contain_text("Next 30")
        page.select_option("#destination-choice", "/shop")
        expect(page.locator("#coming")).to_contain_text("no longer followed")


def test_a_savepoint_takes_no_other_sections(halfway, tmp_path, capsys):
    job = [halfway / "a.log", *outputs(shutil.copytree(halfway / "half", tmp_path / "copy"))]
    flink = ["--runner=FlinkRunner", "--savepoint_path", tmp_path]
    assert "its own --sections" in refusal(capsys, *job, "--sections=/", *flink)


def test_a_smaller_limit_retires_the_weakest_and_a_list_fixes_the_sections_again(tmp_path):
    job = [tmp_path / "a.log", *outputs(tmp_path)]
    for end, flags, sections in (
        (6000, ["--max-sections=5"], ["/", "/shop", "/sport", "/travel", "/world"]),
        (12_000, ["--max-sections=3"], ["/", "/travel", "/world"]),
        (16_000, ["--sections=/,/world"], ["/", "/world"]),
        (None, [], ["/", "/world"]),
    ):
        write(job[0], STEADY[:end])
        run(*job, *flags)
        assert summary(tmp_path / "out")["sections"] == sections
    assert opened(tmp_path / "out") == []


def test_the_sections_of_the_reference_flow_are_always_followed(tmp_path):
    run(write(tmp_path / "a.log", STEADY[:5000]), *outputs(tmp_path), FULL, "--reference-flow=/small7,/")
    assert {"/", "/small7"} < set(summary(tmp_path / "out")["sections"])


@pytest.mark.parametrize("flags", [["--sections=/,/world,/culture"], ["--max-sections=9"], ["--depth=2"], []])
def test_the_released_state_takes_other_sections(tmp_path, capsys, flags):
    with tarfile.open(Path(__file__).with_name("formats") / "v1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    job, before = [tmp_path / "a.log", *outputs(tmp_path)], summary(tmp_path / "out")
    assert "add --counting 2" in refusal(capsys, *job, "--sections=auto")
    run(*job, *flags or ["--sections=auto", "--counting=2"])
    after = summary(tmp_path / "out")
    assert after["lines"]["total"] == summary(tmp_path / "whole")["lines"]["total"]
    assert [row["status"] for row in read(tmp_path / "out", "incidents").to_pylist()].count("open") == 1
    if not flags:
        assert set(after["sections"]) >= set(before["sections"])
        assert saved_settings(tmp_path / "state")["sections"] is None
    elif flags[0].startswith("--sections"):
        assert after["sections"] == ["/", "/culture", "/world"] != before["sections"]
        ours, theirs = (read(tmp_path / name, "forecasts") for name in ("out", "whole"))
        is_entry = (pc.field("origin") == "(outside)") & (pc.field("destination") == "/")
        means = ours.filter(is_entry)["mean"].to_pylist()
        assert means == pytest.approx(theirs.filter(is_entry)["mean"].to_pylist()[: len(means)], rel=1e-6)
    else:
        assert after["sections"] == before["sections"]
