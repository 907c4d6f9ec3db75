"""The rules by which a live run is unhealthy, from the `pipeline` part of its summary."""

from collections.abc import Iterator
from typing import Any

from flowgauge.times import format_duration, parse_time

STALE_SECONDS = 120
"""A live run commits at least every 30 s."""
_CLOCK_SKEW_SECONDS, _HIGH_LATE_SHARE, _MAX_NAMED = 60, 0.05, 5


def time_of(values: dict[str, Any], name: str) -> int | None:
    return parse_time(values[name]) if values.get(name) else None


def reasons(pipeline: dict[str, Any], closed: int | None, now: float) -> Iterator[str]:
    """Each names a cause and its remedy. `closed` is the end of the last window."""
    if (committed := time_of(pipeline, "committed_at")) is not None and now - committed > STALE_SECONDS:
        yield f"the last commit was {format_duration(now - committed)} ago; check that the run is alive, and its log"
    if (ahead := max(closed or 0, time_of(pipeline, "watermark") or 0) - now) > _CLOCK_SKEW_SECONDS:
        yield f"the results are {format_duration(ahead)} ahead of the present; check the clocks, and run with --rewind"
    if stalled := [name for name, each in pipeline.get("partitions", {}).items() if each["state"] == "stalled"]:
        more = f" and {len(stalled) - _MAX_NAMED} more" * (len(stalled) > _MAX_NAMED)
        yield f"the input is stalled at {', '.join(stalled[:_MAX_NAMED])}{more}; check the log shippers"
    if (share := pipeline.get("late_share", 0)) >= _HIGH_LATE_SHARE:
        yield f"{share:.0%} of recent lines are late; check the servers' clocks, or raise --lateness"
    if pipeline.get("trouble"):
        yield pipeline["trouble"]
