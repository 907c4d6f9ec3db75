"""Use the machine's cores from inside one stage.

Beam's in-process runner fires all timers on a single worker, so more Beam workers would not speed up
the stateful stages. The kernels, Arrow and the decompressors release the GIL, so threads do.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")

CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


def ordered_map(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """Like `map`, on all cores, with only a few items in memory at a time."""
    with ThreadPoolExecutor(CORES) as pool:
        running: deque[Future[B]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * CORES:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
