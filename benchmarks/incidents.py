"""False and missed incidents, on simulated sites and real data. Name parts to run only those."""

import csv
import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from benchmarks.common import DATA
from flowgauge.io.logs.file_reader import local_file, read_log
from flowgauge.io.logs.parser import Parser
from flowgauge.io.tables.series import TableOptions, read_table
from flowgauge.schemas.batches import FlowCounts, LineStats, PageViews
from flowgauge.settings import Settings
from flowgauge.simulate import Simulation
from flowgauge.simulate.catalogue import DIRECT
from flowgauge.simulate.site import SECTIONS
from flowgauge.stages.aggregation import FlowAggregation
from flowgauge.stages.bot_filter.step import people
from flowgauge.stages.incidents.detection import Detection
from flowgauge.stages.incidents.policy import Alerting, parse_rate
from flowgauge.stages.section_discovery import find_sections, to_nodes
from flowgauge.stages.sessions import Sessions
from flowgauge.stages.step import ShardState, advance
from flowgauge.times import parse_time

WEEK = 7 * 86_400
Record = dict[str, Any]


def _through(step: Any, state: ShardState, batches: list[Any], until: int) -> tuple[ShardState, list[Any]]:
    results, running = [], advance(step, state, batches, until)
    while True:
        try:
            results.append(next(running))
        except StopIteration as stop:
            return stop.value, results


def counted(micro_batches: Iterable[tuple[PageViews, int]], sections: Iterable[str]) -> Iterator[FlowCounts]:
    settings, sessions, aggregation = Settings(), ShardState(), ShardState()
    for views, until in micro_batches:
        views = to_nodes(views, list(sections), is_automatic=True)
        sessions, moves = _through(Sessions(settings.window, settings.timeout), sessions, [views], until)
        aggregation, counts = _through(FlowAggregation(settings), aggregation, moves, until)
        yield from counts


def simulated(simulation: Simulation) -> Iterator[FlowCounts]:
    """The counts of a simulation's page views, which are not written out as lines and parsed again."""

    def micro_batches() -> Iterator[tuple[PageViews, int]]:
        for _, end, views in simulation._traffic().spans():
            lines = LineStats(LineStats().reasons, *np.unique(views["time"], return_counts=True))
            place = views["page"] // (DIRECT // len(SECTIONS))
            yield (
                PageViews(list(SECTIONS), views["time"] * 1000, views["visitor"].astype(np.uint64), place, lines),
                end,
            )

    return counted(((views, end - end % 30) for views, end in micro_batches()), SECTIONS)


def incidents(counts: Iterable[FlowCounts], budget: str = "1/day") -> list[Record]:
    """The `open` records, each with the `end` of its `resolved` one."""
    batches = _through(Detection(Alerting(false_alarms=parse_rate(budget))), ShardState(), list(counts), 2**40)[1]
    records = [record for batch in batches for record in batch.records]
    ends = {record["id"]: record["end"] for record in records}
    return [record | {"end": ends[record["id"]]} for record in records if record["status"] == "open"]


def match_events(events: list[Record], found: list[Record]) -> Iterator[tuple[Record, list[Record], bool, bool]]:
    """Each event, the incidents opened in it or in the next ten minutes, and whether they were quick and right."""
    for event in events:
        start, end = parse_time(event["start"]), parse_time(event["end"])
        opened = [record for record in found if start - 30 < record["window_start"] < end + 570]
        quick = any(r["kind"] == event["kind"] and r["window_start"] // 30 <= start // 30 + 3 for r in opened)
        right = len(opened) == 1 and all(
            opened[0][key] == event[key] for key in ("kind", "scope", "origin", "destination")
        )
        yield event, opened, quick, right


def false_alarms() -> None:
    for lines in 70_000_000, 14_000_000:
        weeks = [Simulation(seed=seed, lines=lines, duration=WEEK, surges=0, drops=0) for seed in (101, 102, 103)]
        print(f"Weeks of {lines:,} lines, no events: {[len(incidents(simulated(week))) for week in weeks]} incidents")


def planted() -> None:
    for lines in 70_000_000, 14_000_000:
        week = Simulation(seed=104, lines=lines, duration=WEEK, surges=150, drops=150)
        events = [event for event in week.truth()["events"] if event["expected_per_30s"] >= 10]
        results = list(match_events(events, incidents(simulated(week))))
        print(f"A week of {lines:,} lines\n\n| Events | Planted | Within three windows | One, with the right cause |")
        print("|---|---|---|---|")
        for name, chosen in {
            "All": results,
            "Surges": [r for r in results if r[0]["kind"] == "surge"],
            "Drops from 25 or more": [r for r in results if r[0]["kind"] == "drop" and r[0]["expected_per_30s"] >= 25],
            "Drops from 10 to 25": [r for r in results if r[0]["kind"] == "drop" and r[0]["expected_per_30s"] < 25],
        }.items():
            quick, right = (np.mean([result[column] for result in chosen]) for column in (2, 3))
            print(f"| {name} | {len(chosen)} | {quick:.1%} | {right:.1%} |")
        print()


def nasa_counts() -> list[FlowCounts]:
    path = DATA / "logs" / "nasa-1995-07.log.gz"
    views = people([b for b in read_log(local_file(path), Parser(Settings())) if isinstance(b, PageViews)], 30)
    sections = find_sections(views, Settings())
    return list(counted([(views, (int(views.time.max()) // 30_000 + 1) * 30)], sections))


def nasa() -> None:
    counts = nasa_counts()
    found, days = incidents(counts), sum(len(batch.windows) for batch in counts) / 2880
    print(f"NASA log: {len(found)} incidents in {days:.1f} days")
    for record in found:
        print(f"  {record['summary']} ({record['observed']} for {record['expected']:.1f})")


def _robust_z_scores(values: Iterable[int]) -> np.ndarray:
    import apache_beam as beam
    from apache_beam.ml.anomaly.detectors.robust_zscore import RobustZScore

    detector, scores = RobustZScore(_run_init=True), []
    for row in (beam.Row(x=float(value)) for value in values):
        scores.append(detector.score_one(row))
        detector.learn_one(row)
    return np.nan_to_num(np.array(scores, np.float64))


def _score(openings: np.ndarray, windows: list[tuple[int, int]]) -> np.ndarray:
    """The labelled windows in which an incident opened, and the incidents that opened in none."""
    inside = np.array([(start <= openings) & (openings <= end) for start, end in windows])
    return np.array([inside.any(axis=1).sum(), (~inside.any(axis=0)).sum()])


def _peer(series: list[tuple[np.ndarray, np.ndarray, list[tuple[int, int]]]], allowed: int) -> np.ndarray:
    """The best threshold, in hindsight, with `allowed` false incidents. Alarms within six steps are one incident."""
    best = np.zeros(2, np.int64)
    for threshold in np.geomspace(3000, 1, 400):
        alarms = [(times, np.flatnonzero(scores > threshold), windows) for times, scores, windows in series]
        total = sum(_score(times[at[np.diff(at, prepend=-99) > 6]], windows) for times, at, windows in alarms)
        if total[1] <= allowed and total[0] > best[0]:
            best = total
    return best


def labelled() -> None:
    with (DATA / "labelled-windows.csv").open() as file:
        groups = itertools.groupby(csv.DictReader(file), lambda row: row["series"])
        labels = {name: [(parse_time(r["start"]), parse_time(r["end"])) for r in rows] for name, rows in groups}
    tables = {name: list(read_table(DATA / "series" / f"{name}.csv", TableOptions()).batches()) for name in labels}
    peers = []
    for name, batches in tables.items():
        times = np.concatenate([batch.starts for batch in batches])
        values = np.concatenate([np.bincount(b.row, np.maximum(b.count, 0), len(b.windows)) for b in batches])
        peers.append((times, _robust_z_scores(values), labels[name]))
    days = sum(times[-1] - times[0] for times, *_ in peers) / 86_400
    print(f"{sum(map(len, labels.values()))} labelled windows in {days:.0f} days of series\n")
    print(
        "| Budget | Found | False | Robust z-score, one threshold | With one for each series |\n|---|---|---|---|---|"
    )
    for budget in "1/day", "1/week", "1/month", "1/year":
        openings = [np.array([r["window_start"] for r in incidents(batches, budget)]) for batches in tables.values()]
        ours = [_score(times, windows) for times, windows in zip(openings, labels.values(), strict=True)]
        found, false = sum(ours)
        each = sum(_peer([peer], score[1]) for peer, score in zip(peers, ours, strict=True))
        print(f"| {budget} | {found} | {false} | {_peer(peers, false)[0]} | {each[0]} |")


def main() -> None:
    for part in false_alarms, planted, nasa, labelled:
        if part in (nasa, labelled) and not DATA.exists():
            print(f"{part.__name__}: skipped, as ../shared/data is absent")
        elif part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
            print(flush=True)


if __name__ == "__main__":
    main()
