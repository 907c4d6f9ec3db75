"""What Sec-Fetch-Dest, Sec-Purpose and the response's type say about a request, where the log has them."""

from collections.abc import Callable

import numpy as np

from flowgauge.arrays import Array
from flowgauge.io.logs.fields import CONTENT_TYPE, DESTINATION, PREFETCH, PURPOSE, is_blank
from flowgauge.io.logs.requests import Requests
from flowgauge.sections import decoded

UNKNOWN, HTML, DOCUMENT, NOT_HTML, SUBRESOURCE, PREFETCHED = range(6)
CAUSES = ("", "", "", "responses that are not HTML", "fetched by a page", "prefetches")
"""Of the verdicts from `NOT_HTML` on, which make a request an asset."""

_HTML_TYPES = ("text/html", "application/xhtml")
_SUBRESOURCES = """empty audio audioworklet embed fencedframe font iframe image json manifest object paintworklet report
    script serviceworker sharedworker style track video webidentity worker xslt"""
_READABLE_TYPES = ("text/plain", "application/pdf", "application/octet-stream", "application/msword")


def _by_type(text: str) -> int:
    if text.startswith(_HTML_TYPES):
        return HTML
    return UNKNOWN if "/" not in text or text.startswith(_READABLE_TYPES) or "officedocument" in text else NOT_HTML


def _by_destination(text: str) -> int:
    return DOCUMENT if text in ("document", "frame") else SUBRESOURCE if text in _SUBRESOURCES.split() else UNKNOWN


_RULES: tuple[tuple[int, Callable[[str], int]], ...] = (
    (CONTENT_TYPE, _by_type),
    (DESTINATION, _by_destination),
    (PURPOSE, lambda text: PREFETCHED if "prefetch" in text or "prerender" in text or "preview" in text else UNKNOWN),
    (PREFETCH, lambda text: PREFETCHED if text.isdigit() and text.strip("0") else UNKNOWN),
)


def header_verdicts(requests: Requests) -> Array:
    """Each line's verdict. A purpose outranks the destination, and that outranks the type."""
    verdict = np.zeros(len(requests.time), np.int8)
    for role, rule in _RULES:
        if requests.fields.has(role).any() and not is_blank(requests.data, span := requests.fields.span(role)).all():
            codes, values = requests.encode(span)
            said = np.array([rule(decoded(value).strip()) for value in values], np.int8)[codes]
            verdict = np.where(said, said, verdict)
    return verdict
