"""A webhook's URL and format, and one attempt at a post. No message repeats the URL, the key or an answer's body."""

import http.client
import json
import math
import os
import urllib.error
import urllib.request
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qs, urlsplit

from flowgauge import __version__
from flowgauge.errors import InputError
from flowgauge.io.webhook.alerts import Alert
from flowgauge.io.webhook.formats import FORMATS, format_of

TIMEOUT = 60.0
"""Seconds to wait for an answer. It is long, since a post that times out may have arrived, and is made again."""
ROUTING_KEY_VARIABLE = "FLOWGAUGE_PAGERDUTY_KEY"
_MAX_RETRY_AFTER = 600
_BAD_BODY = (400, 409, 413, 415, 422)


def check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
    except ValueError:
        usable = False
    if not (usable and url.isascii() and url.isprintable() and " " not in url):
        raise InputError("the webhook is not a usable URL; write it like https://host/path, with no user name")
    return url


@dataclass(frozen=True)
class Failure:
    """Why a post was not acknowledged.

    Attributes:
        refused: The receiver objects to the body, so the same post would fail again.
        retry_after: The seconds for which it asked to be left alone.
    """

    cause: str
    refused: bool = False
    retry_after: float = 0


def _failure(status: int, retry_after: str) -> Failure:
    if status in _BAD_BODY:
        return Failure(f"it answered {status}", refused=True)
    if status < 500 and status not in (408, 425, 429):
        return Failure(f"it answered {status}, so check its URL")
    try:
        seconds = float(retry_after)
    except ValueError:
        seconds = 0
    return Failure(f"it answered {status}", retry_after=min(seconds, _MAX_RETRY_AFTER) if math.isfinite(seconds) else 0)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """A redirect would turn the POST into a GET, and lose it."""


@dataclass(frozen=True)
class Endpoint:
    url: str = field(repr=False)
    format: str
    routing_key: str = field(default="", repr=False)

    @staticmethod
    def of(url: str, format: str | None = None) -> "Endpoint":
        """Check the URL, take the format from it if none is named, and read PagerDuty's key from the environment."""
        check_url(url)
        if (format := format or format_of(url)) != "pagerduty":
            return Endpoint(url, format)
        if not (key := os.environ.get(ROUTING_KEY_VARIABLE, "").strip()):
            raise InputError(f"PagerDuty needs a routing key; set {ROUTING_KEY_VARIABLE} to the integration key")
        return Endpoint(url, format, key)

    def takes(self, alert: Alert) -> bool:
        """A program that gets the default body may rely on its `incident`, which a notice lacks."""
        return alert.record is not None or self.format != "json"

    @property
    def needs_repeats(self) -> bool:
        """Whether the receiver forgets an open alert that is not sent again."""
        return self.format == "alertmanager"

    def request(self, alert: Alert) -> urllib.request.Request:
        url, body, agent = self.url, FORMATS[self.format](alert), f"flowgauge/{__version__}"
        if self.routing_key:
            body["routing_key"] = self.routing_key
        if self.format == "discord":
            # Without `wait`, Discord acknowledges a message before it has saved it.
            parts = urlsplit(url)
            query = parts.query if "wait" in parse_qs(parts.query) else f"{parts.query}&wait=true".lstrip("&")
            url = parts._replace(path=parts.path.rstrip("/").removesuffix("/slack"), query=query).geturl()
            agent = f"DiscordBot (flowgauge, {__version__})"
        headers = {"Content-Type": "application/json", "User-Agent": agent, "Idempotency-Key": f'"{alert.key}"'}
        return urllib.request.Request(url, json.dumps(body).encode(), headers)

    def post(self, alert: Alert) -> Failure | None:
        direct = urlsplit(self.url).hostname in ("localhost", "127.0.0.1", "::1")
        opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler({} if direct else None))
        try:
            with opener.open(self.request(alert), timeout=TIMEOUT):
                return None
        except urllib.error.HTTPError as error:
            error.close()
            return _failure(error.code, error.headers.get("Retry-After", ""))
        except TimeoutError:
            return Failure("it has not answered")
        except (OSError, http.client.HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
            # A certificate's error names the host, which may be the secret part of the URL.
            number = getattr(cause, "errno", None) if isinstance(cause, ConnectionError) else None
            return Failure(f"it cannot be reached ({os.strerror(number) if number else type(cause).__name__})")
