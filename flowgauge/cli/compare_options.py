"""The grammar of `flowgauge compare`. Nothing heavy may be imported here."""

import ast
import re
from typing import Any, NamedTuple

from flowgauge.cli.table_options import add_table_options
from flowgauge.cli.values import typed, whole
from flowgauge.errors import InputError

_WORDS = {"true": True, "false": False, "none": None}


class Choice(NamedTuple):
    """A model as the user wrote it, and the name and settings in that."""

    label: str
    name: str
    settings: dict[str, Any]


def _items(text: str) -> list[str]:
    """Split at the commas that are outside all brackets."""
    items, depth = [""], 0
    for char in text:
        depth += (char in "([") - (char in ")]")
        if char == "," and not depth:
            items.append("")
        else:
            items[-1] += char
    if depth:
        raise InputError(f"{text!r} has unmatched brackets; write it like 'bdfm(discount=0.95),sa-pgss'")
    return [item.strip() for item in items if item.strip()]


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return _WORDS.get(text.lower(), text)


def choices(text: str) -> list[Choice]:
    """The models in a list.

    >>> [(choice.name, choice.settings) for choice in choices("auto, bdfm(discount=learned, grid=[0.5, 0.9])")]
    [('auto', {}), ('bdfm', {'discount': 'learned', 'grid': [0.5, 0.9]})]
    """
    found = []
    for item in _items(text) or [text]:
        model = re.fullmatch(r"([^\s(),=]+)\s*(?:\((.*)\))?", item)
        pairs = [re.fullmatch(r"(\w+)\s*=\s*(.+)", pair) for pair in _items(model[2] or "")] if model else []
        if not model or not all(pairs):
            raise InputError(f"{item!r} is not a model; write it like bdfm or 'bdfm(discount=0.95, monitor=true)'")
        found.append(Choice(item, model[1], {pair[1]: _value(pair[2]) for pair in pairs if pair}))
    return found


def add_compare(commands: Any) -> None:
    parser = commands.add_parser(
        "compare",
        help="rank models by how well they forecast your own counts",
        description="Run several models over the same counts, and rank them by their forecasts.",
        epilog="Example: flowgauge compare results --models 'auto,bdfm(discount=0.95)'",
    )
    add = parser.add_argument
    add("source", metavar="TABLE|DIR", help="a CSV or Parquet table of counts, or the output folder of run or series")
    add(
        "--models",
        "--model",
        type=typed(choices),
        action="extend",
        metavar="A,B",
        help="names or package.module:Class, with any settings as 'bdfm(discount=0.95)'; may repeat (default: all)",
    )
    add("--skip", type=whole(0), metavar="N", help="warm-up windows of each stream (default 40, less on short tables)")
    add("--horizon", type=whole(1), metavar="K", help="score the forecasts made K windows ahead (default 1)")
    add("--json", action="store_true", help="print JSON, with the PIT histograms")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--max-updates", type=whole(1), metavar="N", help="use at most N counts (default: set by the slowest model)")
    size("--all", action="store_true", help="use every count, however long that takes")
    add_table_options(parser)
