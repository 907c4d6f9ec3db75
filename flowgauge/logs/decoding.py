"""Turns the bytes of a file, however it was saved, into blocks of whole lines."""

import bz2
import codecs
import itertools
import lzma
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from isal import igzip_lib

from flowgauge.errors import InputError
from flowgauge.logs.parser import MAX_LINE

BLOCK = 4 << 20

_ARCHIVES: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lzma.LZMADecompressor,
}
_DAMAGE: tuple[Any, ...] = (igzip_lib.IsalError, lzma.LZMAError, OSError)
_UNREAD_ARCHIVES = {b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    first = next(chunks, b"")
    return first, itertools.chain([first], chunks)


class Decoder:
    """Undoes compression, UTF-16 and bare carriage returns, all known by content.

    Attributes:
        plain: Whether the bytes pass unchanged. It is known once the first have come out.
        cut: Whether an archive ended early. It is known at the end.
    """

    def __init__(self, name: str) -> None:
        self.name, self.plain, self.cut = name, True, False

    def decode(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        head, chunks = _peek(chunks)
        for magic, kind in _UNREAD_ARCHIVES.items():
            if head.startswith(magic):
                raise InputError(f"{self.name} is a {kind} archive; unpack it, or use gzip, bzip2 or xz")
        for magic, decompressor in _ARCHIVES.items():
            if head.startswith(magic):
                self.plain = False
                head, chunks = _peek(self._unpack(chunks, decompressor))
                break
        if encoding := _wide_encoding(head):
            self.plain = False
            head, chunks = _peek(text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
        if b"\n" not in head and head.count(b"\r") > 1:
            self.plain = False
            chunks = (chunk.replace(b"\r", b"\n") for chunk in chunks)
        return chunks

    def cut_note(self, lines: int) -> str:
        return f"{self.name} ends early; the {lines:,} lines before the cut were read"

    def _unpack(self, chunks: Iterator[bytes], decompressor: Callable[[], Any]) -> Iterator[bytes]:
        member = None
        for data in chunks:
            while data or not (member is None or member.needs_input):
                if member is None:
                    if not (data := data.lstrip(b"\0")):
                        break
                    member = decompressor()
                try:
                    text = member.decompress(data, BLOCK)
                except _DAMAGE as error:
                    raise InputError(
                        f"{self.name} is a damaged archive ({error}); restore it or leave it out"
                    ) from None
                data, member = (member.unused_data, None) if member.eof else (b"", member)
                if text:
                    yield text
        self.cut = member is not None


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) >= 32:
        even, odd = head[0:32:2].count(0), head[1:32:2].count(0)
        return {(0, 16): "utf-16-le", (16, 0): "utf-16-be"}.get((even, odd))
    return None


class LineJoiner:
    """Regroups bytes into blocks that end at a newline, in bounded memory whatever the lines' lengths.

    Attributes:
        used: How many of the bytes lie in the blocks given so far.
    """

    def __init__(self) -> None:
        self.used = self._seen = 0
        self._rest = b""

    def blocks(self, chunks: Iterable[bytes]) -> Iterator[memoryview]:
        for chunk in chunks:
            self._seen += len(chunk)
            if cut := chunk.rfind(b"\n") + 1:
                # Joining whole `bytes` is the one way to copy them that releases the GIL.
                block, self._rest = memoryview(b"".join([self._rest, chunk]))[: len(self._rest) + cut], chunk[cut:]
                self.used = self._seen - len(self._rest)
                yield block
            else:
                self._rest = (self._rest + chunk).lstrip(b"\0")[: MAX_LINE + 4]

    def last(self) -> Iterator[memoryview]:
        """The last line, if it had no newline."""
        block, self._rest, self.used = self._rest, b"", self._seen
        if block:
            yield memoryview(block)
