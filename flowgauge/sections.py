"""Which section a page belongs to. Nothing heavy may be imported here."""

import fnmatch
import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from flowgauge.errors import InputError

OTHER = "(other)"
MAX_DEPTH, MAX_NAME = 8, 200
WHOLE_PATH = 1000
AUTOMATIC_DEPTH = 3
"""The most segments that a section has when neither rules nor a depth are given."""

PATH_PARAMETER = re.compile(rb";[^/\n]*")
_INDEX_PAGE = re.compile(r"/(index|default)(\.[a-z][a-z0-9]{1,4})+(?=/|$)")
_EXTENSION = re.compile(r"(?<=[^/.])(\.[a-z][a-z0-9]{0,4}){1,2}$")
_SCRIPT_EXTENSION = re.compile(r"(?<=[^/.])\.([sx]?html?|php|aspx?|jsp|cfm|cgi)(?=/|$)")


def decoded(text: bytes) -> str:
    """Part of a path, percent-decoded and in lower case."""
    raw = unquote_to_bytes(text)
    try:
        return raw.decode().lower()
    except UnicodeDecodeError:
        return raw.decode("latin-1").lower()


def _leading(path: str, depth: int) -> str:
    """The first folders of a path. A last segment with a dot in it is a file."""
    *folders, last = path.split("/")
    return "/" + "/".join([part for part in (*folders, *[last] * ("." not in last)) if part][:depth])


def _leading_or_file(path: str, depth: int) -> str:
    """The same, but a file that is in no folder stands for itself."""
    return _without_extensions(path if "/" not in path.lstrip("/") else _leading(path, depth) + "/")


def _without_extensions(path: str) -> str:
    """Without the extension of its file and of any script before it, and without index and default pages."""
    return without_page_extension(_EXTENSION.sub("", _INDEX_PAGE.sub("", path))).rstrip("/") or "/"


def without_page_extension(name: str) -> str:
    """A section that was typed as a page's path.

    >>> [without_page_extension(name) for name in ("/about.html", "/index.php", "/v1.2", "shop.example.com")]
    ['/about', '/', '/v1.2', 'shop.example.com']
    """
    return _SCRIPT_EXTENSION.sub("", _INDEX_PAGE.sub("", name)) or "/" * bool(name)


def check_depth(depth: object) -> None:
    if type(depth) is not int or not 1 <= depth <= MAX_DEPTH:
        raise InputError(f"depth must be a whole number from 1 to {MAX_DEPTH}, not {depth!r}")


@dataclass(frozen=True, kw_only=True)
class SectionRule:
    r"""Names the section of the pages that meet all its conditions. Paths and hosts are in lower case.

    Attributes:
        host: A condition, with `*` for anything.
        prefix: A condition: the path begins with one of these whole segments.
        pattern: A condition: this regular expression is found in the path.
        strip: Find the section in what follows the prefix or the pattern.
        depth: Find a section of this many segments.
        name: The section. It may hold `{host}`, `{section}` for what would be found, and a pattern's `\1`.

    With no `strip`, `depth` or `name`, the section is the prefix, the pattern's first group, or the host.
    """

    host: str | None = None
    prefix: tuple[str, ...] = ()
    pattern: str | None = None
    strip: bool = False
    depth: int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        prefixes = [self.prefix] if isinstance(self.prefix, str) else self.prefix
        object.__setattr__(self, "prefix", tuple(_leading(f"{_typed(each)}/", WHOLE_PATH) for each in prefixes))
        if self.depth is not None:
            check_depth(self.depth)
        if not (self.host or self.prefix or self.pattern or self.depth or self.name):
            raise InputError("a section rule needs a prefix, a pattern, a host or a depth")
        if self.strip and not (self.prefix or self.pattern):
            raise InputError("a section rule with strip needs a prefix or a pattern to strip")
        if self.name is not None and self.name.strip() in ("", "(outside)"):
            raise InputError(f"a section cannot be named {self.name!r}; choose another name")
        try:
            re.compile(self.pattern or "").sub(self.name or "", "")
        except (re.error, IndexError, RecursionError, OverflowError) as error:
            raise InputError(f"the section rule with the pattern {self.pattern!r} is wrong: {error}") from None

    def apply(self, host: str, path: str, depth: int, counting: int = 1) -> str | None:
        """Under counting 2, a prefix that is not stripped also matches a file of that name."""
        leading, stem = (_leading_or_file, _without_extensions(path)) if counting > 1 else (_leading, None)
        matching = (
            p for p in self.prefix if f"{path}/".startswith(f"{p.rstrip('/')}/") or (p == stem and not self.strip)
        )
        prefix = next(matching, None)
        match = re.search(self.pattern or "", path, re.IGNORECASE)
        if (
            not match
            or (self.prefix and not prefix)
            or (self.host and not fnmatch.fnmatchcase(host, self.host.lower()))
        ):
            return None
        rest = path[max(len(prefix or ""), match.end()) :] if self.strip else path
        section = leading(f"/{rest.lstrip('/')}", self.depth or depth)
        if self.name:
            return match.expand(self.name).replace("{host}", host).replace("{section}", section)
        if self.strip or self.depth:
            return section
        return prefix or (_leading(f"{match[min(match.re.groups, 1)] or ''}/", WHOLE_PATH) if self.pattern else host)


def _typed(text: str) -> str:
    return decoded(text.strip().encode(errors="surrogateescape"))


@dataclass(frozen=True)
class SectionNaming:
    """Names a page's section, by the settings of the same names."""

    rules: tuple[SectionRule, ...] = ()
    depth: int = 1
    counting: int = 2

    @property
    def is_automatic(self) -> bool:
        """Whether a page gets only its leading segments, from which `site_layout` finds the section."""
        return self.counting > 1 and self.depth == 1 and not self.rules

    @property
    def uses_host(self) -> bool:
        return any(rule.host or "{host}" in (rule.name or "") for rule in self.rules)

    @property
    def segments_needed(self) -> int:
        """How many of a path's segments can decide its section."""
        if self.is_automatic:
            return AUTOMATIC_DEPTH
        if any(rule.pattern for rule in self.rules):
            return WHOLE_PATH
        longest = max((prefix.count("/") for rule in self.rules for prefix in rule.prefix), default=0)
        return longest + max([self.depth, *(rule.depth or 0 for rule in self.rules)])

    def of_page(self, head: bytes, host: bytes = b"") -> str:
        """The section of a path, from its first segments and the slash after them, if there is one.

        >>> heads = b"World/", b"%57orld;id=1/", b"index.html", b"about.html", b"v1.2/", b""
        >>> [SectionNaming().of_page(head) for head in heads]
        ['/world', '/world', '/', '/about', '/v1.2', '/']
        >>> SectionNaming((SectionRule(prefix=("/en", "/de"), strip=True),)).of_page(b"de/Welt/")
        '/welt'
        """
        head, leading = (PATH_PARAMETER.sub(b"", head), _leading_or_file) if self.counting > 1 else (head, _leading)
        path = re.sub("//+", "/", f"/{decoded(head)}")
        if self.is_automatic:
            name = _without_extensions(path)
        else:
            named = (rule.apply(host_name(host), path, self.depth, self.counting) for rule in self.rules)
            name = next(filter(None, named), None) or leading(path, self.depth)
        return OTHER if len(name) > MAX_NAME or name == "(outside)" else name

    def typed(self, name: str) -> str:
        """A section as a user typed it, in the form that pages are given."""
        name, rules = name.strip(), self.rules
        if any(rule.name == name for rule in rules):
            return name
        if name and not name.startswith("/") and any(rule.host or rule.name for rule in rules):
            return name.lower()
        section = _leading(f"{_typed(name)}/", WHOLE_PATH)
        if not name or (section.count("/") > self.segments_needed and not rules):
            raise InputError(f"{name!r} is not a section; write it like /world, or raise --depth for more segments")
        return section


def host_name(host: bytes) -> str:
    """In lower case, and without its port."""
    return re.sub(r":[0-9]*$", "", host.decode("latin-1").lower()).rstrip(".")
