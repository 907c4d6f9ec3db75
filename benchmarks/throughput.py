"""The main job beside GoAccess, as whole processes on the same files."""

import shutil
import statistics
import tempfile
from pathlib import Path

from benchmarks.common import DATA, FLOWGAUGE, WORK, Cost, measure, simulated

NASA = DATA / "logs" / "nasa-1995-07.log.gz"
PATIENCE = 30
"""GoAccess is stopped after this many times our own time."""


def flowgauge(log: Path, env: dict[str, str] | None = None) -> Cost:
    return measure(*FLOWGAUGE, "run", log, "--out", WORK / "out", "--overwrite", env=env)


def typical(log: Path) -> Cost:
    costs = [flowgauge(log) for _ in range(3)]
    return Cost(statistics.median(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def main() -> None:
    if not shutil.which("goaccess"):
        raise SystemExit("GoAccess is the peer; install it, for example with: apt-get install goaccess")
    logs = {lines: simulated(lines, 86_400 * lines // 10_000_000) for lines in (1_000_000, 10_000_000)}
    flowgauge(logs[1_000_000])  # Compiles the kernels, if this is the first run since installing.
    print("| Lines | flowgauge | Peak memory | GoAccess | Its peak memory | Speed-up |\n|---|---|---|---|---|---|")
    for lines, log in logs.items():
        ours = typical(log)
        limit = PATIENCE * ours.seconds
        peer = measure("goaccess", log, "--log-format=COMBINED", "--no-progress", "-o", WORK / "out.html", limit=limit)
        cells = [f"{cost.seconds:.1f} s | {cost.megabytes:,.0f} MB" for cost in (ours, peer)]
        ratio = f"over {PATIENCE}" if peer.seconds >= limit else f"{peer.seconds / ours.seconds:.1f}"
        print(f"| {lines:,} | {' | '.join(cells)} | {ratio} times |", flush=True)
    print(f"\n--help: {statistics.median(measure(*FLOWGAUGE, '--help').seconds for _ in range(5)):.2f} s")
    if not NASA.exists():
        print("NASA log: skipped, as ../shared/data is absent")
        return
    with tempfile.TemporaryDirectory() as empty:
        cold = flowgauge(NASA, {"NUMBA_CACHE_DIR": empty})
    print(
        f"NASA log: {typical(NASA).seconds:.1f} s, or {cold.seconds:.1f} s on a first run, which compiles the kernels"
    )


if __name__ == "__main__":
    main()
