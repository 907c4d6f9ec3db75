"""The routes that a run serves itself, from the health that it reports at each checkpoint."""

import time
from typing import Any

from flowgauge.report.server import health, metrics
from flowgauge.report.server.routes import Answer, json_answer
from flowgauge.times import format_duration


class RunHealth:
    """The run's thread replaces the report whole, and requests only read it."""

    def __init__(self) -> None:
        self._pipeline: dict[str, Any] = {}
        self._began = time.time()

    def update(self, pipeline: dict[str, Any]) -> None:
        self._pipeline = pipeline

    def answer(self, target: str) -> Answer:
        path, pipeline, now = target.partition("?")[0], self._pipeline, time.time()
        reasons = list(health.reasons(pipeline, None, now))
        if not pipeline and now - self._began > health.STALE_SECONDS:
            reasons.append(f"nothing was committed in the first {format_duration(now - self._began)}; check the input")
        if path == "/healthz":
            return json_answer(503 if reasons else 200, ok=not reasons, reasons=reasons, pipeline=pipeline or None)
        if path == "/metrics":
            return 200, metrics.CONTENT_TYPE, metrics.exposition(metrics.of_pipeline(pipeline, not reasons))
        return json_answer(404, error="there is no such route; try /metrics or /healthz")
