"""Identifies a log by a fingerprint of its content, and keeps the offset reached in it.

Names and inodes do not survive rotation: a file is renamed, or copied and truncated, and later compressed. So a file
matches a cursor if its first `HEAD_LINES` lines and the `TAIL_BYTES` before the offset have the same keyed hashes.
"""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from flowgauge.arrays import Hashes
from flowgauge.io.files.archives import BLOCK
from flowgauge.io.files.decoding import Decoder, LineJoiner
from flowgauge.io.logs.converters import converter
from flowgauge.io.logs.headers import Header
from flowgauge.io.logs.kernels.hashing import fingerprints
from flowgauge.io.logs.lines import line_bounds
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.codec import stored_as

HEAD_LINES = 32
TAIL_BYTES = 512


@stored_as("file_mark")
@dataclass(eq=False)
class FileCursor:
    """The offset reached in one log, under whatever name.

    Attributes:
        head: Keyed hashes of its first lines.
        inode: Where it was last read.
        offset: How many bytes have been read, after decompression.
        lines: How many lines those were.
        tail: A keyed hash of the last of those bytes.
        wanted: False for an old rotation that lay beside the input at the start, and was not asked for.
        header: The names of the columns at the place reached.
    """

    head: Hashes
    inode: int
    offset: int = 0
    lines: int = 0
    tail: str = ""
    wanted: bool = True
    header: Header | None = None

    def starts_like(self, head: Hashes) -> bool:
        shared = min(len(head), len(self.head))
        return bool((head[:shared] == self.head[:shared]).all())


class OpenLog:
    """An open file, seen as its decoded bytes."""

    def __init__(self, file: BinaryIO, name: str, parser: Parser) -> None:
        self._file, self.name, self._salt = file, name, parser.salt
        self.status = os.fstat(file.fileno())
        self.decoder = Decoder(name, converter(parser.settings.mapping, name, file))
        next(self.decoder.decode(self._raw(0, 1 << 16)), None)
        self._is_seekable = self.decoder.is_passthrough

    @property
    def fraction_read(self) -> float:
        return self._file.tell() / max(self.status.st_size, 1)

    def _raw(self, offset: int, size: int) -> Iterator[bytes]:
        """Only up to the size at opening, so that a busy writer cannot keep a reader for ever."""
        self._file.seek(offset)
        while offset < self.status.st_size and (chunk := self._file.read(min(size, self.status.st_size - offset))):
            offset += len(chunk)
            yield chunk

    def chunks(self, offset: int, size: int = BLOCK) -> Iterator[bytes]:
        if self._is_seekable:
            yield from self._raw(offset, size)
            return
        for chunk in self.decoder.decode(self._raw(0, size)):
            if offset < len(chunk):
                yield chunk[max(offset, 0) :]
            offset -= len(chunk)

    def head(self) -> Hashes:
        """The hashes of the first lines. A line that is still being written is not among them."""
        blocks, joiner = [], LineJoiner()
        for block in joiner.blocks(self.chunks(0, 1 << 16)):
            blocks.append(bytes(block))
            if sum(part.count(b"\n") for part in blocks) >= HEAD_LINES:
                break
        data = np.frombuffer(b"".join(blocks), np.uint8)
        starts, ends = line_bounds(data)
        return fingerprints(data, starts[:HEAD_LINES], ends[:HEAD_LINES], self._salt)

    def before(self, offset: int) -> bytes | None:
        """The last bytes before an offset, or None if the file is shorter."""
        size, text = min(offset, TAIL_BYTES), b""
        chunks = self.chunks(offset - size, 1 << 16)
        while len(text) < size:
            if not (chunk := next(chunks, None)):
                return None
            text += chunk
        return text[:size]

    def tail_digest(self, tail: bytes) -> str:
        return hashlib.blake2b(tail, digest_size=8, key=self._salt.to_bytes(8, "little")).hexdigest()

    def find(self, cursors: list[FileCursor]) -> tuple[FileCursor | None, bytes | None]:
        """This log's cursor, if it has one, and the bytes before it, which a copy in the making lacks."""

        def fits(cursor: FileCursor, tail: bytes | None) -> bool:
            return tail is not None and (not cursor.offset or self.tail_digest(tail) == cursor.tail)

        for cursor in cursors:
            if (
                cursor.inode == self.status.st_ino
                and cursor.lines > HEAD_LINES
                and fits(cursor, tail := self.before(cursor.offset))
            ):
                return cursor, tail
        head = self.head()
        alike = [(cursor, self.before(cursor.offset)) for cursor in cursors if len(head) and cursor.starts_like(head)]
        for cursor, tail in sorted(alike, key=lambda pair: -pair[0].offset):
            if tail is None or fits(cursor, tail):
                return cursor, tail
        return None, None
