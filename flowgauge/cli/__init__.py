"""The `flowgauge` command. Commands are imported only when chosen, so that `--help` answers at once."""

import os
import re
import sys
from collections.abc import Sequence

from flowgauge.cli.options.operation import is_endless
from flowgauge.cli.options.parser import parse
from flowgauge.cli.output import log
from flowgauge.cli.startup import load_command
from flowgauge.errors import DiskFullError, InputError
from flowgauge.progress import LOG


def _cause(error: BaseException | None) -> InputError | OSError | None:
    """The error that a user can act on. Beam raises it again inside its own."""
    found = None
    while error:
        if isinstance(error, DiskFullError):
            return error
        if isinstance(error, OSError) and error.filename and (full := DiskFullError.of(error, error.filename)):
            return full
        found = error if isinstance(error, InputError) else found or (error if isinstance(error, OSError) else None)
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return found


def main(argv: Sequence[str] | None = None) -> int:
    argv, endless = sys.argv[1:] if argv is None else argv, False
    log.configure(as_json="--log-json" in argv)  # For the errors of the command line itself.
    try:
        options = parse(argv)
        log.configure(as_json=hasattr(options, "log_json"), endless=(endless := is_endless(options)))
        log.show_libraries(hasattr(options, "verbose"))
        load_command(options.command).main(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        log.fail("interrupted; unfinished results were not published", timed=endless)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if (cause := _cause(error)) is None:
            if log.style() != "json":
                raise
            LOG.critical("%s: %s", type(error).__name__, error, exc_info=True)
            return 1
        is_usage = isinstance(cause, InputError)
        log.fail(re.sub(r" \[while running '.*'\]", "", str(cause)), timed=endless and not is_usage)
        return 2 if is_usage else 1
    return 0
