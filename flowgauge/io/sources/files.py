"""Tails files that grow and are rotated.

Each poll lists the inputs and their rotations, skips a file whose inode, size and time of change are as before, finds
the `FileCursor` of any other by its content, and reads on from it.
"""

import itertools
import os
import re
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from flowgauge import progress
from flowgauge.errors import InputError
from flowgauge.io.files.decoding import LineJoiner
from flowgauge.io.logs.file_reader import display_path, local_file
from flowgauge.io.logs.headers import MAX_PREAMBLE_LINES, Header, HeaderSegments, HeaderTracker
from flowgauge.io.logs.inference.fitting import Fitter
from flowgauge.io.logs.inputs import check_log, expand, fit_files
from flowgauge.io.sources.file_cursors import HEAD_LINES, TAIL_BYTES, FileCursor, OpenLog
from flowgauge.io.sources.line_source import POLL_SECONDS, LineSource
from flowgauge.io.sources.protocol import Parsed, ReadOptions
from flowgauge.io.sources.watermarks import WatermarkTracker
from flowgauge.schemas.batches import PageViews
from flowgauge.schemas.codec import stored_as
from flowgauge.threads import ordered_map

_ROTATED = re.compile(r"(.+?)(?:[._-][0-9][0-9T._-]*|\.old)?(?:\.(?:gz|bz2|xz|zst|zip))?")
_MAX_CURSORS = 5000
_ABANDONED_SECONDS = 600
_MAX_RECHECKED_BYTES = 1 << 20


@stored_as("files_position")
@dataclass
class FilesPosition:
    """What has been read.

    Attributes:
        marks: A cursor for each log, the most recently read last.
        inputs: The named inputs that have been seen.
        finished: The versions of files that hold nothing new, by `_version`.
        clocks: The watermarks.
    """

    marks: list[FileCursor] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    finished: list[str] = field(default_factory=list)
    clocks: WatermarkTracker = field(default_factory=WatermarkTracker)


class FileKind(Enum):
    """Why a file is looked at."""

    NAMED = "an input"
    MATCHED = "in a folder or a glob that is an input, and perhaps no log"
    ROTATED = "a rotation of an input, made since that was first read"
    SIBLING = "read only if it turns out to be a log that has been read before"


_GIVEN = (FileKind.NAMED, FileKind.MATCHED)


def _version(status: os.stat_result, kind: FileKind) -> str:
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {kind in _GIVEN}"


class FilesSource(LineSource):
    """A `Source`. The rotations beside an input are read too, unless they were there before it was first read."""

    name = "files"

    def __init__(self, inputs: Sequence[str], fitter: Fitter, options: ReadOptions, position: FilesPosition) -> None:
        super().__init__(fitter, options, position.clocks)
        self.position, self._inputs = position, inputs
        self._known = expand(inputs)
        self._not_logs: set[int] = set()
        self._fit(self._known)
        for path, named in self._known.items():
            if named and display_path(path.absolute()) not in position.inputs:
                check_log(local_file(path), fitter)

    def _fit(self, paths: dict[Path, bool]) -> None:
        self._parser = fit_files({local_file(path): named for path, named in paths.items()}, self._fitter)

    def _files(self) -> dict[Path, FileKind]:
        found = self._known | expand(self._inputs, must_exist=False)
        given = {path: FileKind.NAMED if named else FileKind.MATCHED for path, named in found.items()}
        siblings: dict[Path, FileKind] = {}
        inodes, seen = {cursor.inode for cursor in self.position.marks if cursor.wanted}, set(self.position.inputs)
        for folder in {path.parent for path, named in found.items() if named}:
            for entry in os.scandir(folder) if os.access(folder, os.R_OK) else ():
                match = _ROTATED.fullmatch(entry.name)
                if match and found.get(current := folder / match[1]):
                    siblings[folder / entry.name] = (
                        FileKind.ROTATED if display_path(current.absolute()) in seen else FileKind.SIBLING
                    )
                elif entry.inode() in inodes:
                    siblings[folder / entry.name] = FileKind.SIBLING
        return siblings | given

    def poll(self) -> Iterator[Parsed]:
        position, finished = self.position, []
        unchanged = set(position.finished)
        for path, kind in self._files().items():
            version = ""
            try:
                if not path.is_file():
                    continue
                if (version := _version(path.stat(), kind)) not in unchanged:
                    with path.open("rb") as file:
                        log = OpenLog(file, display_path(path), self._parser)
                        if not (yield from self._read(log, path, kind)):
                            continue
                    version = _version(log.status, kind)
                finished.append(version)
            except FileNotFoundError:
                continue  # It has just been rotated, and the next poll will find it.
            except (OSError, InputError) as error:
                cause = (
                    f"cannot read {display_path(path)}: {error.strerror}" if isinstance(error, OSError) else str(error)
                )
                if kind is FileKind.NAMED:
                    raise InputError(cause) from None
                finished.append(version)
                yield [PageViews.of_notes([f"Skipped: {cause}"])]
        named = [display_path(path.absolute()) for path, is_named in self._known.items() if is_named]
        position.inputs = list(dict.fromkeys([*position.inputs, *named]))[-_MAX_CURSORS:]
        position.finished, position.marks = finished, position.marks[-_MAX_CURSORS:]
        if self._options.endless and not self._has_new_lines:
            time.sleep(POLL_SECONDS)
        yield self._caught_up(finished=not self._options.endless)

    def _cursor(self, log: OpenLog, path: Path, kind: FileKind) -> tuple[FileCursor | None, bytes | None]:
        """A log's cursor, which is made if it is new, and the bytes before it. None for a file with nothing to read."""
        cursors = self.position.marks
        cursor, tail = log.find(cursors)
        if cursor is None and len(head := log.head()):
            if kind in _GIVEN and not self._fitter.samples:  # The inputs were empty at the start.
                self._fit({path: kind is FileKind.NAMED})
            if kind is FileKind.MATCHED:
                if log.status.st_ino in self._not_logs and log.status.st_size > _MAX_RECHECKED_BYTES:
                    return None, None
                self._not_logs.add(log.status.st_ino)
                check_log(local_file(path), self._fitter)
                self._not_logs.remove(log.status.st_ino)
            cursors.append(cursor := FileCursor(head, log.status.st_ino, wanted=kind is not FileKind.SIBLING))
            return cursor, b""
        if cursor and tail is not None:
            cursor.wanted |= kind in _GIVEN
            cursor.head = log.head() if cursor.lines <= HEAD_LINES else cursor.head
        return cursor, tail

    def _read(self, log: OpenLog, path: Path, kind: FileKind) -> Generator[Parsed, None, bool]:
        """Give out what is new, and return whether nothing is left in this version of the file."""
        cursor, tail = self._cursor(log, path, kind)
        if cursor is None or tail is None or not cursor.wanted:
            return True
        self.position.marks.remove(cursor)
        self.position.marks.append(cursor)
        start, joiner, abandoned = cursor.offset, LineJoiner(), time.time() - log.status.st_mtime > _ABANDONED_SECONDS

        headers = HeaderTracker(
            log.name, self._parser.settings, cursor.header, at_top=cursor.lines < MAX_PREAMBLE_LINES
        )

        def blocks() -> Iterator[tuple[memoryview, HeaderSegments, int, Header | None]]:
            for block in itertools.chain(joiner.blocks(log.chunks(start)), joiner.last() if abandoned else ()):
                yield block, headers.segments(block), joiner.used, headers.current

        for block, _, used, header, lines in ordered_map(lambda item: (*item, self._parser.parse(*item[:2])), blocks()):
            if used > 1 << 24:
                progress.report(f"Reading {log.name}", log.fraction_read)
            batches = self._results(lines, log.name, cursor.lines)
            tail = (tail + block[-TAIL_BYTES:])[-TAIL_BYTES:]
            cursor.inode, cursor.offset, cursor.tail = log.status.st_ino, start + used, log.tail_digest(tail)
            cursor.lines, cursor.header = cursor.lines + len(lines), header
            yield batches
        if log.decoder.truncated and abandoned:
            yield [PageViews.of_notes([log.decoder.truncation_note(cursor.lines)])]
        return not any(joiner.last())
