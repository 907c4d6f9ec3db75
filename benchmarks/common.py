"""What the benchmarks share: their folder, simulated logs, and whole-process timing."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "bench"
DATA = ROOT.parent / "shared" / "data"
FLOWGAUGE = [sys.executable, "-m", "flowgauge"]


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measure(*command: object, env: dict[str, str] | None = None, limit: float = 86_400) -> Cost:
    """The wall-clock time and peak resident memory of a command, from its start to its exit or to `limit` seconds."""
    began = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, env={**os.environ, **(env or {})})
    stopper = threading.Timer(limit, process.kill)
    stopper.daemon = True
    stopper.start()
    _, status, usage = os.wait4(process.pid, 0)
    stopper.cancel()
    if status and time.perf_counter() - began < limit:
        raise SystemExit(f"failed: {command}")
    return Cost(time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


def simulated(lines: int, seconds: int) -> Path:
    path = WORK / f"site-{lines}-{seconds}.log"
    if not path.exists():
        measure(*FLOWGAUGE, "simulate", "--out", path, "--lines", lines, "--duration", seconds, "--overwrite")
    return path


def resident(pid: int) -> float:
    """A running process's memory, in megabytes."""
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6
