"""Matches many values against many patterns in which `*` is anything, in one pass.

The values are joined into one text, a line each, and decoded together. A pattern with `*` only at its ends is then a
literal, with a newline at each end that is anchored, and all of those are found by one Aho-Corasick automaton.
"""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

import ahocorasick
import numpy as np

from flowgauge.arrays import Ints
from flowgauge.io.logs.escapes import unescape
from flowgauge.io.logs.fields import Escapes
from flowgauge.sections import PATH_PARAMETER, decoded

NO_MATCH = 1 << 30
# An escaped newline or ampersand is no separator.
_FALSE_SEPARATOR = re.compile(rb"(?i)%(?:25)?0a|\\x0a|#0a")


class Text(NamedTuple):
    """Lines between newlines, in lower case. Value `i` is the lines between the offsets `bounds[i : i + 2]`."""

    text: str
    bounds: Ints


def _text(joined: str) -> Text:
    chars = np.frombuffer(joined.encode("utf-32-le", "replace"), np.uint32)
    return Text(joined, np.flatnonzero(chars == ord("\n")))


def _joined(values: Sequence[bytes]) -> bytes:
    joined = b"\n".join([b"", *values, b""])
    if joined.count(b"\n") > len(values) + 1:
        return _joined([value.replace(b"\n", b" ") for value in values])
    return joined


def _decoded(joined: bytes, escapes: Escapes) -> str:
    if b"%" in joined or b"\\" in joined or b"#" in joined:
        joined = unescape(_FALSE_SEPARATOR.sub(b" ", joined), escapes)
    try:
        return unquote_to_bytes(joined).decode().lower()
    except UnicodeDecodeError:
        return "\n".join(map(decoded, joined.split(b"\n")))


def plain_text(values: Sequence[bytes]) -> Text:
    return _text(_joined(values).decode(errors="replace").lower())


def path_text(paths: Sequence[bytes], escapes: Escapes) -> Text:
    """Of paths that lack the slashes at their ends. Each gets its first back, but for the root, which is empty."""
    text = _decoded(PATH_PARAMETER.sub(b"", _joined(paths)), escapes).replace("\n", "\n/")[:-1]
    text = re.sub("//+", "/", text) if "//" in text else text
    return _text(text.replace("/\n", "\n"))


def query_text(queries: Sequence[bytes], escapes: Escapes) -> Text:
    """With a line for each parameter."""
    joined = _joined(queries).replace(b"%2526", b" ").replace(b"%26", b" ").replace(b"\n?", b"\n")
    text, bounds = _text(_decoded(joined, escapes))
    return Text(text.replace("&", "\n"), bounds)


def path_globs(pattern: str) -> set[str]:
    """A trailing slash does not matter, and "/a/*" also matches "/a"."""
    pattern = decoded(pattern.encode(errors="surrogateescape"))
    return {pattern.rstrip("/"), pattern.removesuffix("/*").rstrip("/")}


def query_globs(pattern: str) -> set[str]:
    """A parameter's name alone matches it with any value."""
    pattern = decoded(pattern.encode(errors="surrogateescape"))
    return {pattern} if "=" in pattern or pattern.endswith("*") else {pattern, f"{pattern}=*"}


class Globs:
    """Numbered patterns, in lower case."""

    def __init__(self, patterns: Iterable[tuple[int, str]]) -> None:
        self._literals = ahocorasick.Automaton(ahocorasick.STORE_INTS)
        self._others: list[tuple[int, re.Pattern[str]]] = []
        for number, pattern in sorted(patterns, reverse=True):  # Of two equal patterns, the lower number stays.
            core = pattern.strip("*")
            if "*" in core or (pattern and not core):
                self._others.append((number, re.compile(fnmatch.translate(re.sub(r"[\[?]", r"[\g<0>]", pattern)))))
            else:
                start, end = ("" if pattern[side:][:1] == "*" else "\n" for side in (0, -1))
                self._literals.add_word(start + core + end, number)
        self._literals.make_automaton()

    def first_match(self, text: Text) -> Ints:
        """For each value, the lowest number of a pattern that one of its lines matches, or `NO_MATCH`.

        >>> Globs([(0, "/a/*"), (1, "*.css"), (2, "/*/x")]).first_match(path_text([b"b/X", b"a/s.css"], "none"))
        array([2, 0])
        """
        found = list(self._literals.iter(text.text)) if len(self._literals) else []
        if self._others:
            end = 0
            for line in text.text[1:].split("\n")[:-1]:
                end += len(line) + 1
                found += [(end, number) for number, regex in self._others if regex.match(line)]
        first = np.full(len(text.bounds) - 1, NO_MATCH)
        ends, numbers = np.array(found, np.int64).reshape(-1, 2).T
        np.minimum.at(first, np.searchsorted(text.bounds, ends) - 1, numbers)
        return first
