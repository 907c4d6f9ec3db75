"""Says which field of a sample filled each role, for `inspect`."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from flowgauge.io.logs.aliases import roles_of
from flowgauge.io.logs.inference import records, tokens
from flowgauge.io.logs.inference.declarations import Declarations
from flowgauge.io.logs.inference.readings import Reading, read_sample
from flowgauge.io.logs.readers import ROLE_NAMED
from flowgauge.settings import FIELDS, Settings

_MAX_FORMATS, _MAX_EXAMPLE = 4, 200
_NEEDED = {
    "path": {"request", "url"},
    "status": {"event"},
    "method": {"request", "event"},
    "agent": set(),
    "referrer": set(),
}
"""Each role that counting would use, and those that stand in for it."""


def _named_values(text: str, row: records.Record) -> records.Record:
    """The fields of a line that have names, with those of any record that one of them, or its end, holds."""
    found = (
        row or records.json_record(text) or records.json_record(text[text.find('{"') :]) or records.pair_record(text)
    )
    inner = [records.json_record(value) or records.pair_record(value) for value in found.values()]
    return {name: value for record in (found, *inner) for name, value in record.items()}


def _source(role: str, value: str, text: str, named: records.Record, settings: Settings) -> str:
    """A field's name, or else its place among the words of the line, or of the field that holds the line."""
    if names := [
        name for name, each in named.items() if role in roles_of(name, settings.mapping) and value.strip('"') in each
    ]:
        return names[0]
    holder = max(
        (name for name, each in named.items() if value in each), key=lambda name: len(named[name]), default=None
    )
    words = tokens.split(named[holder] if holder else text)[1]
    place = next(
        (at for test in (value.__eq__, lambda word: value in word) for at, word in enumerate(words, 1) if test(word)),
        None,
    )
    return " of ".join(filter(None, [f"field {place}" * bool(place), holder])) or "a column"


def _describe(
    reading: Reading, text: str, named: records.Record, settings: Settings, inferred: Declarations
) -> dict[str, Any]:
    values = {role: reading.values[role] for role in FIELDS if role in reading.values}
    if reading.values.get("address", "") not in values.get("client", "") + values.get("forwarded", ""):
        values["forwarded"] = reading.values["address"]
    is_template = bool(inferred.formats) and reading.format.startswith((ROLE_NAMED, "table of events")) and not named
    roles = {}
    for role, value in values.items():
        source = _source(role, value, text, named, settings)
        guessed = is_template or source in inferred.fields.get(role, ())
        roles[role] = {"field": source, "example": value[:_MAX_EXAMPLE], "guessed": guessed}
    return {
        "roles": roles,
        "missing": [role for role, others in _NEEDED.items() if not values.keys() & {role, *others}],
    }


def explain(samples: Iterable[bytes], settings: Settings, inferred: Declarations) -> dict[str, Any]:
    """For the commonest formats, the roles of a line that has most of them, and the roles that no line has."""
    sizes, best = Counter[str](), dict[str, tuple[int, Reading, str, records.Record]]()
    for block in samples:
        sample = read_sample(block, settings)
        table = records.table_records(sample.texts) or [{}] * len(sample.texts)
        for reading, text, row in zip(sample.readings, sample.texts, table, strict=True):
            if reading:
                sizes[reading.format] += 1
                richness = 2 * len(reading.values) - sum(value == "-" for value in reading.values.values())
                richness += len(reading.values.get("path", "")) > 1
                if richness > best.get(reading.format, (0,))[0]:
                    best[reading.format] = richness, reading, text, row
    chosen = (best[name][1:] for name, _ in sizes.most_common(_MAX_FORMATS))
    return {
        reading.format: _describe(reading, text, _named_values(text, row), settings, inferred)
        for reading, text, row in chosen
    }
