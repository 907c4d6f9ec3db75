"""Posts alerts in order and at least once, from a thread of its own, so that no pipeline waits for a receiver."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from flowgauge.io.webhook.alerts import Alert
from flowgauge.io.webhook.endpoint import TIMEOUT, Endpoint, Failure

BACKOFFS: tuple[float, ...] = (0.5, 1, 2, 4, 8, 15, 30, 60)
"""Seconds before each retry. The last goes on for as long as it takes."""
MAX_PENDING = 10_000
REPEAT_SECONDS = 60.0
PATIENCE = 10.0
"""Seconds without a delivery after which a run that is ending gives up."""
_FAILURES_TO_WARN = 3


class Delivery:
    """A queue of alerts, each of which stays until it is acknowledged.

    A refusal may be the fault of one alert, or of a wrong format or key. So a refused alert is passed over, but is
    dropped only when the receiver accepts a later one. `warn` hears of every drop, and of failures that last.
    """

    def __init__(
        self, endpoint: Endpoint, warn: Callable[[str], None], on_delivered: Callable[[Alert], None] | None = None
    ) -> None:
        self._endpoint, self._warn, self._on_delivered = endpoint, warn, on_delivered
        self._changed = threading.Condition()
        self._refused: deque[Alert] = deque()
        self._waiting: deque[Alert] = deque()
        self._firing: list[Alert] = []
        self._repeat_at: dict[str, float] = {}
        self._posting = self._stopped = self._paused = False
        self._failures, self._warned = 0, ""
        self._retry_at = self._not_before = self._answered_at = time.monotonic()
        self.trouble = "it has not answered"
        """The cause of the last failure."""
        threading.Thread(target=self._work, name="webhook", daemon=True).start()

    @property
    def pending(self) -> list[Alert]:
        with self._changed:
            return [*self._refused, *self._waiting]

    def send(self, alerts: Iterable[Alert], firing: Iterable[Alert] = ()) -> None:
        """Queue alerts. `firing` are all that are open after them, for a receiver that must hear of those again."""
        with self._changed:
            self._waiting.extend(alerts)
            if (excess := len(self._refused) + len(self._waiting) - MAX_PENDING) > 0:
                dropped = [(self._refused or self._waiting).popleft() for _ in range(excess)]
                self._warn(
                    f"the outbox is full at {MAX_PENDING:,} alerts, so the oldest {excess:,} were dropped, "
                    f"up to {dropped[-1]}; check the webhook"
                )
            if self._endpoint.needs_repeats:
                self._firing = list(firing)
                self._repeat_at = {alert.id: self._repeat_at.get(alert.id, 0) for alert in self._firing}
            self._changed.notify_all()

    def flush(self, patience: float) -> None:
        """Retry at once, and wait until all is posted or `patience` seconds pass with nothing delivered.

        A post that is under way is always waited for, since leaving it would have the next run repeat it.
        """
        with self._changed:
            self._failures, self._retry_at = 0, time.monotonic()
            self._answered_at = self._retry_at
            self._changed.notify_all()
            while self._posting or self._next():
                left = self._answered_at + patience - time.monotonic()
                if self._paused and left > 0:
                    self._changed.notify_all()
                self._paused = left <= 0
                if not self._paused:
                    self._changed.wait(left)
                # An answer that trickles in never times out, so this wait has a limit of its own.
                elif not (self._posting and self._changed.wait(TIMEOUT + 1)):
                    break
            self._paused = False
            self._changed.notify_all()

    def close(self, patience: float | None = None) -> None:
        """End the thread: after a `flush`, or with no `patience` at once."""
        with self._changed:
            try:
                if patience is not None:
                    self.flush(patience)
            finally:
                self._stopped = True
                self._changed.notify_all()

    def _next(self) -> Alert | None:
        """The oldest waiting alert or, when there is none, a repeat of a firing one under a key of its own."""
        if self._waiting:
            return self._waiting[0]
        due = (alert for alert in self._firing if self._repeat_at[alert.id] <= time.monotonic())
        return next((replace(alert, key=f"{alert.key}-{time.time_ns()}") for alert in due), None)

    def _take(self) -> Alert | None:
        """Wait until a post is due. None means that the delivery is closed."""
        with self._changed:
            while not self._stopped:
                alert, now = self._next(), time.monotonic()
                due = max(self._retry_at, self._not_before) if alert else min(self._repeat_at.values(), default=now)
                if alert and due <= now and not self._paused:
                    self._posting = True
                    return alert
                self._changed.wait(max(due - now, 0) if (alert or self._firing) and not self._paused else None)
            return None

    def _work(self) -> None:
        while alert := self._take():
            failure = self._endpoint.post(alert)
            with self._changed:
                if failure and not failure.refused:
                    self._back_off(failure)
                else:
                    self._settle(alert, failure)
                self._posting = False
                self._changed.notify_all()

    def _back_off(self, failure: Failure) -> None:
        now, self.trouble = time.monotonic(), failure.cause
        self._retry_at = now + BACKOFFS[min(self._failures, len(BACKOFFS) - 1)]
        self._not_before = now + failure.retry_after
        self._failures += 1
        if self._failures >= _FAILURES_TO_WARN and failure.cause != self._warned:
            self._warned = failure.cause
            self._warn(f"alerts are waiting for the webhook, and will be retried: {failure.cause}")

    def _settle(self, alert: Alert, refusal: Failure | None) -> None:
        """Take an answered alert off the queue. A repeat was never on it, and a full queue may have dropped it."""
        self._failures, self._warned = 0, ""
        if alert.id in self._repeat_at:
            self._repeat_at[alert.id] = time.monotonic() + REPEAT_SECONDS
        if not (self._waiting and self._waiting[0] is alert):
            return
        self._waiting.popleft()
        if refusal:
            self.trouble = refusal.cause
            self._refused.append(alert)
            self._warn(f"the webhook refused {alert}: {refusal.cause}; check --webhook-format and any key")
            return
        self._answered_at = time.monotonic()
        while self._refused:
            self._warn(f"{self._refused.popleft()} was dropped, since the webhook refused it and accepts others")
        if self._on_delivered:
            self._on_delivered(alert)
