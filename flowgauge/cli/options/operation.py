"""The options of an operator: what is written and kept, the log, and the metrics. Nothing heavy may be imported."""

import argparse
from collections.abc import Callable

from flowgauge.cli.options.values import listed, typed, whole
from flowgauge.errors import InputError
from flowgauge.filters import RequestFilter
from flowgauge.times import parse_duration

_MIN_RETENTION, _MAX_RETENTION = 3600, 36_500 * 86_400


def rule_or_retention(text: str) -> str | int:
    """A value of `--keep`: a counting rule, which has an operator, or else seconds to keep the output for."""
    if "=" in text or not text.strip()[:1].isdigit():
        return str(RequestFilter.parse(text))
    seconds = parse_duration(text := text.strip())
    # Whoever means days by 30, or months by 6m, must not lose all but the last minutes.
    if text.isdigit() or not _MIN_RETENTION <= seconds <= _MAX_RETENTION:
        raise InputError(f"cannot keep the output for {text!r}; give from 1h to 36500d with its unit, like 30d")
    return seconds


def split_keep(options: argparse.Namespace) -> None:
    """Leave the rules in `keep`, and move the last length of time to `retention`."""
    for value in vars(options).pop("keep", []):
        if isinstance(value, int):
            options.retention = value
        else:
            vars(options).setdefault("keep", []).append(value)


def is_endless(options: argparse.Namespace) -> bool:
    """Whether the command goes on until it is stopped."""
    if options.command != "run":
        return bool(options.command == "serve")
    from flowgauge.io.kafka.address import is_topic

    return not hasattr(options, "stop_at_end") if any(map(is_topic, options.inputs)) else hasattr(options, "follow")


def _tables(text: str) -> tuple[str, ...]:
    from flowgauge.schemas.tables import TABLES

    names = listed(text.lower())
    if unknown := [name for name in names or [text] if name not in TABLES]:
        raise InputError(f"there is no table {unknown[0]!r}; choose from {', '.join(TABLES)}")
    return tuple(name for name in TABLES if name in names)


def add_log_json(add: Callable[..., object]) -> None:
    add("--log-json", action="store_true", help="write each line of standard error as a JSON object")


def add_operation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("operation (see also --keep 30d)").add_argument
    add("--tables", type=typed(_tables), metavar="A,B", help="the tables to write, like flows,incidents (default: all)")
    add_log_json(add)
    add("--metrics-port", type=whole(0), metavar="N", help="serve an endless run's /metrics and /healthz on this port")
    add("--metrics-host", metavar="ADDRESS", help="to serve them on (default 127.0.0.1)")
