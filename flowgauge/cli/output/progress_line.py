"""Shows progress on standard error: one live line in a terminal, and an occasional line in the log."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from flowgauge import progress
from flowgauge.cli.output import log
from flowgauge.cli.output.text import printable

_MIN_INTERVAL, _MAX_INTERVAL = 10.0, 60.0


@contextmanager
def showing_progress(graceful: bool = False) -> Iterator[threading.Event]:
    """Also handles Ctrl-C and SIGTERM. If `graceful`, the first only sets the event that is given out.

    Any other interrupts the work, in the runner's threads too, at their next report. Beam and Numba wrap an
    interruption in errors of their own, so whatever is raised after one leaves here as `KeyboardInterrupt`.
    """
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.fields[text]}", markup=False), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty(), refresh_per_second=5)
    task, stop, interrupted = bar.add_task("", total=None, text="Starting"), threading.Event(), threading.Event()
    is_live = console.is_terminal and log.style() != "json"
    began = last_line = time.monotonic()

    def watch(text: str, fraction: float | None) -> None:
        nonlocal last_line
        if interrupted.is_set():
            raise KeyboardInterrupt
        share = "" if fraction is None else f": {min(fraction, 1):.0%}"
        text = f"Stopping. {text}" if stop.is_set() else text
        bar.update(task, text=printable(text, max(console.width - 17, 20)) + share)
        interval = min(max((last_line - began) / 3, _MIN_INTERVAL), _MAX_INTERVAL)
        if log.style() != "plain" and time.monotonic() - last_line > interval:
            last_line = time.monotonic()
            progress.LOG.info(text + share)

    def interrupt(*_: object) -> None:
        if stop.is_set() or not graceful:
            interrupted.set()
            raise KeyboardInterrupt
        stop.set()

    def unraisable(event: "sys.UnraisableHookArgs") -> None:
        """A finaliser or a C callback cannot pass an interruption on, so the next report raises it again."""
        if not interrupted.is_set():
            report_unraisable(event)

    report_unraisable, sys.unraisablehook = sys.unraisablehook, unraisable
    before = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    if is_live:
        bar.start()
    try:
        with progress.listening(watch):
            yield stop
    except Exception:
        if interrupted.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = report_unraisable
        if is_live:
            bar.stop()
        for number, handler in before.items():
            signal.signal(number, handler)
