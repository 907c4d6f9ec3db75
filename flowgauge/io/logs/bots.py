"""Tells bots from people by user agent, under `--counting 1`, and searches the list of crawlers.

The patterns come from the `crawler-user-agents` package. Nearly all are literals, which one
Aho-Corasick pass finds a hundred times faster than a regular expression of them all.
"""

import importlib.metadata
import json
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import ahocorasick

# For bots that are not listed but say what they are. Cubot makes phones.
_SELF_DECLARED = re.compile(r"(?<!cu)bot\b|crawler|spider|\+ ?https?://")
_LITERAL = re.compile(r"(?:[^\\\[\](){}^$|*+?.]|\\\W)+")


class Crawler(NamedTuple):
    """An entry in the list of crawlers."""

    pattern: str
    tags: list[str]


@cache
def _load_crawlers() -> tuple[ahocorasick.Automaton, list[tuple[re.Pattern[str], Crawler]]]:
    literals, others = ahocorasick.Automaton(), []
    # Importing the package would read this file in the locale's encoding, which may be ASCII.
    data = importlib.metadata.distribution("crawler-user-agents").locate_file(
        "crawleruseragents/crawler-user-agents.json"
    )
    for entry in json.loads(Path(str(data)).read_bytes()):
        crawler = Crawler(entry["pattern"], entry.get("tags", []))
        if _LITERAL.fullmatch(crawler.pattern):
            literal = re.sub(r"\\(.)", r"\1", crawler.pattern)
            literals.add_word(literal, (len(literal), crawler))
        else:
            others.append((re.compile(crawler.pattern), crawler))
    literals.make_automaton()
    return literals, others


def find_crawlers(agent: str) -> Iterator[tuple[int, int, Crawler]]:
    """The listed crawlers whose patterns occur in a user agent, each after the start and end of its match."""
    literals, others = _load_crawlers()
    for last, (length, crawler) in literals.iter(agent):
        yield last + 1 - length, last + 1, crawler
    for regex, crawler in others:
        if match := regex.search(agent):
            yield match.start(), match.end(), crawler


def is_bot(agent: bytes) -> bool:
    """Whether a user agent is a crawler, a monitor, a scanner or an HTTP library.

    >>> is_bot(b"Mozilla/5.0 (compatible; Googlebot/2.1)"), is_bot(b"Mozilla/5.0 (Linux; CUBOT X30)")
    (True, False)
    """
    text = agent.decode("latin-1")
    return bool(_SELF_DECLARED.search(text.lower())) or any(find_crawlers(text))
