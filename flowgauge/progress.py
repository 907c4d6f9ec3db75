"""Lets long work tell whoever is watching in this process how far it is. On a cluster no one is."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Watcher = Callable[[str, float | None], None]
_watchers: list[Watcher] = []


def report(task: str, fraction: float | None = None) -> None:
    """Say that `task` is `fraction` done, if that is known. A watcher may raise, to cancel the work."""
    for watcher in _watchers:
        watcher(task, fraction)


def warn(text: str) -> None:
    """Say at once that something has gone wrong that does not stop the work."""
    print(f"flowgauge: {text}", file=sys.stderr, flush=True)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def muted(quiet: bool) -> Iterator[None]:
    """Hide the reports of work that is too quick to follow."""
    hidden = _watchers[:] if quiet else []
    del _watchers[: len(hidden)]
    try:
        yield
    finally:
        _watchers.extend(hidden)
