"""Locks, and the one way in which a file or a folder is written whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import fasteners

from flowgauge.errors import DiskFullError, InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name `path` in the error of a full disk, which a failed write or sync does not."""
    try:
        yield
    except OSError as error:
        if full := DiskFullError.of(error, path):
            raise full from None
        raise


@contextmanager
def locked(folder: Path, name: Path) -> Iterator[None]:
    """Create a folder, and hold it against other processes. The lock goes when its process does."""
    lock = fasteners.InterProcessLock(folder / "lock")
    try:
        with writing(name):
            folder.mkdir(parents=True, exist_ok=True)
            held = lock.acquire(blocking=False)
    except DiskFullError:
        raise
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
        raise InputError(f"cannot use {name} as a folder: {cause}; choose another") from None
    if not held:
        raise InputError(f"another flowgauge is using {name}; wait for it, or choose another folder")
    try:
        yield
    finally:
        lock.release()


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    if os.name == "posix":
        handle = os.open(path, os.O_RDONLY)
        try:
            with writing(path):
                os.fsync(handle)
        finally:
            os.close(handle)


@contextmanager
def atomic_write(path: Path, *, durable: bool = False, shared: bool = False) -> Iterator[Path]:
    """Give a hidden path beside `path`, at which to make a file or a folder. It is renamed to `path` if all goes well.

    A link to a file is followed. A device or a pipe cannot be replaced, and is given as it is.

    Args:
        durable: Also survive a power cut, and not only the end of the process.
        shared: Others may write `path` at the same time, so the hidden name is unique. Otherwise it is fixed, and
            what a killed writer left there is removed.
    """
    if path.exists() and not (path.is_file() or path.is_dir()):
        with writing(path):
            yield path
        return
    path = path.resolve() if path.is_symlink() and not path.is_dir() else path
    new, old = (path.with_name(f".{uuid.uuid4().hex if shared else path.name}.{age}") for age in ("new", "old"))
    remove(new)
    try:
        with writing(path):
            yield new
        for written in (*new.rglob("*"), new) if durable else ():
            sync(written)
        if new.is_dir() and os.path.lexists(path):  # A rename cannot replace a folder that holds anything.
            remove(old)
            path.rename(old)
        new.replace(path)
    except BaseException:
        with suppress(OSError):
            remove(new)
        raise
    if durable:
        sync(path.parent)
    remove(old)


def link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # Another file system, or one without links.
        with writing(target):
            shutil.copyfile(source, target)


def write_bytes(path: Path, data: bytes) -> None:
    with writing(path):
        path.write_bytes(data)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
