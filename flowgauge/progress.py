"""Lets long work tell whoever is watching in this process how far it is. On a cluster no one is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Watcher = Callable[[str, float], None]
_watchers: list[Watcher] = []


def report(task: str, fraction: float) -> None:
    """Say that `task` is `fraction` done. A watcher may raise, to cancel the work."""
    for watcher in _watchers:
        watcher(task, fraction)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)
