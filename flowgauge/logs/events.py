"""Access events in JSON or Avro, rewritten as combined lines, so that one parser applies the rules to all."""

import json
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from flowgauge.schemas import avro

_NAMES = {
    "time": ("time", "timestamp", "@timestamp", "ts", "time_iso8601", "time_local"),
    "client": ("client", "remote_addr", "client_ip", "ip"),
    "path": ("path", "request_uri", "uri", "url"),
    "method": ("method", "request_method"),
    "status": ("status", "status_code"),
    "agent": ("agent", "user_agent", "http_user_agent"),
    "line": ("message", "log"),
}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_AS_LOGGED = re.compile(r"[0-9]{2}/[A-Za-z]{3}/[0-9:. +-]+")


class EventError(ValueError):
    """Why a message is not an access event."""


def _field(event: dict[str, Any], name: str) -> Any:
    for key in _NAMES[name]:
        if (value := event.get(key)) is not None:
            return value
    return None


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str | int) or (value == "" and name != "agent"):
        raise EventError(f"the event has no {name}")
    return str(value).replace("\\", "\\\\").replace('"', '\\"')


@lru_cache(maxsize=4096)
def _stamp(value: str | float | datetime) -> str:
    if isinstance(value, str):
        if _AS_LOGGED.fullmatch(value):
            return value
        value = float(value) if re.fullmatch(r"[0-9.]+", value) else datetime.fromisoformat(value)
    if not isinstance(value, datetime):
        per_second = next(unit for unit in (1, 10**3, 10**6, 10**9) if abs(value) < 1e10 * unit or unit == 10**9)
        value = _EPOCH + timedelta(microseconds=round(value * 10**6) // per_second)
    time = value.astimezone(UTC) if value.tzinfo else value
    return f"{time.day:02}/{_MONTHS[time.month - 1]}/{time:%Y:%H:%M:%S.%f} +0000"


def _line(event: dict[str, Any]) -> bytes:
    path, request = _field(event, "path"), event.get("request")
    if path is not None:
        request = f"{_text(_field(event, 'method') or 'GET', 'method')} {_text(path, 'path')} HTTP/1.1"
    elif request is None and isinstance(line := _field(event, "line"), str):
        return line.encode(errors="backslashreplace")
    else:
        request = _text(request, "path")
    try:
        stamp = _stamp(_field(event, "time"))
    except (TypeError, ValueError, OverflowError):
        raise EventError("the event has no time in RFC 3339 or since the epoch") from None
    client = _text(_field(event, "client"), "client").replace(" ", "_").replace("#", "_")
    status, agent = _field(event, "status"), _text(_field(event, "agent") or "-", "agent")
    status = 200 if status is None else _text(status, "status").replace(" ", "_")
    return f'{client} - - [{stamp}] "{request}" {status} 0 "-" "{agent}"'.encode(errors="backslashreplace")


def from_json(message: bytes) -> bytes:
    try:
        event = json.loads(message)
    except (ValueError, RecursionError):
        raise EventError("the message is not valid JSON") from None
    return _line(event)


def from_avro(message: bytes) -> bytes:
    codec = avro.codec("access_event")
    if not message.startswith(codec.header):
        raise EventError("the Avro fingerprint is not that of access_event.v1.avsc")
    try:
        event = codec.decode(message)
    except (ValueError, EOFError, IndexError, OverflowError, MemoryError):
        raise EventError("the Avro record is damaged") from None
    return _line(event)
