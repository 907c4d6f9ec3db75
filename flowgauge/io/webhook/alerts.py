"""One change of an incident's or a notice's status, in terms that no receiver's format has shaped yet."""

import hashlib
import json
import time
from dataclasses import dataclass
from typing import Any

from flowgauge.schemas import codec


def _digest(*parts: Any, size: int) -> str:
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=size).hexdigest()


@codec.stored_as("alert")
@dataclass(frozen=True)
class Alert:
    """What one post says.

    Attributes:
        key: The idempotency key: the same in each attempt at this post, and in no other post.
        source: The input's name. Two sites that fail together have incidents of one id, and this tells them apart.
        id: The incident's id or the notice's key: the same when it opens and when it resolves.
        kind: The incident's, or `warning` for a notice about the pipeline itself.
        start: In epoch seconds.
        end: None while it is open.
        record: The row of the incidents table. A notice has none.
    """

    key: str
    source: str
    id: str
    kind: str
    summary: str
    start: int
    end: int | None = None
    record: dict[str, Any] | None = None

    @staticmethod
    def of_incident(source: str, record: dict[str, Any]) -> "Alert":
        """The key depends on nothing but the source and the record, so any runner and any replay gives the same."""
        key = _digest(source, record["id"], record["status"], size=16)
        end = (record["end"] or record["window_start"]) if record["status"] == "resolved" else None
        return Alert(key, source, record["id"], record["kind"], record["summary"], record["start"], end, record)

    @staticmethod
    def of_notice(source: str, name: str, text: str, resolved: bool) -> "Alert":
        now = time.time()
        key = _digest(source, name, resolved, now, size=16)
        return Alert(key, source, name, "warning", text, int(now), int(now) if resolved else None)

    @property
    def resolved(self) -> bool:
        return self.end is not None

    @property
    def title(self) -> str:
        return "Resolved" if self.resolved else self.kind.title()

    @property
    def dedup_key(self) -> str:
        """What ties a resolve to its trigger, at a receiver that several sources share."""
        return f"flowgauge-{_digest(self.source, size=4)}-{self.id}"

    def __str__(self) -> str:
        return f"{'incident' if self.record else 'notice'} {self.id} ({'resolved' if self.resolved else 'open'})"
