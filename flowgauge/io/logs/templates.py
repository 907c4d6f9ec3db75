"""Compiles an nginx log_format or an Apache LogFormat, as it stands in a server's config."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from flowgauge.errors import InputError
from flowgauge.io.logs.aliases import FieldMapping, alternatives, normalise_name
from flowgauge.io.logs.fields import (
    CLIENT,
    FORWARDED,
    HOST,
    METHOD,
    PATH,
    PAYLOAD,
    REFERRER,
    REQUEST,
    ROLES,
    STATUS,
    TARGETS,
    TIME,
    VISITOR,
    Format,
)
from flowgauge.io.logs.kernels.text_reader import (
    BEFORE_STATUS,
    EMPTY,
    LOOKAHEAD,
    MAY_END_LINE,
    NO_SPACES,
    PADDED,
    TextField,
    TextReader,
)
from flowgauge.settings import FIELDS, OPTIONAL_FIELDS

# nginx's variables for each role, the preferred one first.
_VARIABLES = {
    "time": "time_iso8601 time_local msec",
    "request": "request",
    "method": "request_method",
    "path": "request_uri uri document_uri",
    "status": "status first_status",
    "client": "remote_addr proxy_protocol_addr realip_remote_addr the_real_ip",
    "forwarded": "http_cf_connecting_ip http_x_forwarded_for proxy_add_x_forwarded_for http_x_real_ip",
    "agent": "http_user_agent",
    "host": "host http_host server_name",
    "extra": "extra",
    "captures": "captures",
    "referrer": "http_referer http_referrer",
    "query": "args query_string",
    "destination": "http_sec_fetch_dest",
    "purpose": "http_sec_purpose http_purpose http_x_sec_purpose",
    "prefetch": "http_next_router_prefetch",
    "type": "sent_http_content_type upstream_http_content_type",
}
_APACHE = {"h": "remote_addr", "a": "remote_addr", "u": "remote_user", "r": "request", "m": "request_method"}
_APACHE |= {"U": "uri", "s": "first_status", "v": "server_name", "V": "host", "p": "server_port", "q": "args"}
_APACHE_PREFIXES = {"i": "http_", "C": "cookie_", "o": "sent_http_"}
_NGINX_TOKEN = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_APACHE_TOKEN = re.compile(r"%%|%([<>!0-9,]*)(?:\{([^}]*)\})?([<>]?)(\^t[io]|[a-zA-Z])")
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""", re.DOTALL)
_STRFTIME = {"%T": "%H:%M:%S", "%F": "%Y-%m-%d", "%D": "%m/%d/%y", "%R": "%H:%M", "%e": "%d", "%h": "%b"}
_SPACED = "any", "remote_user", "size", "agent"
_INNER_SPACES = {"time_local": 1, "request": 2}


@dataclass(frozen=True)
class _Variable:
    """`pattern` is that of a time that Apache writes with strftime. `spaces` are those inside `$time $time`."""

    name: str
    pattern: str = ""
    spaces: int = 0


def _unescaped(text: str) -> str:
    return re.sub(r"""\\(["'\\tn])""", lambda match: {"t": "\t", "n": ""}.get(match[1], match[1]), text)


def extract_template(text: str) -> str:
    r"""A format without its directive, its name and its quotes.

    >>> extract_template('''log_format main escape=json '$remote_addr '\n   '"$request"';''')
    '$remote_addr "$request"'
    >>> extract_template(r'LogFormat "%h \"%r\"" short')
    '%h "%r"'
    """
    text = re.sub(r"\\\r?\n", "", text.strip())
    directive = re.match(r"(?i)log_format\s+\S+\s+(escape=\w+\s+)?|LogFormat\s+|CustomLog\s+(\"[^\"]*\"|\S+)\s+", text)
    body = text[directive.end() :] if directive else text
    parts = [match[1] or match[2] or "" for match in _QUOTED.finditer(body)]
    around = _QUOTED.sub("", body)
    is_quoted = body[:1] == "'" or (body[:1] == '"' and (len(parts) == 1 or bool(directive)))
    if parts and is_quoted and (directive or re.fullmatch(r"[\s;]*[\w-]*", around)):
        return _unescaped("".join(parts))
    return _unescaped(body.removesuffix(";") if directive else body)


def _apache_tokens(match: re.Match[str]) -> Iterator[str | _Variable]:
    condition, argument, after, letter = match.groups()
    if letter is None:
        yield "%"
    elif letter == "t" and not argument:
        yield from ("[", _Variable("time_local"), "]")
    elif letter == "t":
        argument = re.sub("^(begin|end):", "", argument)
        pattern = "%f" if argument.endswith("_frac") else argument if "%" in argument else "%s"
        yield _Variable("time_local", re.sub("%.", lambda code: _STRFTIME.get(code[0], code[0]), pattern))
    elif argument and letter not in "ahp":
        yield _Variable(_APACHE_PREFIXES.get(letter, "") + argument.lower().replace("-", "_"))
    elif letter == "p" and argument == "remote":
        yield _Variable("remote_port")
    else:
        yield _Variable("status" if letter == "s" and ">" in condition + after else _APACHE.get(letter, f"%{letter}"))


def _tokenise(template: str) -> list[str | _Variable]:
    """Literal text and variables alternately, beginning and ending with text, which may be empty."""
    is_nginx = len(_NGINX_TOKEN.findall(template)) > len(_APACHE_TOKEN.findall(template))
    tokens: list[Any] = [""]
    at = 0
    for match in (_NGINX_TOKEN if is_nginx else _APACHE_TOKEN).finditer(template):
        tokens[-1] += template[at : match.start()]
        at = match.end()
        for part in [_Variable(match[1] or match[2])] if is_nginx else _apache_tokens(match):
            if isinstance(part, str):
                tokens[-1] += part
            elif len(tokens) > 1 and part.pattern and tokens[-2].pattern:  # One time, written in several parts.
                tokens[-2:] = [replace(part, pattern=tokens[-2].pattern + tokens[-1] + part.pattern), ""]
            elif len(tokens) > 1 and part.name == tokens[-2].name == "time" and tokens[-1] == " ":
                tokens[-2:] = [replace(part, spaces=tokens[-2].spaces + 1), ""]
            else:
                tokens += [part, ""]
    tokens[-1] += template[at:]
    return tokens


def names_roles(template: str, mapping: FieldMapping) -> bool:
    """Whether a template's variables are named after the roles, as in `$time $client $path`, and are not a server's."""
    return _are_roles([token.name for token in _tokenise(template) if isinstance(token, _Variable)], mapping)


def _are_roles(names: list[str], mapping: FieldMapping) -> bool:
    mapped = set(alternatives(dict(mapping).get("time", "").lstrip("$"))) - {"time"}
    return bool({"time", "line", "client", "forwarded"} & set(names)) and not {
        *_VARIABLES["time"].split(),
        *mapped,
    } & set(names)


def _assign_roles(names: list[str], mapping: FieldMapping) -> dict[str, int]:
    """The role of each variable that has one. A mapped name may leave out its prefix, as in `cookie_`."""
    given = [(role, each.lstrip("$")) for role, name in mapping for each in alternatives(name)]
    wanted = [(role, prefix + name) for role, name in given for prefix in ("", "cookie_", "http_")]
    wanted += [(role, name) for role, candidates in _VARIABLES.items() for name in candidates.split()]
    wanted += [(role, role) for role in FIELDS if _are_roles(names, mapping)]
    assigned: dict[str, int] = {}
    for role, name in wanted:
        found = next((each for each in names if normalise_name(each) == normalise_name(name)), None)
        if role in OPTIONAL_FIELDS and (role, "none") in mapping:
            continue
        if found and found not in assigned and ROLES.index(role) not in assigned.values():
            assigned[found] = ROLES.index(role)
    needed = [("time", {TIME}), ("request or path", {*TARGETS}), ("client", {CLIENT, FORWARDED, VISITOR})]
    for what, roles in needed[_are_roles(names, mapping) :]:  # The time may then be an envelope's.
        if not {*roles, PAYLOAD} & set(assigned.values()):
            raise InputError(
                f"the log format has no {what}; give it as it stands in the server's config, in single quotes"
            )
    return assigned


def json_mapping(template: str, mapping: FieldMapping) -> FieldMapping | None:
    """The roles of the keys, if the template writes JSON."""
    tokens = _tokenise(template)
    text = ""
    for token in tokens:
        inside = len(re.findall(r'(?<!\\)"', text)) % 2
        text += token if isinstance(token, str) else f" ${token.name} " if inside else f'" ${token.name} "'
    try:
        root = json.loads(text)
    except (ValueError, RecursionError):
        return None
    keys: dict[str, str] = {}
    nodes = [("", root)]
    while nodes:
        key, node = nodes.pop(0)
        if isinstance(node, dict):
            nodes += [(f"{key}.{name}", value) for name, value in node.items()]
        for name in re.findall(r"\$(\S+)", node) if isinstance(node, str) else ():
            keys.setdefault(name, key)
    if not isinstance(root, dict):
        return None
    return (*mapping, *((ROLES[role], keys[name]) for name, role in _assign_roles(list(keys), mapping).items()))


def _inner_delimiters(variable: _Variable, delimiter: bytes) -> int:
    """How many times the delimiter's first byte occurs inside the variable's value."""
    if variable.pattern and delimiter:
        return variable.pattern.count(chr(delimiter[0]))
    return _INNER_SPACES.get(variable.name, variable.spaces) * delimiter.startswith(b" ")


def _relax_last(fields: list[TextField]) -> list[TextField]:
    """What follows the last field that has a role is not looked at, and may be absent."""
    while fields[-1].role < 0:
        fields = fields[:-1]
    last = fields[-1]
    if last.delimiter.startswith(b'"'):
        last = last._replace(delimiter=b'"', flags=0)
    elif last.delimiter.isspace():
        last = last._replace(flags=MAY_END_LINE | last.flags & PADDED)
    return [*fields[:-1], last]


def text_reader(template: str, log_format: Format, mapping: FieldMapping, strict: bool) -> TextReader:
    """Compile a template. If `strict`, a field that a space ends has none in it, so other formats match less by chance.

    So it is where the variables are named after the roles, and there a field may be padded with spaces.
    A variable with no delimiter of its own, and a client before its port, make one field with the next variable.
    """
    tokens: list[Any] = _tokenise(template.strip())
    variables, (prefix, *delimiters) = tokens[1::2], (text.encode(errors="surrogateescape") for text in tokens[::2])
    names = [variable.name for variable in variables]
    roles, padded = _assign_roles(names, mapping), _are_roles(names, mapping)
    for before, name, delimiter in zip(names, names[1:], delimiters, strict=False):
        for joined in (before, name) * (not delimiter):
            if roles.get(joined, -1) >= REFERRER:  # An optional field needs delimiters of its own.
                del roles[joined]
    fields = [TextField(-1, prefix, EMPTY)] if prefix else []
    carried = -1
    for variable, delimiter, following in zip(variables, delimiters, [*names[1:], ""], strict=True):
        role = roles.pop(variable.name, -1)
        role, carried = role if carried < 0 else carried, -1
        if role == CLIENT and delimiter == b":" and following.endswith("port"):
            carried, log_format = role, replace(log_format, has_port=True)
        elif following and not delimiter and roles.get(following) == PATH:
            fields.append(TextField(role, b"/", LOOKAHEAD))
        elif following and not delimiter:
            if role >= 0 and following in roles:
                raise InputError(f"the log format has nothing between {variable.name} and {following}; add a space")
            carried = role
        else:
            is_word = variable.name not in _SPACED if strict or padded else role in (CLIENT, HOST, METHOD)
            flags = NO_SPACES * (is_word and delimiter.startswith(b" ")) | PADDED * padded
            flags |= MAY_END_LINE * (strict and variable.name == "size" and "extra" in roles)
            flags |= BEFORE_STATUS * (role == REQUEST and roles.get(following) == STATUS)
            fields.append(TextField(role, delimiter, flags, _inner_delimiters(variable, delimiter)))
            if role == TIME and variable.pattern and "%s" not in variable.pattern:
                log_format = replace(log_format, time_format=variable.pattern)
    return TextReader(log_format, _relax_last(fields))
