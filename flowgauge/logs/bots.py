"""Tells bots from people by user agent.

The patterns come from the `crawler-user-agents` package. Nearly all are plain words, which one
Aho-Corasick pass finds a hundred times faster than a regular expression of them all.
"""

import re
from collections.abc import Callable
from functools import cache, lru_cache

import ahocorasick
import crawleruseragents

# For bots that are not listed but say what they are. Cubot makes phones.
_SELF_DECLARED = re.compile(r"(?<!cu)bot\b|crawler|spider|\+ ?https?://")
_PLAIN = re.compile(r"(?:[^\\\[\](){}^$|*+?.]|\\\W)+")


@cache
def _listed() -> Callable[[str], bool]:
    words, others = ahocorasick.Automaton(), []
    for crawler in crawleruseragents.CRAWLER_USER_AGENTS_DATA:
        pattern = crawler["pattern"]
        if _PLAIN.fullmatch(pattern):
            words.add_word(re.sub(r"\\(.)", r"\1", pattern), True)
        else:
            others.append(re.compile(pattern))
    words.make_automaton()
    return lambda agent: any(words.iter(agent)) or any(other.search(agent) for other in others)


@lru_cache(maxsize=1 << 16)
def is_bot(agent: bytes) -> bool:
    """Whether a user agent is a crawler, a monitor, a scanner or an HTTP library.

    >>> is_bot(b"Mozilla/5.0 (compatible; Googlebot/2.1)"), is_bot(b"Mozilla/5.0 (Linux; CUBOT X30)")
    (True, False)
    """
    text = agent.decode("latin-1")
    return bool(_SELF_DECLARED.search(text.lower())) or _listed()(text)
