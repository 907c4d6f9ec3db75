"""`flowgauge demo`."""

import argparse
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from flowgauge.cli import run, simulate
from flowgauge.cli.arguments import parse
from flowgauge.cli.status import showing_progress
from flowgauge.pipelines.folder import SUMMARY
from flowgauge.simulate import Simulation
from flowgauge.times import parse_time

_START = parse_time("2026-03-02T08:00:00Z")


def _surge(simulation: Simulation, folder: Path) -> str:
    """Compare the planted surge with what the gravity model made of it."""
    event = simulation.truth()["events"][0]
    start, end = parse_time(event["start"]), parse_time(event["end"])
    chosen = [("kind", "=", "destination"), ("destination", "=", event["destination"])]
    effects = pq.ParquetDataset(folder / "effects", filters=chosen).read()
    seconds, estimate = (
        pc.divide(effects["window_start"].cast("int64"), 1000).to_numpy(),
        effects["estimate"].to_numpy(),
    )
    before, during = (
        estimate[(seconds >= start - 600) & (seconds < start)],
        estimate[(seconds >= start) & (seconds < end)],
    )
    return (
        f"The simulation multiplied traffic into {event['destination']} by {event['factor']:g} from "
        f"{event['start'][11:16]} to {event['end'][11:16]} UTC.\n"
        f"Its destination effect went from {before.mean():.1f} to a peak of {during.max():.1f}."
    )


def main(options: argparse.Namespace) -> None:
    folder, overwrite = Path(options.out).absolute(), hasattr(options, "overwrite")
    log, truth = folder / "access.log.gz", folder / "truth.json"
    simulate.check_free([folder / SUMMARY, log, truth], overwrite)
    simulation = Simulation(lines=600_000, duration=3 * 3600, start=_START, surges=1, drops=0)
    with showing_progress():
        simulate.write_log(simulation, log)
    simulate.write_truth(simulation, truth)
    run.main(parse(["run", str(log), f"--out={options.out}", "--max-sections=22", *["--overwrite"] * overwrite]))
    print(f"\n{_surge(simulation, folder)}\n\nNext, try your own log: flowgauge run access.log --out results")
