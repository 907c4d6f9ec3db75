"""`flowgauge simulate`."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from isal import igzip

from flowgauge import progress
from flowgauge.cli.arguments import given
from flowgauge.cli.status import showing_progress
from flowgauge.errors import InputError
from flowgauge.simulate import Simulation


def _blocks(simulation: Simulation) -> Iterator[bytes]:
    lines = 0
    for block in simulation.blocks():
        lines += block.count(b"\n")
        progress.report("Simulating", lines / simulation.lines)
        yield block


def check_free(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another name, or add --overwrite")


def write_log(simulation: Simulation, path: Path) -> None:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    try:
        with file:
            for block in _blocks(simulation):
                file.write(igzip.compress(block, 1, mtime=0) if path.suffix == ".gz" else block)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_truth(simulation: Simulation, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(simulation.truth(), indent=2) + "\n")


def main(options: argparse.Namespace) -> None:
    simulation = Simulation(**given(options, "seed", "lines", "duration", "start", "surges", "drops"))
    log = None if options.out == "-" else Path(options.out)
    truth = Path(options.truth) if hasattr(options, "truth") else log and Path(f"{log}.truth.json")
    check_free([path for path in (log, truth) if path], hasattr(options, "overwrite"))
    with showing_progress():
        if log:
            write_log(simulation, log)
        else:
            sys.stdout.buffer.writelines(_blocks(simulation))
    if truth:
        write_truth(simulation, truth)
    if log:
        print(f"Wrote {simulation.lines:,} lines to {log}, and their truth to {truth}")
