"""`flowgauge inspect`."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgauge.analysis.inspection import inspect_inputs
from flowgauge.cli.options.inputs import inputs_of
from flowgauge.cli.options.parser import settings_of
from flowgauge.cli.options.values import AUTO
from flowgauge.cli.output.config_template import config_template
from flowgauge.cli.output.layout import count, left_out_section, line_counts, moment, notes_section
from flowgauge.cli.output.progress_line import showing_progress
from flowgauge.cli.output.tables import format_table, titled_table
from flowgauge.cli.output.text import printable, show_text
from flowgauge.errors import InputError
from flowgauge.io.files.disk import atomic_write
from flowgauge.times import format_duration, parse_time

_MAX_OTHERS, _MAX_CAUSES = 10, 15


def _sizes(rows: list[dict[str, Any]]) -> list[tuple[str, str, str]]:
    return [
        (printable(row["name"], 50), f"{row['visitors']:,}", f"({count(row['page_views'], 'page view')})")
        for row in rows
    ]


def _roles(name: str, fields: dict[str, Any]) -> Iterator[str]:
    rows = [
        (role, printable(each["field"], 50) + " (guessed)" * each["guessed"], printable(each["example"], 60))
        for role, each in fields["roles"].items()
    ]
    rows += [(role, "missing", "") for role in fields["missing"]]
    yield from ("", f"Fields of {name}", *format_table(rows, "<", indent=2))


def _layout_notes(rules: list[dict[str, Any]]) -> Iterator[str]:
    for rule in rules:
        if "pattern" in rule:
            yield f"Dated archives are one section, {rule['name']}; --write-config gives the rule"
        elif "strip" in rule:
            codes = ", ".join(rule["prefix"][:6])
            yield f"{codes} look like languages, and are looked through; --write-config gives the rule"


def _text(found: dict[str, Any]) -> Iterator[str]:
    lines, span, other = found["lines"], found["span"], found["other"]
    yield f"Read {count(lines['total'], 'line')}"
    yield from line_counts(lines)
    yield from left_out_section(found["left_out"], _MAX_CAUSES)
    yield from titled_table("Formats", [(name, f"{size:,}", "") for name, size in found["formats"].items()])
    for name, fields in found["fields"].items():
        yield from _roles(name, fields)
    if span["first"]:
        length = format_duration(parse_time(span["last"]) - parse_time(span["first"]))
        yield from ("", f"From {moment(span['first'])} to {moment(span['last'])} UTC: {length}")
        yield f"--window auto takes {format_duration(found['auto_window'])}"
    yield from titled_table("Sections, by visitors", _sizes(found["section_sizes"]))
    share = other["page_views"] / max(lines["page_view"], 1)
    title = f"In (other): {count(other['sections'], 'section')}, with {share:.1%} of the page views"
    yield from titled_table(title, _sizes(other["largest"][:_MAX_OTHERS]))
    for cause, size in found["rejects"]["causes"].items():
        yield from ("", f"{count(size, 'line')} rejected because {cause}")
        for example in (example for example in found["rejects"]["examples"] if example["detail"] == cause):
            yield printable(f"  {example['source']}:{example['position']}: {example['text']}", 200)
    yield from notes_section([*found["notes"], *_layout_notes(found["section_rules"])], lines)


def main(options: argparse.Namespace) -> None:
    target = Path(options.write_config) if hasattr(options, "write_config") else None
    if target and target.exists():
        raise InputError(f"{target} exists; choose another name for --write-config, or remove it")
    with showing_progress():
        found = inspect_inputs(inputs_of(options), settings_of(options), getattr(options, "window", None) == AUTO)
    if target:
        try:
            with atomic_write(target) as new:
                new.write_text(config_template(found), "utf-8", "backslashreplace")
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}; choose another --write-config") from None
    if hasattr(options, "json"):
        print(json.dumps(found, indent=2))
    else:
        ending = ["", f"Wrote {printable(str(target))}; use it with flowgauge run --config"] if target else []
        show_text("\n".join([*_text(found), *ending]))
