"""What each version stored must go on working. A fixture is never written again: a new version adds its own.

`formats/v1.tar.xz` holds `a.log`, and the state and the output folder of this, run on its first 1,500 lines:

    flowgauge run a.log --out out --state state --max-sections 3

Its `whole` is the output folder of a run over all of the log with the same sections.

`formats/v2.tar.xz` is the same for 1,700 lines that end amid a scraper's, with `--shards 2 --exclude "path=/sport/*"`.
"""

import tarfile
from pathlib import Path

import pytest

from flowgauge.cli import main
from tests.support import closed, flows, read, run, summary


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("formats") / "v1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_a_version_1_state_is_resumed(stored):
    assert [row["status"] for row in read(stored / "out", "incidents").to_pylist()] == ["open"]
    run(stored / "a.log", "--out", stored / "out", "--state", stored / "state", "--max-sections=3")
    out, whole = stored / "out", stored / "whole"
    assert (summary(out)["lines"], summary(out)["settings"]["counting"]) == (summary(whole)["lines"], 1)
    assert flows(out) == {key: count for key, count in flows(whole).items() if key[0] < closed(out)}
    assert read(out, "incidents")["id"].equals(read(whole, "incidents")["id"])
    means = read(out, "forecasts")["mean"].to_pylist()
    assert means == pytest.approx(read(whole, "forecasts")["mean"].to_pylist()[: len(means)], rel=1e-6)


def test_a_version_1_state_moves_to_counting_2(stored):
    out, job = stored / "out", ["--out", stored / "out", "--state", stored / "state", "--max-sections=3"]
    before = summary(out)
    run(stored / "a.log", *job, "--counting=2", "--exclude=path=/world/*")
    assert (summary(out)["settings"]["counting"], summary(out)["sections"]) == (2, before["sections"])
    assert summary(out)["lines"]["total"] == summary(stored / "whole")["lines"]["total"]
    assert [row["status"] for row in read(out, "incidents").to_pylist()] == ["open", "resolved"]


def test_a_version_2_state_is_resumed(tmp_path):
    with tarfile.open(Path(__file__).with_name("formats") / "v2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    out, whole = tmp_path / "out", tmp_path / "whole"
    run(tmp_path / "a.log", "--out", out, "--state", tmp_path / "state", "--max-sections=3", "--exclude=path=/sport/*")
    assert closed(out) > closed(whole) - 120
    assert flows(out) == {key: count for key, count in flows(whole).items() if key[0] < closed(out)}


@pytest.mark.parametrize("command", [["report"], ["compare", "--models=auto"], ["smooth", "--draws=50"]])
def test_version_1_tables_are_read(stored, command):
    assert main([*command, str(stored / "whole")]) == 0
