"""The body that each kind of receiver takes. Summaries hold names from a log, so each format keeps them as text."""

import html
import re
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from flowgauge.times import format_time

if TYPE_CHECKING:  # The command line's grammar imports this module.
    from flowgauge.io.webhook.alerts import Alert

FIRING_SECONDS = 86_400
"""How long Alertmanager keeps an alert firing after it last heard of it."""
_MAX_PAGERDUTY_SUMMARY, _MAX_DISCORD_CONTENT, _MAX_TEXT = 1024, 2000, 4000
_NO_MARKUP = str.maketrans("<>[]`@", "\u2039\u203a()\u02cb\uff20")
_SUPPRESS_EMBEDS = 1 << 2

_HOSTS = (
    ("slack", r"hooks\.slack(-gov)?\.com", r"/.*"),
    ("pagerduty", r"events(\.eu)?\.pagerduty\.com", r"/v2/enqueue/?"),
    ("discord", r"((ptb|canary)\.)?discord(app)?\.com", r"/api(/v\d+)?/webhooks/[^/]+/[^/]+(/slack)?/?"),
    ("teams", r".+\.webhook\.office\.com", r"/.*"),
)
"""The hosts of Teams' Workflows are not here: they also serve flows that read the default body."""


def format_of(url: str) -> str:
    """The format that a URL's host leaves no doubt about, or else the default.

    >>> format_of("https://events.pagerduty.com/v2/enqueue"), format_of("https://example.com/hook")
    ('pagerduty', 'json')
    """
    parts = urlsplit(url)
    for name, host, path in _HOSTS:
        if re.fullmatch(host, (parts.hostname or "").removesuffix(".")) and re.fullmatch(path, parts.path):
            return name
    return "json"


def _line(text: str, limit: int = _MAX_TEXT) -> str:
    """One printable line of at most `limit` bytes, which is within a limit in characters of any kind."""
    data = "".join(each if each.isprintable() else " " for each in text).encode()
    return data.decode() if len(data) <= limit else f"{data[: limit - 3].decode(errors='ignore')}..."


def _forwardable(text: str, limit: int = _MAX_TEXT) -> str:
    """For a pager, which passes text on to chats unescaped: look-alikes stand for the signs of links and mentions."""
    return _line(text.translate(_NO_MARKUP).replace("://", ":\u2215\u2215"), limit)


def _row(record: dict[str, Any]) -> dict[str, Any]:
    return record | {
        name: format_time(record[name]) for name in ("window_start", "start", "end") if record[name] is not None
    }


def _details(alert: "Alert") -> dict[str, str]:
    row = _row(alert.record) if alert.record else {}
    return {name: _forwardable(str(value)) for name, value in row.items() if value is not None}


def _severity(alert: "Alert") -> str:
    return "critical" if alert.kind in ("drop", "silence") else "warning"


def _json(alert: "Alert") -> dict[str, Any]:
    """Slack reads markup and mentions between angle brackets."""
    text = html.escape(f"{alert.title}: {alert.summary}", quote=False)
    body = {"text": text, "mrkdwn": False, "unfurl_links": False, "format_version": 1}
    return body | ({"incident": _row(alert.record)} if alert.record else {})


def _slack(alert: "Alert") -> dict[str, Any]:
    """Unless told not to parse, Slack makes a link of whatever looks like an address."""
    return _json(alert) | {"parse": "none"}


def _pagerduty(alert: "Alert") -> dict[str, Any]:
    """Events API v2. The endpoint adds the routing key."""
    if alert.resolved:
        return {"event_action": "resolve", "dedup_key": alert.dedup_key}
    payload = {
        "summary": _forwardable(f"{alert.title}: {alert.summary}", _MAX_PAGERDUTY_SUMMARY),
        "source": _line(alert.source, 255),
        "severity": _severity(alert),
        "timestamp": format_time(alert.start),
        "class": alert.kind,
        "custom_details": _details(alert),
    }
    return {"event_action": "trigger", "dedup_key": alert.dedup_key, "client": "flowgauge", "payload": payload}


def _alertmanager(alert: "Alert") -> list[dict[str, Any]]:
    """API v2. The labels are an alert's identity, so the scope, which may widen, is an annotation.

    An alert is resolved once `endsAt` has passed, so the times of a log that runs ahead are held to the present.
    """
    now = int(time.time())
    end = now + FIRING_SECONDS if alert.end is None else min(alert.end, now)
    labels = {
        "alertname": f"Flowgauge{alert.kind.title()}",
        "source": _line(alert.source, 255),
        "id": alert.id,
        "severity": _severity(alert),
    }
    annotations = _details(alert) | {"summary": _forwardable(alert.summary)}
    times = {"startsAt": format_time(min(alert.start, now, end)), "endsAt": format_time(end)}
    return [{"labels": labels, "annotations": annotations, **times}]


def _teams(alert: "Alert") -> dict[str, Any]:
    """An Adaptive Card. A TextRun reads no Markdown, but does read functions between double braces."""
    color = "good" if alert.resolved else "attention" if _severity(alert) == "critical" else "warning"
    runs = [
        {"type": "TextRun", "text": f"{alert.title}: ", "weight": "bolder", "color": color},
        {"type": "TextRun", "text": re.sub(r"\{(?=\{)", "{ ", _line(alert.summary))},
    ]
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": runs}],
    }
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
    return {"type": "message", "attachments": [attachment]}


def _discord(alert: "Alert") -> dict[str, Any]:
    """Inside a code span nothing is markup, a link or a mention, and only a backtick can end one."""
    title = f"**{alert.title}:** "
    text = _line(alert.summary.replace("`", "\u02cb"), _MAX_DISCORD_CONTENT - len(title) - 2)
    return {"content": f"{title}`{text}`", "allowed_mentions": {"parse": []}, "flags": _SUPPRESS_EMBEDS}


FORMATS: dict[str, Callable[["Alert"], Any]] = {
    "json": _json,
    "slack": _slack,
    "teams": _teams,
    "discord": _discord,
    "pagerduty": _pagerduty,
    "alertmanager": _alertmanager,
}
