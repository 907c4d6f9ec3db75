"""Progress reports from long work to the listeners in this process. On a cluster there are none."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG = logging.getLogger(__name__)
"""For what a user should see: warnings, incidents and status."""

Listener = Callable[[str, float | None], None]
_listeners: list[Listener] = []


def report(task: str, fraction: float | None = None) -> None:
    """Say that `task` is `fraction` done, if that is known. A listener may raise, to cancel the work."""
    for listener in _listeners:
        listener(task, fraction)


def warn(text: str) -> None:
    """Say at once that something has gone wrong that does not stop the work."""
    LOG.warning(text)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def muted(quiet: bool) -> Iterator[None]:
    """Hide the reports of work that is too quick to follow."""
    hidden = _listeners[:] if quiet else []
    del _listeners[: len(hidden)]
    try:
        yield
    finally:
        _listeners.extend(hidden)
