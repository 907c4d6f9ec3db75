"""What the report costs: to write, beside the run that it follows, and to open, for a month of data."""

import statistics
import time
from pathlib import Path

from benchmarks.common import FLOWGAUGE, WORK, measure, simulated
from flowgauge.report.writing import REPORT, write_report
from tests.browser import chromium, chromium_path, visiting


def _writing(folder: Path) -> float:
    began = time.perf_counter()
    write_report(folder)
    return time.perf_counter() - began


def _opening(browser: object, folder: Path) -> float:
    """From the start of navigation to the first frame after the timeline is drawn."""
    with visiting(browser, (folder / REPORT).as_uri(), height=800) as page:
        drawn = "document.querySelector('#timeline .scatterlayer .trace') && performance.now()"
        return page.wait_for_function(f"() => {drawn}").json_value() / 1000


def main() -> None:
    out = WORK / "out"
    run = measure(*FLOWGAUGE, "run", simulated(10_000_000, 86_400), "--out", out, "--overwrite").seconds
    writing = statistics.median(_writing(out) for _ in range(3))
    print(f"10,000,000 lines: the report takes {writing:.2f} s, which adds {writing / (run - writing):.0%}", flush=True)
    month = WORK / "month.log"
    site = "--lines=10000000", "--duration=30d", "--surges=60", "--drops=60"
    measure(*FLOWGAUGE, "simulate", "--out", month, *site, "--overwrite")
    run = measure(*FLOWGAUGE, "run", month, "--out", out, "--overwrite")
    month.unlink()
    print(f"A month: the run takes {run.seconds:.0f} s and {run.megabytes:,.0f} MB, and its report ", end="")
    print(f"is {(out / REPORT).stat().st_size / 1e6:.1f} MB", flush=True)
    if not chromium_path():
        raise SystemExit("To time opening it, install Chromium")
    with chromium() as browser:
        print(f"  It opens in {', '.join(f'{_opening(browser, out):.2f}' for _ in range(5))} s")


if __name__ == "__main__":
    main()
