"""Maps the names of JSON keys and columns to roles."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from flowgauge.arrays import Array
from flowgauge.io.logs.fields import ROLES
from flowgauge.io.logs.formats import VOCABULARIES

USER_DEFINED, GENERIC = -1, len(VOCABULARIES) - 1
FieldMapping = tuple[tuple[str, str], ...]
"""The pairs of a role and a name that `--field` gives."""


@dataclass(frozen=True)
class Alias:
    """One name for a role.

    Attributes:
        rank: Of two names for one role, the lower rank wins.
        vocabulary: The index in `VOCABULARIES` of the first to list the name, or `USER_DEFINED`.
    """

    role: int
    rank: int
    vocabulary: int


def normalise_name(name: str) -> bytes:
    """A name with its ASCII letters in lower case, and without ASCII punctuation and spaces.

    >>> normalise_name("cs(User-Agent)"), normalise_name("request.headers.User-Agent")
    (b'csuseragent', b'requestheadersuseragent')
    """
    return re.sub(rb"[^a-z0-9\x80-\xff]", b"", name.encode(errors="surrogateescape").lower())


def alternatives(name: str) -> list[str]:
    """The names that `--field` gives a role, in order of rank. A name may hold a bar itself.

    >>> alternatives("uri|url")
    ['uri|url', 'uri', 'url']
    """
    return list(dict.fromkeys([name, *filter(None, name.split("|"))]))


def _names_in(index: int) -> list[tuple[int, str, str]]:
    return [(index, role, name) for role, names in VOCABULARIES[index].names.items() for name in names.split()]


@lru_cache(maxsize=64)
def aliases_for(mapping: FieldMapping, detected: int = GENERIC) -> dict[bytes, Alias]:
    """The aliases by normalised name, in order of rank, the user's first. A role mapped to "none" has none.

    An exclusive vocabulary gives only its signatures, unless it is the one `detected`: then its names come next.
    """
    candidates = [(USER_DEFINED, role, each) for role, name in mapping for each in alternatives(name)]
    disabled = {role for role, name in mapping if name == "none"}
    if VOCABULARIES[detected].exclusive:
        candidates += [each for each in _names_in(detected) if each[1] != "signature"]
    for index, vocabulary in enumerate(VOCABULARIES):
        candidates += [each for each in _names_in(index) if each[1] == "signature" or not vocabulary.exclusive]
    aliases: dict[bytes, Alias] = {}
    for index, role, name in candidates:
        if role not in disabled:
            aliases.setdefault(normalise_name(name), Alias(ROLES.index(role), len(aliases), index))
    return aliases


@lru_cache(maxsize=1 << 12)
def roles_of(name: str, mapping: FieldMapping) -> frozenset[str]:
    """The roles that a key or a column has in any format."""
    found = (aliases_for(mapping, index).get(normalise_name(name)) for index in range(len(VOCABULARIES)))
    return frozenset(ROLES[alias.role] for alias in found if alias)


def ignores_visitor(vocabulary: Array, has_client: Array) -> Array:
    """A field with a generic name, such as user_id, identifies the visitor only where there is no client."""
    return np.asarray((vocabulary == GENERIC) & has_client)


def ignores_event(vocabulary: Array, detected: Array, has_status: Array) -> Array:
    """Whether a field with a name like event or type means something else.

    It does beside a status, or if its `vocabulary` is neither generic nor `detected`; but never if the user mapped it.
    """
    is_foreign = (vocabulary != GENERIC) & (vocabulary != detected)
    return np.asarray((vocabulary != USER_DEFINED) & (has_status | is_foreign))
