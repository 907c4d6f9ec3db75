import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
import zstandard

from flowgauge.errors import InputError
from flowgauge.io.files.decoding import MAX_LINE, Decoder, LineJoiner
from flowgauge.io.logs.file_reader import local_file, read_log
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.logs.inputs import find_logs, list_files
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.batches import PageViews
from flowgauge.settings import Settings
from tests.reference import line, random_log
from tests.support import write

PARSER = Parser(Settings(), 1)
TEXT = "\n".join(random_log(np.random.default_rng(0), 3000)) + "\n"
RAW = TEXT.encode()
FIRST, REST = RAW[: RAW.index(b"\n", 9000) + 1], RAW[RAW.index(b"\n", 9000) + 1 :]


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return out.getvalue()


def views_of(path, content):
    path.write_bytes(content)
    assert find_logs(list_files([str(path)]), Fitter(PARSER.settings)) == ([local_file(path)], [])
    return PageViews.join([batch for batch in read_log(local_file(path), PARSER) if isinstance(batch, PageViews)])


SAVED = {
    "gzip": gzip.compress(RAW),
    "gzip members and padding": gzip.compress(RAW[:1001]) + gzip.compress(b"") + gzip.compress(RAW[1001:]) + bytes(9),
    "bzip2": bz2.compress(RAW),
    "xz": lzma.compress(RAW),
    "zstd frames": zstandard.compress(RAW[:1001]) + zstandard.compress(RAW[1001:]),
    "zip": zipped(
        {"README": b"hello\n", "a/": b"", "a/1.gz": gzip.compress(FIRST[:-1]), "2": REST, "__MACOSX/._2": b"x"}
    ),
    "stored zip": zipped({"a": RAW}, zipfile.ZIP_STORED),
    "tar": gzip.compress(tarred({"1": FIRST, "2": REST})),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "gzip of utf-16": gzip.compress(TEXT.encode("utf-16")),
    "crlf": RAW.replace(b"\n", b"\r\n"),
    "cr": RAW.replace(b"\n", b"\r"),
    "no last newline": RAW[:-1],
    "hole": bytes(9 << 20) + RAW,
}


@pytest.mark.parametrize("form", SAVED)
def test_the_way_a_file_was_saved_changes_nothing(tmp_path, form):
    found, expected = views_of(tmp_path / "a", SAVED[form]), views_of(tmp_path / "b", RAW)
    assert found.feed.reasons.tolist() == expected.feed.reasons.tolist()
    assert (found.time.tolist(), found.visitor.tolist()) == (expected.time.tolist(), expected.visitor.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstandard.compress])
def test_archives_larger_than_a_block_come_out_whole(compress):
    text = b"0123456789\n" * 1_000_000
    packed = compress(text) * 2
    decoder = Decoder("x")
    assert b"".join(decoder.decode(packed[at : at + 999] for at in range(0, len(packed), 999))) == text * 2
    assert b"".join(decoder.decode(iter([packed]))) == text * 2
    assert not decoder.truncated


@pytest.mark.slow
@pytest.mark.parametrize(
    "pack",
    [gzip.compress, lzma.compress, zstandard.compress, lambda raw: zipped({"a": raw}), lambda raw: tarred({"a": raw})],
)
def test_a_truncated_archive_gives_what_is_readable_and_says_so(tmp_path, pack):
    packed = pack("\n".join(random_log(np.random.default_rng(0), 20_000)).encode())
    feed = views_of(tmp_path / "a", packed[: len(packed) // 2]).feed
    assert 8000 < feed.reasons.sum() < 11_000
    assert "ends early" in feed.notes[0]


def test_a_damaged_archive_is_refused(tmp_path):
    packed = gzip.compress(RAW)
    with pytest.raises(InputError, match="damaged archive"):
        views_of(tmp_path / "a", packed[:-8] + bytes(8))


def test_an_endless_line_takes_bounded_memory():
    joiner = LineJoiner()
    blocks = list(joiner.blocks([b"a\nb", *[b"x" * MAX_LINE] * 20, b"\nc\n"]))
    assert [len(text) > MAX_LINE for text in b"".join(blocks).split()] == [False, True, False]
    assert sum(map(len, blocks)) < 2 * MAX_LINE
    assert joiner.used == 20 * MAX_LINE + 6


def test_rejects_have_line_numbers_across_blocks(tmp_path):
    path = write(tmp_path / "a", ["bad" if number % 30_000 == 0 else line(0) for number in range(1, 100_001)])
    rejects = [batch for batch in read_log(local_file(path), PARSER) if not isinstance(batch, PageViews)]
    assert np.concatenate([batch.position for batch in rejects]).tolist() == [30_000, 60_000, 90_000]


def test_folders_and_globs_skip_other_files_and_count_each_once(tmp_path):
    log = write(tmp_path / "access.log", [line(0)])
    write(tmp_path / "error.log", ["[error] upstream timed out"])
    write(tmp_path / "new.log", [])
    (tmp_path / "current").symlink_to(log)
    logs, notes = find_logs(list_files([str(tmp_path), str(tmp_path / "*.log"), str(log)]), Fitter(PARSER.settings))
    assert logs == [local_file(log)]
    assert ["error.log is not an access log" in notes[0], "new.log is empty" in notes[1]] == [True, True]
