"""The log on standard error: plain lines in a terminal, lines with UTC time and level elsewhere, or JSON."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any, Literal

from flowgauge.cli.output.text import printable
from flowgauge.progress import LOG

Style = Literal["plain", "timed", "json"]


class _Handler(logging.Handler):
    """Looks up standard error for each line, since the progress line replaces it while it shows."""

    style: Style = "plain"

    def format(self, record: logging.LogRecord) -> str:
        level, message = record.levelname.lower(), record.getMessage()
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else None
        if self.style == "json":
            fields: dict[str, Any] = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(fields | getattr(record, "fields", {}) | ({"exception": trace} if trace else {}))
        source = "" if record.name == LOG.name else f"{record.name}: "
        line = f"{time if self.style == 'timed' else 'flowgauge:'} {level}: {source}{printable(message)}"
        return f"{line}\n{trace}" if trace else line

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except Exception:
            self.handleError(record)


_HANDLER = _Handler()


def configure(*, as_json: bool, endless: bool = False) -> None:
    _HANDLER.style = "json" if as_json else "timed" if endless or not sys.stderr.isatty() else "plain"
    logging.captureWarnings(as_json)
    for logger in LOG, logging.getLogger("py.warnings"):
        logger.addHandler(_HANDLER)
        logger.setLevel(logging.INFO)
        logger.propagate = False


def show_libraries(verbose: bool) -> None:
    """The messages of Beam and Kafka are shown only if `verbose`."""
    logging.basicConfig(level=logging.INFO if verbose else logging.CRITICAL, handlers=[_HANDLER])


def style() -> Style:
    return _HANDLER.style


def fail(message: str, timed: bool = False) -> None:
    """The line with which a command ends. As text it has a time only if `timed`."""
    if timed or style() == "json":
        LOG.error(message)
    else:
        print(f"flowgauge: {printable(message)}", file=sys.stderr)
