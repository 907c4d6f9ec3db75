"""Tells what kind of client a user agent is, from `agents.toml` and the list of crawlers."""

import re
import tomllib
from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import NamedTuple

import ahocorasick

from flowgauge.io.logs.bots import find_crawlers

BROWSER = "browser"
ABSENT = "absent"
UNKNOWN = "unknown agents"
CRAWLERS = "crawlers"
MONITORS = "health checks and monitors"
FEED_READERS = "feed readers"
LINK_PREVIEWS = "link previews"
SCANNERS = "scanners"
HEADLESS_BROWSERS = "headless browsers"
HTTP_LIBRARIES = "HTTP libraries"
OTHER_PROGRAMS = "other programs"
MACHINE_KINDS = (
    CRAWLERS,
    MONITORS,
    FEED_READERS,
    LINK_PREVIEWS,
    SCANNERS,
    HEADLESS_BROWSERS,
    HTTP_LIBRARIES,
    OTHER_PROGRAMS,
)

MAX_NAME_LENGTH = 30
_MAX_AGENT_LENGTH = 1024

# Hexadecimal, a UUID or base 64. The last needs digits in several places, to tell it from a long name.
_HASH = re.compile(
    r"(?:(?:md5|sha-?\d+|hash|anon)[:=_-])?(?:[0-9a-f][0-9a-f-]{7,}|\d+|(?=(?:\D*+\d++\D){2})[a-z0-9+/ _-]{20,}={1,2})"
)
_UNPADDED_HASH = re.compile(r"(?=(?:[a-z_-]*+\d++[a-z_-]){3})[a-z0-9_-]{20,}")
# The field after Android's version and any locale. Its maker may call a phone anything.
_DEVICE = re.compile(r"android[ /]?[\d.]{0,12}; ?(?:[a-z]{2}(?:[-_][a-z]{2,4})?; ?)?([^;()]{1,80})")
_CONTACT = re.compile(r"https?:/|www\.|@(?<=\w@)[a-z][a-z0-9-]{1,40}\.[a-z]{2}|[(\[]at[)\]]")
_DOMAIN = re.compile(r"\.(?<=\w\w\.)(?:com|net|org|io|ai)(?![\w.-])")
_VERSION = re.compile(r"\S/|\d\.\d|compatible")
_COMPATIBLE = re.compile(r"compatible ?[;,] ?(?:[uU]; ?)?+([^;()\s][^;()]{0,79})")
# Browsers close the bracket here, where Google's fetchers and others put their names.
_AFTER_ENGINE = re.compile(r"khtml, like gecko; ?(?!compatible)([a-z][^;()]{0,79})")
_ADDRESS = re.compile(r"(?:https?://(?:www\.)?|www\.|@)([\w.-]+)[^\s;()]*")
_MOZILLA = re.compile(r"mozilla/ ?\d[^(]{0,40}\(")
_FIELD_END = re.compile(r"[/;(),:@\[\]<>=|]| [-+]| v?\d|[-_]v?\d+(?:\.|$)|\d+\.\d| https?\b")
_LETTER = re.compile(r"[^\W\d_]")


class Agent(NamedTuple):
    """A kind of client, and its product's name without a version. Browsers and absent agents have no name."""

    kind: str
    name: str


class _Match(NamedTuple):
    """Where a word of `agents.toml` occurs. A lower rank is earlier in the file."""

    rank: int
    start: int
    end: int
    table: str
    kind: str


class _Rules(NamedTuple):
    words: ahocorasick.Automaton
    absent: frozenset[str]
    ignored_crawlers: frozenset[str]
    kind_of_tag: dict[str, str]


def identify(agent: str) -> Agent:
    """Classify a user agent by a decision list.

    1. A placeholder or a hash is absent.
    2. A product in `agents.toml`, or else in the list of crawlers, has the kind that is given there.
    3. A word such as "bot" or "monitor" gives its kind, unless it is part of a device's name.
    4. An agent that gives a contact address or its own name, or a version without a browser's form, is another program.
    5. The rest are browsers if they have that form. Other words are unknown: a program's name, or a label that the
       log has in place of the agent.

    >>> identify("Mozilla/5.0 (compatible; Googlebot/2.1)")
    Agent(kind='crawlers', name='Googlebot')
    >>> identify("Mozilla/5.0 (Linux; Android 10; CUBOT X30)").kind, identify("inventory-sync/3.2").kind
    ('browser', 'other programs')
    """
    rules = _load_rules()
    agent = agent[:_MAX_AGENT_LENGTH].replace("+", " ").strip(" \t\"'")
    # Folding only ASCII keeps every character at its index.
    text = agent.lower() if agent.isascii() else agent.encode("ascii", "replace").decode().lower()
    if text in rules.absent or _HASH.fullmatch(text) or _UNPADDED_HASH.fullmatch(text):
        return Agent(ABSENT, "")
    matches = sorted(_find_words(text, rules))
    is_browser = _has_browser_form(text, matches)
    device = _device_name(text)
    harmless = {i for match in matches if match.table == "harmless" for i in range(match.start, match.end)}
    for kind, start, end in _find_evidence(agent, text, matches, is_browser, rules):
        if start not in harmless and text[start:end] not in device:
            return Agent(kind, _name(agent, start, end, is_browser))
    if is_browser:
        return Agent(BROWSER, "")
    is_program = any(regex.search(text.removeprefix("mozilla/5.0")) for regex in (_VERSION, _CONTACT, _DOMAIN))
    return Agent(OTHER_PROGRAMS if is_program else UNKNOWN, _product_name(agent))


def _find_evidence(
    agent: str, text: str, matches: list[_Match], is_browser: bool, rules: _Rules
) -> Iterator[tuple[str, int, int]]:
    """The signs of a machine, strongest first, each as a kind and a span. `text` is the agent in lower case."""
    yield from ((match.kind, match.start, match.end) for match in matches if match.table == "products")
    for start, end, crawler in sorted(find_crawlers(agent), key=lambda found: found[0] - found[1]):
        if not is_browser or (crawler.pattern not in rules.ignored_crawlers and _is_whole_word(agent, start, end)):
            yield next((kind for tag, kind in rules.kind_of_tag.items() if tag in crawler.tags), CRAWLERS), start, end
    yield from ((match.kind, match.start, match.end) for match in matches if match.table == "words")
    if not is_browser:
        yield from ((match.kind, match.start, match.end) for match in matches if match.table == "hints")
        return
    for declared in _AFTER_ENGINE.finditer(text):
        yield OTHER_PROGRAMS, *declared.span(1)
    for regex in (_CONTACT, _DOMAIN):
        yield from ((OTHER_PROGRAMS, *contact.span()) for contact in regex.finditer(text))


@cache
def _load_rules() -> _Rules:
    data = tomllib.loads(resources.files(__package__).joinpath("agents.toml").read_text("utf-8"))
    lists = [(table, "", data[table]) for table in ("harmless", "browsers", "platforms")]
    lists += [(table, kind, words) for table in ("products", "words", "hints") for kind, words in data[table].items()]
    entries: dict[str, list[tuple[int, int, str, str, str]]] = {}
    for rank, (table, kind, patterns) in enumerate(lists):
        for pattern in patterns:
            word = pattern.strip("^*")
            entries.setdefault(word, []).append((rank, len(word), pattern, table, kind))
    words = ahocorasick.Automaton()
    for word, entry in entries.items():
        words.add_word(word, entry)
    words.make_automaton()
    return _Rules(words, frozenset(data["absent"]), frozenset(data["ignored_crawlers"]), data["tags"])


def _find_words(text: str, rules: _Rules) -> Iterator[_Match]:
    """One Aho-Corasick pass, keeping the matches that meet their pattern's anchor and word boundaries."""
    for last, entries in rules.words.iter(text):
        end = last + 1
        for rank, length, pattern, table, kind in entries:
            start = end - length
            if start and (pattern[0] == "^" or (pattern[0] != "*" and _is_inside_word(text, start))):
                continue
            if pattern[-1] == "*" or not _is_inside_word(text, end):
                yield _Match(rank, start, end, table, kind)


def _is_inside_word(text: str, index: int) -> bool:
    return 0 < index < len(text) and text[index - 1 : index + 1].isalpha()


def _is_whole_word(agent: str, start: int, end: int) -> bool:
    """Whether a span has a word boundary at each end. A capital after a small letter starts a new word."""
    return all(
        not _is_inside_word(agent, index) or (agent[index - 1].islower() and agent[index].isupper())
        for index in (start, end)
    )


def _device_name(text: str) -> str:
    """The model of an Android device, or nothing where that field has something else."""
    match = _DEVICE.search(text)
    if not match or "http" in match[1] or "/" in match[1].replace("build/", "").replace("miui/", ""):
        return ""
    return match[1]


def _has_browser_form(text: str, matches: list[_Match]) -> bool:
    """Whether an agent names a browser, or is Mozilla on some platform and not "compatible" with another product."""
    known = [match for match in matches if match.table in ("browsers", "platforms")]
    if products := [compatible.span(1) for compatible in _COMPATIBLE.finditer(text)]:
        return all(any(start <= match.start < end for match in known) for start, end in products)
    return any(match.table == "browsers" for match in known) or bool(known and _MOZILLA.search(text))


def _name(agent: str, start: int, end: int, is_browser: bool) -> str:
    """The name of the product that a span is part of: the span widened to whole words, unless it is in an address."""
    for address in _ADDRESS.finditer(agent):
        if address.start() < end and start < address.end():
            return _tidy(address[1]) if is_browser else _product_name(agent)
    while start and _is_in_name(agent[start]) and _is_in_name(agent[start - 1]):
        start -= 1
    while end < len(agent) and _is_in_name(agent[end - 1]) and _is_in_name(agent[end]):
        end += 1
    if not is_browser and not _FIELD_END.search(agent, 0, start):
        start = 0
    return _tidy(agent[start:end])


def _is_in_name(character: str) -> bool:
    return character.isalnum() or character in "-_."


def _product_name(agent: str) -> str:
    """The name of the product that an agent is "compatible" with, or else of its first."""
    products = _COMPATIBLE.findall(agent)
    return _tidy(products[-1] if products else agent)


def _tidy(field: str) -> str:
    """A field up to its version, in printable characters."""
    name = _FIELD_END.split(field.lstrip(" (;[<@"), maxsplit=1)[0][:MAX_NAME_LENGTH]
    name = "".join(filter(str.isprintable, name)).strip(" .-_")
    return name if _LETTER.search(name) else "unnamed"
