"""Keeps a process that runs for months from holding on to memory that it has freed."""

import ctypes
import sys

import pyarrow as pa


def release() -> None:
    """Each round's threads leave freed pages scattered over the allocators' pools."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
