"""What the commands that run a server in a terminal have in common."""

import contextlib
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

from infra.errors import InfraError


@contextlib.contextmanager
def foreground(folder: Path | None) -> Iterator[Path]:
    """Gives `folder` or a temporary one. Ctrl-C and SIGTERM end the block quietly, and failures with a message."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.nullcontext(folder) if folder else tempfile.TemporaryDirectory(prefix="flowgauge-") as chosen:
            yield Path(chosen)
    except KeyboardInterrupt:
        pass
    except (InfraError, OSError) as error:
        sys.exit(str(error))


def watch(check: Callable[[], None]) -> NoReturn:
    while True:
        check()
        time.sleep(0.5)
