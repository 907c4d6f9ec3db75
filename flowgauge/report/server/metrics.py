"""The figures of the results and of the pipeline, for Prometheus."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest

from flowgauge.report.server.health import time_of
from flowgauge.report.server.snapshots import Snapshot
from flowgauge.schemas.batches import REASONS
from flowgauge.stages.incidents.policy import KINDS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MAX_FLOWS = 1000
_COLUMNS = {
    "count": "The count in the last window",
    "next_mean": "The forecast for the coming window",
    "next_lower": "Its 2.5% point",
    "next_upper": "Its 97.5% point",
}
_STATES = ("active", "idle", "stalled")


def _gauges(*gauges: tuple[str, str, float | None]) -> Iterator[Metric]:
    """From names, meanings and values. One with no value is left out."""
    for name, meaning, value in gauges:
        if value is not None:
            yield GaugeMetricFamily(f"flowgauge_{name}", meaning, float(value))


def _of_partitions(partitions: dict[str, Any]) -> Iterator[Metric]:
    def family(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"flowgauge_partition_{name}", meaning, labels=["partition", *labels])

    watermarks = family("watermark_timestamp_seconds", "A partition's watermark")
    idle = family("idle_seconds", "How long it had had nothing new, at the last commit")
    states = family("state", "Whether it is in this state", "state")
    for name, partition in partitions.items():
        if (watermark := time_of(partition, "watermark")) is not None:
            watermarks.add_metric([name], watermark)
        idle.add_metric([name], partition["idle_seconds"])
        for state in _STATES:
            states.add_metric([name, state], partition["state"] == state)
    return iter((watermarks, idle, states) if partitions else ())


def of_pipeline(pipeline: dict[str, Any], healthy: bool) -> Iterator[Metric]:
    committed = time_of(pipeline, "committed_at")
    yield from _gauges(
        ("healthy", "Whether /healthz answers 200", healthy),
        ("last_commit_timestamp_seconds", "When the last checkpoint was committed", committed),
        ("last_commit_age_seconds", "How long ago that was", committed and round(time.time() - committed, 1)),
        ("watermark_timestamp_seconds", "The source's watermark", time_of(pipeline, "watermark")),
        ("lag_messages", "Messages that are still to be read", pipeline.get("lag_messages")),
        ("late_ratio", "The share of recent lines that were late", pipeline.get("late_share")),
        ("malformed_ratio", "The share that were malformed", pipeline.get("malformed_share")),
        ("future_ratio", "The share that were stamped in the future", pipeline.get("future_share")),
        ("undelivered_alerts", "Alerts that no receiver has accepted yet", pipeline.get("undelivered_alerts")),
        ("warnings", "Warnings that are in force", len(pipeline.get("warnings", ())) if pipeline else None),
    )
    yield from _of_partitions(pipeline.get("partitions", {}))


def of_results(now: Snapshot) -> Iterator[Metric]:
    status, summary = now.status(), now.summary
    yield from _gauges(
        ("up", "Whether the results can be read", now.trouble is None),
        ("last_window_end_timestamp_seconds", "The end of the last closed window", now.closed),
        ("data_age_seconds", "How long ago that was", status["age_seconds"]),
        ("open_sessions", "Visitors on the site", summary.get("open_sessions")),
    )
    incidents = GaugeMetricFamily("flowgauge_open_incidents", "Incidents that are open", labels=["kind"])
    kinds = Counter(record["kind"] for record in now.incidents if record["status"] == "open")
    for kind in KINDS if now.has("incidents") else ():
        incidents.add_metric([kind], kinds[kind])
    yield incidents
    lines = CounterMetricFamily("flowgauge_lines", "Lines read", labels=["reason"])
    for reason in REASONS if "lines" in summary else ():
        lines.add_metric([reason], summary["lines"][reason])
    yield lines
    labels = ["series"] if summary.get("network") == "series" else ["origin", "destination"]
    busiest = sorted(now.forecasts, key=lambda row: -(row["rate"] or 0))[:_MAX_FLOWS]
    for column, meaning in _COLUMNS.items():
        family = GaugeMetricFamily(f"flowgauge_flow_{column.replace('count', 'observed')}", meaning, labels=labels)
        for row in (row for row in busiest if row[column] is not None):
            family.add_metric([row[label] for label in labels], row[column])
        yield family
    yield from of_pipeline(summary.get("pipeline") or {}, status["ok"])


@dataclass(frozen=True)
class _Collector:
    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def exposition(families: Iterable[Metric]) -> bytes:
    return generate_latest(_Collector(families))
