"""Numba, set up the same way for every kernel, with a cache on disk that follows the source.

A compiled kernel holds copies of the helpers and constants that it uses, but Numba checks only the kernel's own file.
So a cache entry is named here by a digest of that file, and of every file of the package that it imports, however
indirectly.
"""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

F = TypeVar("F", bound=Callable[..., Any])

BOUNDS_CHECKED = os.environ.get("FLOWGAUGE_BOUNDS_CHECK", "") not in ("", "0")
"""Whether kernels are compiled to raise IndexError on any access outside an array. They have a cache of their own."""

_OPTIONS = {"error_model": "numpy", "boundscheck": BOUNDS_CHECKED}
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"(?:from|import) (flowgauge[\w.]*)(?: import (\([^)]*\)|.*))?")


@cache
def _source_of(module: str) -> Path | None:
    base = _ROOT.joinpath(*module.split("."))
    return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)


@cache
def _scan(path: Path) -> tuple[bytes, set[Path]]:
    """A file's digest, and the files of the package that it imports."""
    text, imported = path.read_bytes(), set()
    for module, names in _IMPORT.findall(text):
        for name in re.findall(r"(\w+)(?: as \w+)?", names.decode()) or ["__init__"]:
            imported.add(_source_of(f"{module.decode()}.{name}") or _source_of(module.decode()))
    return hashlib.sha256(text).digest(), {path for path in imported if path}


@cache
def _digest(path: Path) -> str:
    reached, waiting = {path}, [path]
    while waiting:
        waiting += (new := _scan(waiting.pop())[1] - reached)
        reached |= new
    return hashlib.sha256(b"".join(sorted(_scan(each)[0] for each in reached))).hexdigest()[:16]


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Its files are named MODULE.KERNEL[.checked]-DIGEST. Saving removes those with another digest."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        path = Path(function.__code__.co_filename)
        self._kernel = f"{path.stem}.{function.__name__}{'.checked' if BOUNDS_CHECKED else ''}"
        self._digest = _digest(path)
        name = f"{self._kernel}-{self._digest}-{self._impl.filename_base.rpartition('-')[2]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._digest)

    def files(self, current: bool) -> list[Path]:
        found = Path(self.cache_path).glob(f"{self._kernel}-*.nb[ci]")
        return [path for path in found if (self._digest in path.name) == current]

    def save_overload(self, signature: Any, compiled: Any) -> None:
        super().save_overload(signature, compiled)
        for path in self.files(current=False):
            with suppress(OSError):
                path.unlink()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # With no source or no writable folder, every process compiles.
        compiled._cache = _KernelCache(function)
    return cast(F, compiled)


def helper(function: F) -> F:
    """Compile a function that only kernels call. It has no Python entry, and so compiles sooner."""
    return cast(F, numba.extending.register_jitable(**_OPTIONS)(function))


def inline_helper(function: F) -> F:
    """As `helper`, but inlined and without reference counts, so it must neither make nor return an array.

    Numba counts references to each array that a helper is given, with atomic instructions. In a short step of a hot
    loop, that and the call can cost more than the arithmetic.
    """
    options = {**_OPTIONS, "_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return cast(F, numba.extending.register_jitable(**options)(function))


def awaits_compiling(function: Any) -> bool:
    """Whether a kernel has a cache on disk that it is not in yet."""
    stored = function._cache
    return not function.signatures and isinstance(stored, _KernelCache) and len(stored.files(current=True)) < 2
