"""The names by which a JSON line's values are found."""

import json

import numpy as np
import pytest

from flowgauge.io.logs.fields import VISITOR
from flowgauge.io.logs.kernels.json_reader import JsonReader


def value_of(name, line):
    """The value that a name finds, or None if the line is rejected."""
    data = np.frombuffer(line.encode(), np.uint8)
    split = JsonReader((("visitor", name),)).split(data, np.zeros(1, np.int32), np.full(1, len(data), np.int32))
    if split.error[0]:
        return None
    (start,), (end,) = split.fields[0].span(VISITOR)
    return bytes(split.fields[0].data[start:end]).decode()


GA4 = [{"key": "id", "value": {"int_value": 7}}, {"key": "page_location", "value": {"string_value": "x"}}]
HEADERS = [{"name": "Accept", "value": "*/*"}, {"name": "User-Agent", "value": "x", "comment": "c"}]


@pytest.mark.parametrize("layout", [{"separators": (",", ":")}, {"separators": (" , ", " : "), "indent": "\t"}])
@pytest.mark.parametrize(
    ("name", "row", "value"),
    [
        ("event_params.page_location.string_value", {"event_params": GA4}, "x"),
        ("event_params.id.int_value", {"event_params": GA4}, "7"),
        ("a.url.path.stringValue", {"a": [{"key": "url.path", "value": {"stringValue": "/"}}]}, "/"),
        ("headers.User-Agent", {"headers": HEADERS}, "x"),
        ("tags.env", {"tags": [{"Key": "env", "Value": ["", "x"]}]}, "x"),
        ("a.b.c", {"a": [{"key": "b", "value": [{"key": "c", "value": "x"}]}]}, "x"),
        # The other members keep their names, and so does "value" for a name that spells it out.
        ("headers.name", {"headers": HEADERS}, "Accept"),
        ("headers.comment", {"headers": HEADERS}, "c"),
        ("headers.value", {"headers": HEADERS}, "*/*"),
        ("event_params.value.string_value", {"event_params": GA4}, "x"),
        # These are not pairs.
        ("a.b", {"a": {"key": "b", "value": "x"}}, ""),
        ("a.b", {"a": [{"value": "x", "key": "b"}]}, ""),
        ("a.b", {"a": [{"id": 1, "key": "b", "value": "x"}]}, ""),
        ("a.b", {"a": [{"key": "b", "id": 1, "value": "x"}]}, ""),
        ("a.b", {"a": [{"key": "b"}, {"value": "x"}]}, ""),
        ("a.b", {"a": [{"key": "b", "values": "x"}]}, ""),
        ("a.1", {"a": [{"key": 1, "value": "x"}]}, ""),
        ("a", {"a": [{"key": "-", "value": "x"}]}, ""),
    ],
)
def test_a_list_of_pairs_is_addressed_by_key(name, row, value, layout):
    assert value_of(name, json.dumps(row, **layout)) == value


@pytest.mark.parametrize("key", ["réf", "访客", "a😀", "a&b", "a\tb"])
def test_a_key_may_have_escapes(key):
    for row in {"x": {key: "found"}}, {"x": [{"key": key, "value": "found"}]}:
        assert value_of(f"x.{key}", json.dumps(row).replace("&", "\\u0026")) == "found"


def test_a_pair_that_is_cut_short_is_rejected():
    line = json.dumps({"headers": HEADERS})
    assert {value_of("headers.User-Agent", line[:end]) for end in range(1, len(line))} == {None}
