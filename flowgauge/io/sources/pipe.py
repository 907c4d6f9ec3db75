"""Reads standard input, or a named pipe."""

import os
import queue
import stat
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from flowgauge.errors import InputError
from flowgauge.io.files.archives import BLOCK
from flowgauge.io.files.decoding import Decoder, LineJoiner
from flowgauge.io.logs.converters import converter
from flowgauge.io.logs.file_reader import FormatDetector
from flowgauge.io.logs.headers import HeaderTracker
from flowgauge.io.logs.inference.fitting import SAMPLE_BYTES, Fitter, sample_block
from flowgauge.io.sources.line_source import POLL_SECONDS, LineSource
from flowgauge.io.sources.protocol import Parsed, ReadOptions
from flowgauge.io.sources.watermarks import WatermarkTracker
from flowgauge.schemas.batches import PageViews

_HINT_AFTER = 5.0


def is_pipe(name: str) -> bool:
    try:
        return name in ("-", "/dev/stdin") or stat.S_ISFIFO(Path(name).stat().st_mode)
    except (OSError, ValueError):
        return False


class PipeSource(LineSource):
    """A `Source` that cannot be replayed. A thread reads, so that the watermark advances while the pipe is silent."""

    name = "pipe"

    def __init__(self, path: str, fitter: Fitter, options: ReadOptions, position: WatermarkTracker) -> None:
        super().__init__(fitter, options, position)
        parser = self._parser
        self.position, self._label = position, "standard input" if path == "-" else path
        self._decoder, self._joiner = Decoder(self._label, converter(parser.settings.mapping)), LineJoiner()
        self._headers, self._detector = HeaderTracker(self._label, parser.settings), FormatDetector(self._label, parser)
        self._chunks: queue.Queue[bytes | Exception | None] = queue.Queue(256)
        self._lines, self._waited, self._interrupted = 0, 0.0, False
        threading.Thread(target=self._read, args=(path,), daemon=True).start()

    def _read(self, path: str) -> None:
        try:
            handle = 0 if path == "-" else os.open(path, os.O_RDONLY)
            for chunk in self._decoder.decode(iter(lambda: os.read(handle, 1 << 18), b"")):
                self._chunks.put(chunk)
            self._chunks.put(None)
        except (OSError, InputError) as error:
            self._chunks.put(error)

    def _take(self) -> tuple[bytes, bool]:
        """About a block, or what comes in a moment, and whether the pipe has ended."""
        parts: list[bytes] = []
        size, deadline = 0, time.monotonic() + POLL_SECONDS
        try:
            while size < BLOCK:
                if (chunk := self._chunks.get(timeout=max(deadline - time.monotonic(), 0))) is None:
                    return b"".join(parts), True
                if isinstance(chunk, Exception):
                    raise chunk
                parts.append(chunk)
                size += len(chunk)
        except queue.Empty:
            self._waited += POLL_SECONDS
            return b"".join(parts), self._interrupted
        return b"".join(parts), False

    def _fit(self, head: bytes, is_whole: bool) -> None:
        if (parser := self._fitter.fit(self._label, sample_block(head, is_whole))) != self._parser:
            self._parser, self._headers = parser, HeaderTracker(self._label, parser.settings, self._headers.current)

    def poll(self) -> Iterator[Parsed]:
        chunk, ended = self._take()
        batches: Parsed = []
        for block in (*self._joiner.blocks([chunk]), *(self._joiner.last() if ended else ())):
            if not self._detector.is_log:
                self._fit(bytes(block[:SAMPLE_BYTES]), len(block) <= SAMPLE_BYTES)
            lines = self._parser.parse(block, self._headers.segments(block))
            self._detector.observe(lines)
            batches += self._results(lines, self._label, self._lines)
            self._lines += len(lines)
        if ended and not self._detector.finish() and not (self._options.resumable or self._interrupted):
            raise InputError(f"{self._label} is empty; give a web server's access log")
        if ended and self._decoder.truncated:
            batches.append(PageViews.of_notes([self._decoder.truncation_note(self._lines)]))
        if self._waited > _HINT_AFTER and not self._options.endless:
            self.trouble = "waiting for the pipe to end; --follow gives results as lines arrive"
        yield batches + self._caught_up(ended)

    def interrupt(self) -> None:
        self._interrupted = True
