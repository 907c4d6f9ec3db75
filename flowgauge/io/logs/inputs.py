"""Expands a user's inputs into files, and picks out the logs among them."""

import glob
import hashlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from flowgauge import progress
from flowgauge.errors import InputError
from flowgauge.io.logs.file_reader import LogFile, is_empty, local_file, text_of
from flowgauge.io.logs.inference.fitting import SAMPLE_BYTES, Fitter, sample_block
from flowgauge.io.logs.parser import Parser

_CHECKED_FILES, _SAMPLED_FILES = 6, 200
UrlExpander = Callable[[str], dict[LogFile, bool]]
"""Like `expand`, for one URL."""


def _files_under(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    inside = (file for file in path.rglob("*") if not any(p.startswith(".") for p in file.relative_to(path).parts))
    return sorted(file for file in inside if file.is_file())


def expand(inputs: Sequence[str], must_exist: bool = True) -> dict[Path, bool]:
    """The files that names, folders and globs stand for, each once, and whether it was named itself."""
    files: dict[Path, tuple[Path, bool]] = {}
    for name in inputs:
        path = Path(name).expanduser()
        if path.exists():
            if not (path.is_file() or path.is_dir()):
                raise InputError(f"{name} is not a file or a folder; a pipe must be the only input")
            found = _files_under(path)
        else:
            matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207 - Path.glob takes no absolute pattern
            found = [file for match in matches for file in _files_under(Path(match)) if file.is_file()]
        if must_exist and not found:
            cause = "is a folder with no files" if path.exists() else "does not exist"
            raise InputError(f"{name} {'matches no file' if '*' in name else cause}; check the path")
        for file in found:
            files.setdefault(file.resolve(), (file, file == path))
    return dict(files.values())


def _digest(chunks: Iterable[bytes], max_bytes: float) -> bytes:
    digest = hashlib.blake2b()
    for chunk in chunks:
        digest.update(chunk[: int(min(max_bytes, len(chunk)))])
        if (max_bytes := max_bytes - len(chunk)) <= 0:
            break
    return digest.digest()


def _duplicates(logs: list[LogFile], parser: Parser) -> dict[LogFile, LogFile]:
    """Maps each log to an earlier one with the same decoded text. Only those whose first 32 KB match are read whole."""
    by_prefix: dict[bytes, list[LogFile]] = {}
    for log in logs if len(logs) > 1 else ():
        by_prefix.setdefault(_digest(text_of(log, parser, 1 << 16), 1 << 15), []).append(log)
    firsts: dict[bytes, LogFile] = {}
    found = {
        log: firsts.setdefault(_digest(text_of(log, parser), float("inf")), log)
        for group in by_prefix.values()
        for log in group * (len(group) > 1)
    }
    return {log: first for log, first in found.items() if log != first}


def list_files(inputs: Sequence[str], remote: UrlExpander | None = None) -> dict[LogFile, bool]:
    """Like `expand`, with the files of any stores."""
    local = expand([name for name in inputs if not (remote and "://" in name)])
    files = {local_file(path): named for path, named in local.items()}
    for url in (name for name in inputs if remote and "://" in name):
        files = remote(url) | files if remote else files
    return files


def _sample(log: LogFile, parser: Parser, size: int) -> bytes:
    """Empty for a file that cannot be read, which is reported when its turn comes."""
    head = b""
    with suppress(InputError), closing(text_of(log, parser, size)) as chunks:
        while len(head) < size and (chunk := next(chunks, None)) is not None:
            head += chunk
    return sample_block(head[:size], is_whole=len(head) < size)


def fit_files(files: dict[LogFile, bool], fitter: Fitter) -> Parser:
    """Fit the format to the largest files, and to any other that was named and is not read.

    Beside a log in a known format, a file that a folder or a glob matched is never taken for one in an unknown format.
    """
    ordered = sorted(files, key=lambda log: (-log.size, log.name))
    largest = {log: _sample(log, fitter.parser, SAMPLE_BYTES) for log in ordered[:_CHECKED_FILES]}
    is_read = {log: files[log] or fitter.reads(block) for log, block in largest.items()}
    for log, block in largest.items():
        if is_read[log] or not any(is_read.values()):
            fitter.fit(log.name, block)
    for log in [log for log in ordered[_CHECKED_FILES:] if files[log]][:_SAMPLED_FILES]:
        if not fitter.reads(block := _sample(log, fitter.parser, SAMPLE_BYTES // 64)):
            fitter.fit(log.name, block)
    return fitter.parser


def check_log(file: LogFile, fitter: Fitter) -> bool:
    """Whether a file that has been fitted has any lines. Raises if they are not a log's."""
    try:
        return not is_empty(file, fitter.parser)
    except InputError:
        if not (role := fitter.lacking.get(file.name)):
            raise
    raise InputError(
        f"{file.name} is not an access log in a known format: it has requests, but nothing that looks like a {role}; "
        f"name its field with --field {role}=NAME, give --log-format, or have the server log it"
    )


def find_logs(files: dict[LogFile, bool], fitter: Fitter) -> tuple[list[LogFile], list[str]]:
    """The logs among the results of `list_files`, once those are fitted, and a note for each file that is skipped.

    A file that was named and is not a log is an error. One that a folder or a glob matched is skipped.
    """
    logs, notes = [], []
    for index, (file, named) in enumerate(files.items()):
        progress.report("Looking at the files", index / len(files))
        try:
            if check_log(file, fitter):
                logs.append(file)
            else:
                notes.append(f"{file.name} is empty")
        except InputError as error:
            if named:
                raise
            notes.append(str(error))
    if not logs:
        others = f" (and none of the {len(notes) - 1} other files is a log)" if len(notes) > 1 else ""
        raise InputError(f"{notes[0]}{others}" + "; give a web server's access log" * ("; " not in notes[0]))
    duplicates = _duplicates(logs, fitter.parser)
    notes += [f"{log.name} has the same lines as {first.name}" for log, first in duplicates.items()]
    return [log for log in logs if log not in duplicates], [f"Skipped: {note}" for note in notes]
