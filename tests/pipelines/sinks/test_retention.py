"""`--keep` with a length of time."""

import itertools
import os
import shutil
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flowgauge.cli import main
from flowgauge.cli.options.parser import parse
from flowgauge.io.results import parquet
from flowgauge.io.results.counts import read_counts
from flowgauge.io.results.reader import FolderResults
from flowgauge.io.results.retention import Retention, expire
from flowgauge.schemas.tables import INCIDENTS
from flowgauge.times import format_time, parse_time
from tests.reference import line
from tests.support import closed, read, refusal, run, summary, write

START, HOUR = 1_700_006_400, 3600
TIMED = ("flows", "forecasts", "effects")


def hours(first, end):
    """A small site, with one malformed line an hour."""
    for second in range(START + first * HOUR, START + end * HOUR, 20):
        yield line(second, f"/{'abc'[second // 20 % 3]}/", f"10.0.{second // 60 % 200}.1")
        if second % HOUR == 0:
            yield f"junk {(second - START) // HOUR}"


def advance(folder, end, *flags, status=0):
    log = write(folder / "a.log", hours(0, end))
    job = [log, "--out", folder / "out", "--state", folder / "state", "--window=1m", "--sections=/a,/b,/c"]
    assert main(["run", *map(str, job), *flags]) == status
    return folder / "out"


def starts(table):
    return [millis // 1000 for millis in table["window_start"].cast("int64").to_pylist()]


def assert_holds_the_end_of(out, whole):
    cutoff = parse_time(summary(out)["windows"]["expired"])
    for name in TIMED:
        theirs = read(whole, name)
        wanted = theirs.filter(pa.array([cutoff <= start < closed(out) for start in starts(theirs)]))
        assert len(wanted) and read(out, name).equals(wanted), name


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return advance(tmp_path_factory.mktemp("whole"), 8)


@pytest.mark.slow
def test_a_small_site_stays_level_and_every_command_reads_what_is_left(tmp_path, whole, capsys):
    sizes = []
    for end in range(1, 9):
        out = advance(tmp_path, end, "--keep=2h")
        sizes.append(sum(file.stat().st_size for file in out.rglob("*.parquet")))
    assert max(sizes[2:]) < 1.1 * min(sizes[2:]) and sizes[-1] < 2.5 * sizes[0]
    assert_holds_the_end_of(out, whole)
    windows = summary(out)["windows"]
    assert 2 * HOUR <= closed(out) - parse_time(windows["start"]) < 2 * HOUR + 240
    assert (windows["expired"], windows["observed"]) == (windows["start"], len(set(starts(read(out, "forecasts")))))
    assert read(out, "rejects")["text"].to_pylist() == ["junk 5", "junk 6", "junk 7"]
    assert "have expired" in capsys.readouterr().out
    for command in ["report"], ["compare", "--models=bdfm"], ["smooth", "--draws=40"]:
        assert main([*command, str(out)]) == 0
    assert min(starts(pq.read_table(out / "smoothed" / "effects"))) == parse_time(windows["start"])
    advance(tmp_path, 8)
    assert summary(out)["windows"] == windows and "keep" not in summary(out)


@pytest.mark.slow
def test_a_crash_at_any_step_of_expiry_shows_no_expired_row_and_loses_no_other(tmp_path, whole, monkeypatch):
    monkeypatch.setattr(parquet, "TARGET_BYTES", 1000)
    (base := tmp_path / "base").mkdir()
    for end in 1, 2, 3:
        advance(base, end, "--keep=30d")
    for step in itertools.count():
        folder, calls = shutil.copytree(base, tmp_path / str(step)), itertools.count()

        def crashing(method, step=step, calls=calls):
            def call(path, *arguments, **options):
                if path.parent.parent.name == "out" and path.parent.name[0] != "." and path.exists():  # noqa: SIM102
                    if next(calls) == step:
                        raise OSError("crash")
                return method(path, *arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in "unlink", "replace":
                patch.setattr(Path, name, crashing(getattr(Path, name)))
            job = [folder / "a.log", "--out", folder / "out", "--state", folder / "state", "--window=1m", "--keep=1h"]
            if main(["run", *map(str, job)]) == 0:
                break
        out = folder / "out"
        assert read_counts(FolderResults.open(out)).starts[0] == parse_time(summary(out)["windows"]["expired"])
        assert_holds_the_end_of(advance(folder, 3), whole)
        assert [file for file in out.rglob(".*") if file.is_file()] == []
    assert step > 4


def incidents(folder, *files):
    (table := folder / "incidents").mkdir()
    for number, rows in enumerate(files):
        records = [{"window_start": at * 1000, "id": name, "status": status} for at, name, status in rows]
        parquet.write_file(table / parquet.part_name(number), pa.Table.from_pylist(records, INCIDENTS.schema()))
    return table


@pytest.mark.parametrize(("trim", "left"), [(True, "bbd"), (False, "bdccb")])
def test_an_incident_stays_until_it_has_been_resolved_for_long_enough(tmp_path, trim, left):
    table = incidents(
        tmp_path,
        [(1, "a", "open"), (2, "a", "resolved")],
        [(3, "b", "open"), (4, "d", "open"), (5, "c", "open")],
        [(6, "c", "resolved")],
        [(100, "b", "resolved")],
    )
    expire(table, 100, trim=trim)
    assert sorted(pq.read_table(table)["id"].to_pylist()) == sorted(left)


def test_rejects_from_before_there_was_a_retention_expire_by_the_time_of_their_file(tmp_path):
    (table := tmp_path / "rejects").mkdir()
    for number, changed in enumerate([100, 200]):
        parquet.write_file(file := table / parquet.part_name(number), pa.table({"text": [str(changed)]}))
        os.utime(file, (changed, changed))
    for cutoff, left in (99, ["100", "200"]), (150, ["200"]), (200, []):
        expire(table, cutoff, trim=True)
        assert pq.read_table(table)["text"].to_pylist() == left


def test_results_ahead_of_the_present_expire_nothing_early():
    now = int(time.time())
    assert Retention(HOUR, 30).cutoff(now + 23 * HOUR) <= time.time() - HOUR


@pytest.mark.slow
def test_a_run_over_files_keeps_only_its_end(tmp_path):
    run(write(tmp_path / "a.log", hours(0, 3)), "--out", tmp_path / "out", "--window=1m", "--keep=1h")
    assert summary(tmp_path / "out")["windows"]["start"] == format_time(START + 2 * HOUR)
    assert min(starts(read(tmp_path / "out", "flows"))) == START + 2 * HOUR


def test_rules_and_a_retention_share_the_flag_and_the_key(tmp_path):
    def kept(*flags, config="[]"):
        file = write(tmp_path / "a.toml", [f"keep = {config}"])
        options = parse(["run", "a.log", "--out=out", f"--config={file}", *(f"--keep={flag}" for flag in flags)])
        return getattr(options, "keep", None), getattr(options, "retention", None)

    assert kept("30d") == kept(config='"30d"') == (None, 30 * 86400)
    assert kept("agent=30d") == (["agent=30d"], None)
    assert kept("2h", "agent=B", config='["30d", { agent = "A" }]') == (["agent=A", "agent=B"], 2 * HOUR)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out=out", "--keep=30"], "with its unit"),
        (["--out=out", "--keep=6m"], "from 1h"),
        (["--out=out", "--keep=4w"], "not a length of time"),
        (["--out=out", "--keep=MyApp"], "not a rule"),
        (["--out=kafka://127.0.0.1:1/a", "--keep=30d"], "retention.ms"),
    ],
)
def test_what_could_delete_by_mistake_is_refused(capsys, flags, cause):
    assert cause in refusal(capsys, "a.log", *flags)
