"""Whole runs over messy logs: what is counted, what is said, and what a state does when the rules change."""

import gzip

import numpy as np
import pytest

from benchmarks.counting import evaluate
from flowgauge.cli import main
from flowgauge.settings import Settings
from flowgauge.simulate import Simulation
from flowgauge.stages.bot_filter.rules import RULES
from tests import reference, reference_people
from tests.reference import line
from tests.site import FEW, messy_lines
from tests.support import (
    assert_same_results,
    closed,
    findings,
    finish,
    flows,
    inspect,
    lines_read,
    read,
    refusal,
    run,
    started,
    summary,
    wait_for,
    write,
)

pytestmark = pytest.mark.slow


def test_a_messy_log_equals_brute_force(messy):
    views, found = reference_people.page_views(messy_lines()), summary(messy)
    assert (found["lines"]["page_view"], found["sections"]) == (len(views), reference_people.top_sections(views, 6))
    assert flows(messy) == reference_people.flows(views, found["sections"])
    assert {row["cause"] for row in found["left_out"]} >= RULES.keys() - {"no user agent", "unknown agents"}
    for reason in "asset", "bot", "method", "status":
        assert sum(row["lines"] for row in found["left_out"] if row["reason"] == reason) == found["lines"][reason] > 0


def test_line_order_files_shards_and_restarts_change_nothing(tmp_path, messy):
    lines = messy_lines()
    shuffled = np.random.default_rng(0).permutation(lines)
    (tmp_path / "b.gz").write_bytes(gzip.compress("\n".join(shuffled[9000:]).encode()))
    run(write(tmp_path / "a.log", shuffled[:9000]), tmp_path / "b.gz", "--out", tmp_path / "one", "--shards=3", FEW)
    assert_same_results(tmp_path / "one", messy)
    assert summary(tmp_path / "one") == summary(messy)
    job = [
        "--out",
        tmp_path / "many",
        "--state",
        tmp_path / "state",
        "--sections",
        ",".join(summary(messy)["sections"]),
    ]
    for part, shards in enumerate([2, 1, 4, 3, 3, 1], 1):
        run(write(tmp_path / "a.log", lines[: part * 6000]), *job, "--shards", shards)
    assert closed(tmp_path / "many") > closed(messy) - 300
    assert_same_results(tmp_path / "many", messy)


@pytest.mark.parametrize(
    "simulation",
    [Simulation.messy(seed=7, lines=300_000), Simulation.quiet(seed=7, lines=70_000, duration=864_000)],
    ids=["busy", "quiet"],
)
def test_the_people_of_a_messy_site_are_found(simulation):
    found, older = (evaluate(simulation, Settings(counting=counting)) for counting in (2, 1))
    assert max(abs(found["entries"]), abs(found["moves"])) < 0.03 < older["moves"]
    assert found["dropped"] < 0.01
    assert len(found["reported"]) <= found["bursts"] / 10 < len(older["reported"])


def test_inspect_agrees_and_names_programs_but_no_result_does(tmp_path, capsys):
    lines = [
        *messy_lines()[:3000],
        *(line(1_772_409_700, "/a?secret=1", "192.0.2.77", agent=a) for a in ("Canary/1.0", reference.BROWSER)),
    ]
    flags = [write(tmp_path / "a.log", lines), "--exclude", "address=192.0.2.77 agent=X11", "--keep=query=secret=2"]
    run(*flags, "--out", tmp_path / "out")
    printed, found = capsys.readouterr().out, findings(capsys, *flags)
    assert "--exclude address=... agent=..." in printed and "/wp-content/*" in printed
    assert [{**row, "agents": 0} for row in found["left_out"]] == [
        {**row, "agents": 0} for row in summary(tmp_path / "out")["left_out"]
    ]
    assert "Canary 1" in inspect(capsys, write(tmp_path / "b.log", lines[-2:]))
    run(*flags, "--out", tmp_path / "again", "--state", tmp_path / "state")
    assert b"Canary" not in (tmp_path / "state" / "state.flowgauge").read_bytes()
    for text in printed, *((tmp_path / "out" / name).read_text() for name in ("summary.json", "report.html")):
        assert [word for word in ("Canary", "192.0.2.77", "secret=") if word in text] == []


def test_rules_in_the_config_add_to_those_of_the_flags(tmp_path, capsys):
    config = [
        'keep = ["path=/feed"]',
        'window = "auto"',
        "[[exclude]]",
        'path = ["/a", "/b"]',
        'address = "10.0.0.0/24"',
    ]
    log = write(
        tmp_path / "a.log", [*(line(0, path) for path in ("/a", "/b", "/c", "/d", "/feed")), line(0, "/a", "10.0.1.1")]
    )
    flags = ["--config", write(tmp_path / "a.toml", config), "--exclude=path=/c"]
    found = findings(capsys, log, *flags, "--write-config", tmp_path / "b.toml")
    assert (found["sections"], found["lines"]["page_view"]) == (["/a", "/d", "/feed"], 3)
    assert findings(capsys, log, "--config", tmp_path / "b.toml")["left_out"] == found["left_out"]
    table = write(tmp_path / "a.csv", ["time,count", "2026-01-01,1", "2026-01-02,2", "2026-01-03,2"])
    assert main(["series", str(table), "--config", str(tmp_path / "a.toml"), "--out", str(tmp_path / "out")]) == 0
    assert "did you mean path" in refusal(
        capsys, log, "--config", write(tmp_path / "c.toml", ["[[keep]]", 'paths = "/a"'])
    )


def test_an_api_gets_a_note_and_one_flag(tmp_path, capsys):
    calls = [("GET", "users/7"), ("POST", "orders"), ("GET", "items")] * 20
    lines = [
        line(n, f"/api/v2/{path}", f"10.0.0.{n // 3}", method=method, agent="okhttp/4.12")
        for n, (method, path) in enumerate(calls)
    ]
    log = write(tmp_path / "a.log", lines)
    run(log, "--out", tmp_path / "none")
    assert "add --api" in capsys.readouterr().out
    run(log, "--out", tmp_path / "out", "--api")
    assert (
        sum(count for key, count in flows(tmp_path / "out").items() if key[1:] == ("/api/v2/users", "/api/v2/orders"))
        == 20
    )


def test_a_quiet_month_is_warned_of_at_once_and_auto_suits_it(tmp_path, capsys, monkeypatch):
    lines = [line(1_700_000_000 + 75 * n, "/ab"[: 1 + n % 3], f"10.0.{n // 800}.{n // 4 % 200}") for n in range(9000)]
    log = write(tmp_path / "a.log", lines)
    with monkeypatch.context() as patch:
        patch.setattr("flowgauge.cli.commands.run.run", lambda *_: "Not run")
        for flags, is_warned in ([], True), (["--window=30s"], False), (["--window=auto"], False):
            run(log, "--out", tmp_path / "none", *flags)
            assert ("--window auto, which would take 15m" in capsys.readouterr().err) == is_warned
    assert findings(capsys, log, "--window=auto")["settings"]["window"] == 900
    job = [log, "--window=auto", "--out", tmp_path / "out", "--state", tmp_path / "state"]
    run(*job)
    write(log, [*lines, *(line(1_700_700_000 + n // 50, client=f"10.1.{n // 200}.{n % 200}") for n in range(20_000))])
    run(*job)
    assert summary(tmp_path / "out")["settings"]["window"] == 900
    assert "pipe" in refusal(capsys, "-", "--window=auto", "--out", tmp_path / "piped")


def test_a_state_keeps_its_rules_until_asked_and_the_change_raises_no_incident(tmp_path, capsys):
    simulation = Simulation.messy(lines=150_000, duration=8 * 3600, surges=0, drops=0, bursts=0, start=1_772_438_400)
    lines, out = b"".join(simulation.blocks()).decode().splitlines(), tmp_path / "out"
    job = [tmp_path / "a.log", "--out", out, "--state", tmp_path / "state", "--false-alarms=1/week"]
    surge = [
        line(simulation.start + 7 * 3600 + n // 4, "/world/x", f"10.200.{n // 200}.{n % 200}") for n in range(2000)
    ]
    changed = None
    for end, flags, counting in (
        (30_000, ["--counting=1"], 1),
        (50_000, [], 1),
        (52_000, ["--counting=2"], 2),
        (None, [], 2),
    ):
        changed = closed(out) if "--counting=2" in flags else changed
        run(write(job[0], lines[:end] + surge * (end is None)), *job[1:], *flags)
        assert summary(out)["settings"]["counting"] == counting
    opened = [
        row
        for row in read(out, "incidents").to_pylist()
        if row["status"] == "open" and row["window_start"].timestamp() >= changed
    ]
    assert [(row["kind"], row["destination"], row["start"].timestamp()) for row in opened] == [
        ("surge", "/world", simulation.start + 7 * 3600)
    ]
    forecasts = read(out, "forecasts").to_pylist()
    means = [row["mean"] for row in forecasts if row["window_start"].timestamp() == changed]
    assert means == [row["next_mean"] for row in forecasts if row["window_start"].timestamp() == changed - 30]
    assert "has moved to counting 2" in refusal(capsys, *job, "--counting=1")


def test_a_live_api_is_told_of_the_flag_and_later_pages_get_their_sections(tmp_path):
    log = write(tmp_path / "a.log", [line(n, f"/api/items/{n}", agent="okhttp/4.12") for n in range(600)])
    with started(log, "--follow", "--out", tmp_path / "out", "--idle=1h") as process:
        wait_for(lambda: lines_read(tmp_path / "out") == 600, process)
        assert any("add --api" in note for note in summary(tmp_path / "out")["notes"])
        with log.open("a") as file:
            file.writelines(line(600 + n, f"/{'ab'[n % 2]}", f"10.0.1.{n}") + "\n" for n in range(200))
        wait_for(lambda: lines_read(tmp_path / "out") == 800, process)
        finish(process)
    assert summary(tmp_path / "out")["sections"] == ["/a", "/b"]
    assert sum(count for key, count in flows(tmp_path / "out").items() if key[1:] == ("(outside)", "/b")) == 60
