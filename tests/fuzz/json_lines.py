"""The JSON reader and string unescaping, against `json`."""

import json
import re

from flowgauge.io.logs.aliases import aliases_for, normalise_name
from flowgauge.io.logs.fields import ROLES
from flowgauge.io.logs.kernels.json_reader import JsonReader
from flowgauge.io.logs.parse_errors import MAX_JSON_DEPTH, ParseError
from tests.fuzz.buffers import alone, text_at
from tests.fuzz.mutation import check_each, mutate

MAPPING = (("path", "a"), ("path", "b"), ("agent", "a.b"), ("host", "é"), ("time", "a.😀"), ("url", "b.value"))
MAPPING += (("referrer", "a.key"), ("query", "a.b.a"), ("method", "a.n"), ("client", "b.a"))
KEYS = ("a", "a", "b", "b", "A", "a.b", "a/b", "a\nb", "É", "é", "😀", "", "-", "\n", "key", "name", "value", "status")
CHARACTERS = 'abnu0 "\\/\b\f\n\r\t\0\x7f{}[]:,\x80é\u07ff\u0800\uffff\U00010000😀\U0010ffff\ud800\udfff'
LITERALS = ("null", "true", "false", "0", "200", "-1.5e+9", "1E-2", "NaN", "-Infinity")
# Whether these two roles are read depends on the rest of the line.
COMPARED = [role for role, name in enumerate(ROLES) if name not in ("visitor", "event")]
_TOKEN = re.compile(rb'("(?:[^"\\]|\\.)*")|([0-9A-Za-z.+\x80-\xff-]+)|([\0- ])|.', re.DOTALL)
_READER = JsonReader(MAPPING)


class Members(list):
    """An object's keys and values in order, with any repeats."""


class Literal(str):
    """A number or a constant, as it was written."""


def _string(rng, text):
    """Each character in any of the ways in which JSON can write it."""

    def write(char):
        units = char.encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
        escaped = "".join("\\u" + rng.choice((unit, unit.upper())) for unit in units)
        plain = "\\/" if char == "/" else json.dumps(char, ensure_ascii="\ud800" <= char <= "\udfff")[1:-1]
        return escaped if rng.random() < 0.2 else plain

    return f'"{"".join(map(write, text))}"'


def _object(rng, depth):
    members = [(rng.choice(KEYS), _value(rng, depth)) for _ in range(rng.randrange(4))]
    if rng.random() < 0.3:
        members[:0] = (rng.choice(("key", "Name")), _string(rng, rng.choice(KEYS))), ("value", _value(rng, depth))
    space = rng.choice(("", "", " ", "\t\r"))
    return "{" + ",".join(space.join(["", _string(rng, key), ":", value, ""]) for key, value in members) + space + "}"


def _value(rng, depth):
    kind = rng.randrange(6 if depth else 3)
    if kind < 2:
        return _string(rng, rng.choices(CHARACTERS, k=rng.randrange(6)))
    if kind == 2:
        return rng.choice(LITERALS)
    if kind == 3:
        return _object(rng, depth - 1)
    return "[" + ", ".join(rng.choice((_value, _object))(rng, depth - 1) for _ in range(rng.randrange(3))) + "]"


def _name(key):
    return normalise_name(key.encode(errors="surrogatepass").decode(errors="surrogateescape"))


def _leaves(value, path=b"", in_array=False):
    """The name and the text of each scalar, in order."""
    if isinstance(value, Members):
        names = [_name(key) for key, _ in value]
        if in_array and names[:2] in ([b"key", b"value"], [b"name", b"value"]) and type(value[0][1]) is str:
            spelt_out = any(alias.startswith(path + b"value") for alias in aliases_for(MAPPING))
            names[1] = b"value" if spelt_out else _name(value[0][1]) or b"value"
        for name, (_, item) in zip(names, value, strict=True):
            yield from _leaves(item, path + name)
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(item, path, True)
    else:
        text = value if isinstance(value, str) else {None: "", True: "true", False: "false"}[value]
        yield path, text.encode(errors="surrogatepass")


def _expected_error(line):
    """The reader checks structure, but not the spelling of strings and literals, and allows commas after the object."""
    tokens = [b'""' if m[1] else b" 0 " if m[2] else b" " if m[3] else m[0] for m in _TOKEN.finditer(line)]
    depth = 0
    for token in tokens:
        depth += (token in (b"{", b"[")) - (token in (b"}", b"]"))
        if depth > MAX_JSON_DEPTH:
            return ParseError.TOO_DEEP, ParseError.INVALID_JSON
    try:
        json.loads(b"".join(tokens).rstrip(b", ").decode("latin-1"))
    except ValueError:
        return (ParseError.INVALID_JSON,)
    return (ParseError.NONE,)


def check(line):
    data, span = alone(line)
    split = _READER.split(data, *span)
    if not line.startswith(b"{"):  # The parser gives it no other lines.
        return
    assert split.error[0] in _expected_error(line), split.error
    if split.error[0]:
        return
    (fields,) = split.fields
    found = {ROLES[role]: text for role in COMPARED if (text := text_at(fields.data, fields.span(role)))}
    try:
        hooks = dict.fromkeys(("parse_int", "parse_float", "parse_constant"), Literal)
        tree = json.loads(line.decode(), object_pairs_hook=Members, **hooks)
    except ValueError:
        return
    aliases, expected = aliases_for(MAPPING), {}
    leaves = [(aliases[name], text) for name, text in _leaves(tree) if text and name in aliases]
    for alias, text in sorted(leaves, key=lambda leaf: leaf[0].rank):
        if alias.role in COMPARED:
            expected.setdefault(ROLES[alias.role], text)
    assert found == expected, (found, expected)


def fuzz(rng):
    lines = [_object(rng, 3).encode() for _ in range(100)]
    depth = MAX_JSON_DEPTH + rng.randrange(-2, 2)
    lines.append(b'{"a":' + b"[" * depth + b"1" + b"]" * depth + b"}")
    return check_each(check, lines + [mutate(rng, line, lines) for line in lines * 2])
