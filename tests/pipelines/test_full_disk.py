"""A real file system that fills up: a tmpfs, in a mount namespace of the test's own."""

import os
import re
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from flowgauge.cli import main
from tests.site import LINES
from tests.support import assert_same_results, read, run, summary, write

pytestmark = pytest.mark.slow


@pytest.fixture
def small(tmp_path):
    """A folder of 24 MB, reached through the root of the process that has mounted it."""
    (mount := tmp_path / "small").mkdir()
    command = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=24m tmpfs "$0" && echo ready && exec cat', mount]
    try:
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    except FileNotFoundError:
        pytest.skip("needs unshare")
    with holder:
        if holder.stdout.readline() != "ready\n":
            pytest.skip("needs user namespaces, to mount a tmpfs")
        yield Path(f"/proc/{holder.pid}/root{mount}")


@contextmanager
def leaving(free, disk):
    with (disk / "ballast").open("wb", buffering=0) as file:
        with suppress(OSError):
            while True:
                file.write(bytes(1 << 20))
        file.truncate(max(os.fstat(file.fileno()).st_size - free, 0))
    yield
    (disk / "ballast").unlink()


def named(capsys, disk):
    """The path in the one line of error, from the disk's root."""
    (error,) = [line for line in capsys.readouterr().err.splitlines() if not re.match(r"\S+Z (info|warning): ", line)]
    found = re.fullmatch(rf"flowgauge: cannot write {disk}/(\S+): No space left on device; make room .* again", error)
    assert found, error
    return found[1]


@pytest.mark.parametrize("full", ["state", "out"])
def test_wherever_it_fills_the_path_is_named_and_the_next_run_goes_on(tmp_path, small, narrow, capsys, full):
    out, state = ((small if name == full else tmp_path) / name for name in ("out", "state"))
    job = [tmp_path / "a.log", "--out", out, "--state", state, "--sections", ",".join(summary(narrow)["sections"])]
    write(job[0], LINES[:5000])
    run(*job)
    write(job[0], [*LINES, "junk"])
    paths = []
    for free in 0, *(int(30_000 * 1.5**power) for power in range(16)):
        with leaving(free, small):
            capsys.readouterr()
            if not (status := main(["run", *map(str, job)])):
                break
        assert status == 1
        paths.append(named(capsys, small))
    assert status == 0
    places = ["state/state.flowgauge"] if full == "state" else ["scratch/before", "scratch/draft", "out/report.html"]
    assert [place for place in places if not any(place in path for path in paths)] == [], paths
    assert_same_results(out, narrow)
    assert (summary(out)["lines"]["total"], len(read(out, "rejects"))) == (20_001, 1)


def test_a_report_that_does_not_fit(small, narrow, capsys):
    with leaving(100_000, small):
        assert main(["report", str(narrow), "--out", str(small / "a.html")]) == 1
    assert (named(capsys, small), list(small.iterdir())) == ("a.html", [])


def test_the_scratch_folder_of_a_run_into_topics(small, log, topic, capsys, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(small))
    with leaving(10_000, small):
        assert main(["run", str(log), "--out", topic.out]) == 1
    assert named(capsys, small).startswith("flowgauge")
    assert (topic.messages("flows"), list(small.iterdir())) == ([], [])
