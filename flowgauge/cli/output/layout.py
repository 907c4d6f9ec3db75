"""The parts that the commands' summaries share."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from flowgauge.cli.output.tables import format_table
from flowgauge.cli.output.text import printable

_MAX_NOTES = 12
_UNUSED = {
    "asset": "assets",
    "bot": "from bots",
    "method": "other methods or events",
    "status": "other statuses",
    "comment": "blank, comments or headers",
    "malformed": "malformed",
    "late": "late",
}


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def moment(text: str) -> str:
    return text.replace("T", " ").removesuffix("Z")


def line_counts(lines: dict[str, int]) -> Iterator[str]:
    """How many lines there were for each reason."""
    total, kinds = lines["total"], [(name, lines[reason]) for reason, name in _UNUSED.items() if lines[reason]]
    rows = [
        (f"{size:>{len(format(total, ','))},}", f"{size / max(total, 1):>6.1%}", name)
        for name, size in [("page views, used", lines["page_view"]), *kinds]
    ]
    return format_table(rows, ">><", indent=2)


def _examples(counts: dict[str, int], limit: int) -> str:
    return ", ".join(f"{printable(name, 32)} {lines:,}" for name, lines in list(counts.items())[:limit])


def left_out_section(causes: Sequence[dict[str, Any]], limit: int) -> Iterator[str]:
    """The user's rules, the largest `limit` other causes of assets and of bots, and a third as many of the rest."""
    rows = []
    for reason, group in itertools.groupby(causes, lambda cause: cause["reason"]):
        found = sorted(group, key=lambda cause: not cause["cause"].startswith("--"))
        shown = (limit if reason in ("asset", "bot") else limit // 3) + sum(
            each["cause"].startswith("--") for each in found
        )
        for cause in found[: shown + (len(found) == shown + 1)]:
            rows.append(
                (reason, printable(cause["cause"], 40), f"{cause['lines']:,}", _examples(cause.get("paths", {}), 3))
            )
            rows += [("", "", "", f"by {_examples(cause['agents'], 4)}")] if "agents" in cause else []
        if len(rest := found[shown:]) > 1:
            rows.append((reason, f"{len(rest)} more causes", f"{sum(cause['lines'] for cause in rest):,}", ""))
    if rows:
        yield from ("", "Left out, with the commonest paths", *format_table(rows, "<<><", indent=2))


def notes_section(notes: Sequence[str], lines: dict[str, int] | None = None) -> Iterator[str]:
    """The latest notes, and any that the counts of `lines` call for."""
    notes = list(notes)
    if lines and lines["malformed"] > lines["total"] / 10:
        notes.append(f"{lines['malformed'] / lines['total']:.0%} of the lines are malformed; the rejects say why")
    if lines and lines["late"] > (views := lines["late"] + lines["page_view"]) / 100:
        remedy = "correct a slow clock or shipper, or raise --lateness"
        notes.append(f"{lines['late'] / views:.0%} of the page views came after their windows had closed; {remedy}")
    if notes:
        yield from ("", "Notes", *(f"  {printable(note)}" for note in notes[-_MAX_NOTES:]))
