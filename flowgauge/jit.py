"""Numba, set up the same way for every kernel."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable cache folder: compile in every process instead.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _compile(function)


def helper(function: F) -> F:
    """Compile a function that only kernels call. It has no Python entry, and so compiles sooner."""
    return cast(F, numba.extending.register_jitable(error_model="numpy")(function))


def awaits_compiling(function: Any) -> bool:
    """Whether a kernel has a cache on disk that it is not in yet."""
    folder, name = function.stats.cache_path, f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    return not function.signatures and folder is not None and not any(Path(folder).glob(f"{name}-*.nbc"))
