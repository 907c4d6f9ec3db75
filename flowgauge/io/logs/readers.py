"""The readers that are tried on a line, and their order."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol

from flowgauge.arrays import Array, Bytes
from flowgauge.errors import InputError
from flowgauge.io.logs import dialects, templates
from flowgauge.io.logs.aliases import FieldMapping
from flowgauge.io.logs.fields import Format, SplitResult
from flowgauge.io.logs.formats import HEADERLESS, TEXT_FORMATS
from flowgauge.io.logs.headers import column_reader_for, parse_header
from flowgauge.io.logs.kernels.column_reader import ColumnReader
from flowgauge.io.logs.kernels.json_reader import JsonReader
from flowgauge.io.logs.kernels.pair_reader import PairReader
from flowgauge.settings import without_optional_fields

_CUSTOM_FORMAT = Format(name="the given log format", escapes="backslash")
ROLE_NAMED = "text with named roles"
"""The name of a format whose variables are named after the roles, as an inferred one's are."""


class Reader(Protocol):
    def split(self, data: Bytes, starts: Array, ends: Array) -> SplitResult:
        """Find the fields of the lines `data[starts[i]:ends[i]]`."""


@dataclass(frozen=True)
class ReaderChain:
    """The readers, in the order in which they are tried.

    Attributes:
        json: For lines that begin with a brace.
        json_events: Whether an object may be a request itself, and not only an envelope.
        before_envelopes: The user's formats, and the combined format.
        after_envelopes: The other built-in formats, for the lines that have no envelope.
    """

    json: JsonReader
    json_events: bool
    before_envelopes: tuple[Reader, ...]
    after_envelopes: tuple[Reader, ...]


def _built_in_readers(mapping: FieldMapping) -> list[Reader]:
    """The combined format comes first."""
    text = [templates.text_reader(template, log_format, mapping, strict=True) for log_format, template in TEXT_FORMATS]
    columns = [ColumnReader(names.split(), separator, mapping, headerless=True) for separator, names in HEADERLESS]
    return [*text, *columns, PairReader(mapping)]


@lru_cache(maxsize=16)
def readers_for(log_formats: tuple[str, ...], mapping: FieldMapping) -> ReaderChain:
    """The chain for `--log-format` and `--field`. Raises if a format cannot be used."""
    custom: list[Reader] = []
    keys, is_auto = mapping, "auto" in log_formats
    for template in (templates.extract_template(dialects.translate(text)) for text in log_formats if text != "auto"):
        if "$" not in template and "%" not in template:
            if not (header := parse_header(template, mapping)):
                raise InputError(
                    f"{template!r} is not a log format; give an Apache LogFormat or nginx log_format string in single "
                    "quotes (or GoAccess's, Gunicorn's or Tomcat's), or a line of column names. Standard formats need "
                    "no --log-format"
                )
            custom.append(column_reader_for(header, mapping))
        elif template.lstrip().startswith("{") and (found := templates.json_mapping(template, mapping)):
            keys = (*keys, *found)
        else:
            name = ROLE_NAMED if templates.names_roles(template, mapping) else _CUSTOM_FORMAT.name
            # A line that ends before an optional field is read without them.
            for names in dict.fromkeys([mapping, without_optional_fields(mapping)]):
                custom.append(templates.text_reader(template, replace(_CUSTOM_FORMAT, name=name), names, strict=False))
    built_in = _built_in_readers(mapping) if is_auto else []
    json = JsonReader(keys, "JSON" if keys is mapping else _CUSTOM_FORMAT.name)
    return ReaderChain(json, is_auto or keys is not mapping, (*custom, *built_in[:1]), tuple(built_in[1:]))
