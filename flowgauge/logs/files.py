"""Finds log files, checks that they are logs, and reads them."""

import glob
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from flowgauge import progress
from flowgauge.errors import InputError
from flowgauge.logs.decoding import BLOCK, Decoder, LineJoiner
from flowgauge.logs.parser import Lines, Parser
from flowgauge.schemas.batches import COMMENT, MALFORMED, PageViews, Rejects
from flowgauge.threads import ordered_map

_SAMPLE = 16 << 20
_BATCH = 1 << 18


def shown(path: str | Path) -> str:
    """A path as text that can be stored, whatever bytes its name holds."""
    return os.fsencode(path).decode(errors="backslashreplace")


def _files_under(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    inside = (file for file in path.rglob("*") if not any(p.startswith(".") for p in file.relative_to(path).parts))
    return sorted(file for file in inside if file.is_file())


def expand(inputs: Sequence[str], must_exist: bool = True) -> dict[Path, bool]:
    """The files that names, folders and globs stand for, each once, and whether it was named itself."""
    files: dict[Path, tuple[Path, bool]] = {}
    for name in inputs:
        path = Path(name).expanduser()
        if path.exists():
            if not (path.is_file() or path.is_dir()):
                raise InputError(f"{name} is not a file or a folder; a pipe must be the only input")
            found = _files_under(path)
        else:
            matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207 - Path.glob takes no absolute pattern
            found = [file for match in matches for file in _files_under(Path(match)) if file.is_file()]
        if must_exist and not found:
            cause = "is a folder with no files" if path.exists() else "does not exist"
            raise InputError(f"{name} {'matches no file' if '*' in name else cause}; check the path")
        for file in found:
            files.setdefault(file.resolve(), (file, file == path))
    return dict(files.values())


def _chunks(path: Path, size: int = BLOCK) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            yield from iter(partial(file.read, size), b"")
    except OSError as error:
        raise InputError(f"cannot read {shown(path)}: {error.strerror}; check the file and its permissions") from None


class Recogniser:
    """Decides whether an input is an access log: one good line near its start is enough."""

    def __init__(self, name: str) -> None:
        self._name, self._size = name, 0
        self._flaw: str | None = None
        self.is_log = False

    def see(self, lines: Lines) -> None:
        if self.is_log or (lines.reason < COMMENT).any():
            self.is_log = True
        elif (bad := lines.reason == MALFORMED).any():
            self._flaw, self._size = self._flaw or lines.describe(int(np.argmax(bad))), self._size + len(lines.data)
            if self._size > _SAMPLE:
                self.conclude()

    def conclude(self) -> bool:
        """True for a log, and false if there were only blank lines and comments. Anything else raises."""
        if self._flaw and not self.is_log:
            raise InputError(f"{self._name} is not an access log in the common or combined format: {self._flaw}")
        return self.is_log


def is_empty(path: Path, parser: Parser) -> bool:
    """Whether a file has no line but blank ones and comments. Raises if it is no access log."""
    joiner, recogniser = LineJoiner(), Recogniser(shown(path))
    chunks = Decoder(shown(path)).decode(_chunks(path, 1 << 16))
    for block in itertools.chain(joiner.blocks(chunks), joiner.last()):
        recogniser.see(parser.parse(block))
        if recogniser.is_log:
            break
    return not recogniser.conclude()


def find_logs(inputs: Sequence[str], parser: Parser) -> tuple[list[Path], list[str]]:
    """The logs among the inputs, and a note for each file that is passed over.

    A file that was named and is no log is an error. One that a folder or a glob brought is passed over.
    """
    logs, notes = [], []
    for path, named in expand(inputs).items():
        try:
            if is_empty(path, parser):
                notes.append(f"{shown(path)} is empty")
            else:
                logs.append(path)
        except InputError as error:
            if named:
                raise
            notes.append(str(error))
    if not logs:
        others = f" (and none of the {len(notes) - 1} other files is a log)" if len(notes) > 1 else ""
        raise InputError(f"{notes[0]}{others}; give a web server's access log")
    return logs, [f"Skipped: {note}" for note in notes]


def gather(results: Iterable[tuple[PageViews, Rejects | None]]) -> Iterator[PageViews | Rejects]:
    """Join the results of small blocks into batches that are worth sending."""
    held: list[PageViews] = []
    size = 0
    for views, rejects in results:
        if rejects:
            yield rejects
        held.append(views)
        size += len(views.time) + len(views.feed.second)
        if size >= _BATCH:
            yield PageViews.join(held)
            held, size = [], 0
    if held:
        yield PageViews.join(held)


def read_log(path: Path, name: str, parser: Parser) -> Iterator[PageViews | Rejects]:
    """Parse a whole file, on all cores."""
    size = max(path.stat().st_size, 1)
    decoder, joiner = Decoder(name), LineJoiner()

    def chunks() -> Iterator[bytes]:
        for number, chunk in enumerate(_chunks(path)):
            progress.report(f"Reading {name}", number * BLOCK / size)
            yield chunk

    def parse(block: memoryview) -> tuple[int, PageViews, Rejects | None]:
        lines = parser.parse(block)
        return len(lines), *lines.results(name, np.arange(1, len(lines) + 1))

    def results() -> Iterator[tuple[PageViews, Rejects | None]]:
        before = 0
        blocks = itertools.chain(joiner.blocks(decoder.decode(chunks())), joiner.last())
        for count, views, rejects in ordered_map(parse, blocks):
            yield views, rejects and replace(rejects, position=rejects.position + before)
            before += count
        if decoder.cut:
            yield PageViews.of_notes([decoder.cut_note(before)]), None

    return gather(results())
