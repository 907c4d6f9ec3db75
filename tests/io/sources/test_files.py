"""Which lines are read from files that grow and rotate. Each must come exactly once."""

import gzip
import os
import shutil

import numpy as np
import pytest

from flowgauge.errors import InputError
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.sources.files import FilesPosition, FilesSource
from flowgauge.io.sources.protocol import ReadOptions
from flowgauge.schemas import codec
from flowgauge.schemas.batches import PageViews
from flowgauge.settings import Settings
from tests.reference import line


class Site:
    """Writes lines whose times number them, and reads them as a new process would each time."""

    def __init__(self, folder, *inputs):
        self.folder, self.log = folder, folder / "access.log"
        self.inputs, self.saved = [str(folder / name) for name in inputs], codec.pack(FilesPosition())
        self.written, self.seen = 0, []

    def write(self, count, path=None):
        with (path or self.log).open("a") as file:
            file.writelines(f"{line(second)}\n" for second in range(self.written, self.written + count))
        self.written += count

    def rotate(self, how):
        for old in sorted(self.folder.glob("access.log.*"), key=lambda path: -int(path.name.split(".")[2])):
            text = gzip.decompress(old.read_bytes()) if old.suffix == ".gz" else old.read_bytes()
            (self.folder / f"access.log.{int(old.name.split('.')[2]) + 1}.gz").write_bytes(gzip.compress(text, 1))
            old.unlink()
        if how == "rename":
            self.log.rename(self.folder / "access.log.1")
        else:
            shutil.copy(self.log, self.folder / "access.log.1")
        self.log.write_bytes(b"")

    def read(self):
        source = FilesSource(
            self.inputs, Fitter(Settings(lateness=10**6), salt=1), ReadOptions(resumable=True), codec.unpack(self.saved)
        )
        batches = [batch for batches in source.poll() for batch in batches]
        assert all(isinstance(batch, PageViews) for batch in batches)
        self.saved = codec.pack(source.position)
        self.seen += (PageViews.join(batches).time // 1000).tolist()
        return sorted(self.seen)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", ["access.log", "access.log*", "."])
@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_writes_rotations_and_runs(tmp_path, inputs, seed):
    rng, site = np.random.default_rng(seed), Site(tmp_path, inputs)
    site.write(1)
    site.read()
    for _ in range(40):
        action = rng.choice(["write", "write", "read", "read", "rename", "copy"])
        if action == "write":
            site.write(int(rng.choice([1, 3, 50])))
        elif action == "read":
            assert site.read() == list(range(site.written))
        else:
            site.rotate(action)
    assert site.read() == list(range(site.written))


def test_old_rotations_are_read_only_when_asked_for(tmp_path):
    site = Site(tmp_path, "access.log")
    site.write(5)
    site.rotate("rename")
    site.write(5)
    assert site.read() == [5, 6, 7, 8, 9]
    site.rotate("rename")
    assert site.read() == [5, 6, 7, 8, 9]
    site.inputs = [str(tmp_path / "access.log*")]
    assert site.read() == list(range(10))


def test_a_writer_may_go_on_with_a_renamed_file(tmp_path):
    site = Site(tmp_path, "access.log")
    site.write(5)
    site.read()
    site.log.rename(tmp_path / "elsewhere")
    site.write(5, tmp_path / "elsewhere")
    site.write(5)
    assert site.read() == list(range(15))


def test_half_a_line_waits_for_its_end_unless_it_is_abandoned(tmp_path):
    site, text = Site(tmp_path, "access.log"), f"{line(0)}\n{line(1)}\n{line(2)}"
    site.log.write_text(text[:150])
    assert site.read() == [0]
    site.log.write_text(text)
    assert site.read() == [0, 1]
    os.utime(site.log, (0, 0))
    assert site.read() == site.read() == [0, 1, 2]


def test_a_copy_in_the_making_and_a_hole_add_nothing(tmp_path):
    site = Site(tmp_path, "access.log")
    site.write(100)
    site.read()
    whole = site.log.read_bytes()
    (tmp_path / "access.log.1").write_bytes(whole[:5000])
    (tmp_path / "access.log.2.gz").write_bytes(gzip.compress(whole)[:300])
    assert site.read() == list(range(100))
    site.log.write_bytes(bytes(len(whole)))
    for _ in range(3):
        site.write(20)
        assert site.read() == list(range(site.written))


def test_two_servers_that_start_with_the_same_line_are_two_logs(tmp_path):
    site = Site(tmp_path, "*.log")
    (tmp_path / "a.log").write_text(f"{line(0)}\n{line(1)}\n{line(3)}\n")
    (tmp_path / "b.log").write_text(f"{line(0)}\n{line(2)}\n")
    assert site.read() == site.read() == [0, 0, 1, 2, 3]


def test_only_a_named_file_must_be_a_log(tmp_path):
    (tmp_path / "error.log").write_text("upstream timed out\n")
    site = Site(tmp_path, ".")
    site.write(2)
    assert site.read() == [0, 1]
    with pytest.raises(InputError, match="not an access log"):
        Site(tmp_path, "error.log").read()
