"""Undoes each format's escaping, so that a path or a user agent is the same in all formats."""

import hashlib
import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from flowgauge.io.logs.fields import Escapes

_MAX_AGENT_BYTES = 1024
_BACKSLASH_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')
_HASH_ESCAPE = re.compile(rb"#([0-9A-F]{2})()")


def unescape(text: bytes, escapes: Escapes) -> bytes:
    r"""Decode the escapes of one style.

    >>> unescape(rb'say \"hi\x22', "backslash"), unescape(b"a%2520b", "percent")
    (b'say "hi"', b'a%20b')
    >>> unescape(b"Mozilla/5.0+(bingbot;++http://a)", "plus")
    b'Mozilla/5.0 (bingbot; +http://a)'
    """
    if escapes in ("backslash", "hash"):
        pattern = _HASH_ESCAPE if escapes == "hash" else _BACKSLASH_ESCAPE
        return pattern.sub(lambda match: match[2] or bytes.fromhex(match[1].decode()), text)
    if escapes == "plus":
        return re.sub(rb"\+(?!http)", b" ", text)
    if escapes == "percent":
        return unquote_to_bytes(text)
    return text.replace(b'""', b'"') if escapes == "quotes" else text


def read_agent(text: bytes, escapes: Escapes) -> tuple[bytes, int]:
    """A user agent unescaped, and its 64-bit BLAKE2b hash. For no agent, they are empty and zero."""
    return _read_agent(text[:_MAX_AGENT_BYTES], escapes)


@lru_cache(maxsize=1 << 16)
def _read_agent(text: bytes, escapes: Escapes) -> tuple[bytes, int]:
    text = unescape(text, escapes)
    # CloudFront used to encode twice. In any format, an agent with no spaces shows how they were written.
    if b"%20" in text and (escapes in ("percent", "plus") or b" " not in text):
        text = unquote_to_bytes(text)
    elif b"+(" in text and b" " not in text:
        text = unescape(text, "plus")
    if not (canonical := text.replace(b"+", b" ").strip().removeprefix(b"-")):
        return b"", 0
    return text, int.from_bytes(hashlib.blake2b(canonical, digest_size=8).digest(), "little")
