"""Shows progress on standard error: a bar in a terminal, and an occasional line anywhere else."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

from flowgauge import progress
from flowgauge.cli.text import printable

_LINE_EVERY = 10.0


@contextmanager
def showing_progress() -> Iterator[None]:
    """Also turns SIGTERM into an interrupt, and carries an interrupt into the runner's threads."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False)
    task, last_line, interrupted = bar.add_task("Starting", total=None), time.monotonic(), threading.Event()

    def watch(text: str, fraction: float) -> None:
        nonlocal last_line
        if interrupted.is_set():
            raise KeyboardInterrupt
        bar.update(task, description=printable(text, 60), total=1, completed=min(fraction, 0.99))
        if not console.is_terminal and time.monotonic() - last_line > _LINE_EVERY:
            last_line = time.monotonic()
            print(f"{printable(text)}: {fraction:.0%}", file=sys.stderr, flush=True)

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    before = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    if console.is_terminal:
        bar.start()
    try:
        with progress.watching(watch):
            yield
    finally:
        if console.is_terminal:
            bar.stop()
        for number, handler in before.items():
            signal.signal(number, handler)
