"""The summary that ends a run."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

from flowgauge.cli.text import printable
from flowgauge.flows.highlights import Flow, busiest, strongest_affinities
from flowgauge.pipelines.plan import Outcome
from flowgauge.schemas.batches import NODES, OTHER
from flowgauge.times import format_duration, parse_time

_UNUSED = {
    "asset": "assets",
    "bot": "from bots",
    "method": "other methods",
    "status": "other statuses",
    "comment": "blank or comments",
    "malformed": "malformed (see rejects)",
    "late": "late (see rejects)",
}


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _time(text: str) -> str:
    return text.replace("T", " ").removesuffix("Z")


def _columns(title: str, rows: Sequence[tuple[str, str, str]]) -> Iterator[str]:
    """A titled list of names, with a right-aligned figure and a remark for each."""
    if rows:
        names, figures = (max(len(row[column]) for row in rows) for column in (0, 1))
        yield from ("", title)
        yield from (f"  {name:<{names}}  {figure:>{figures}}  {remark}".rstrip() for name, figure, remark in rows)


def _name(flow: Flow) -> str:
    return f"{printable(flow.origin, 30)} -> {printable(flow.destination, 30)}"


def _notes(outcome: Outcome) -> Iterator[str]:
    summary, ledger = outcome.summary, outcome.ledger
    lines, gaps = summary["lines"], summary["windows"]["gaps"]
    yield from summary["notes"]
    if gaps:
        gap = max(gaps, key=lambda gap: parse_time(gap["end"]) - parse_time(gap["start"]))
        length = format_duration(parse_time(gap["end"]) - parse_time(gap["start"]))
        where = f"{length} from {_time(gap['start'])} UTC"
        yield f"{_count(len(gaps), 'gap')} with no lines, taken as missing data; the longest is {where}"
    if lines["malformed"] > lines["total"] / 10:
        yield f"{lines['malformed'] / lines['total']:.0%} of the lines are malformed; the rejects table says why"
    if lines["total"] and not lines["page_view"]:
        yield "No line is a page view; see --keep-bots, --assets, --methods and --statuses"
    if ledger.total[ledger.flow % NODES == OTHER].sum() > ledger.total.sum() / 3:
        yield "Much of the traffic is in (other); see --max-sections and --sections"


def _text(outcome: Outcome, seconds: float) -> Iterator[str]:
    summary: dict[str, Any] = outcome.summary
    lines, windows, settings = summary["lines"], summary["windows"], summary["settings"]
    so_far = " so far" if summary.get("state") else ""
    yield f"Read {_count(lines['total'], 'line')}{so_far}; this run took {seconds:.1f} s"
    kinds = [(name, lines[reason]) for reason, name in _UNUSED.items() if lines[reason]]
    for name, count in [("page views, used", lines["page_view"]), *kinds]:
        yield f"  {count:>{len(format(lines['total'], ','))},}  {count / max(lines['total'], 1):>6.1%}  {name}"
    if windows["start"]:
        length = format_duration(settings["window"])
        yield ""
        span = f"{_time(windows['start'])} to {_time(windows['end'])} UTC"
        yield f"{span}: {_count(windows['observed'], 'window')} of {length}"
        model = settings["model"]["name"]
        yield f"{_count(len(summary['sections']), 'section')}, {_count(summary['flows'], 'flow')}, forecast by {model}"
    flows = [*busiest(outcome.ledger, 3, entries=True), *busiest(outcome.ledger, 5, entries=False)]
    yield from _columns("Busiest flows", [(_name(flow), f"{flow.total:,}", "") for flow in flows])
    yield from _columns(
        "Strongest affinities (times the traffic that the two sections' sizes explain, 95% interval)",
        [
            (_name(found.flow), f"{found.estimate:.1f}x", f"({found.lower:.1f} to {found.upper:.1f})")
            for found in strongest_affinities(outcome.ledger, 5)
        ],
    )
    if notes := list(_notes(outcome)):
        yield from ("", "Notes", *(f"  {printable(note)}" for note in notes[-10:]))
    yield ""
    if summary["status"] == "paused":
        fate = "are left to the next run with this --state" if summary.get("state") else "were not written; see --state"
        yield f"Windows that are still open {fate}"


def _places(outs: Sequence[str]) -> Iterator[str]:
    for out in map(printable, outs):
        if "://" in out:
            yield f"Results are in the topics {out}.flows, .forecasts, .effects and .rejects"
        else:
            yield f"Results are in {out}: flows, forecasts, effects and rejects (Parquet), and summary.json"


def show(outcome: Outcome | str, outs: Sequence[str], seconds: float) -> None:
    text = "\n".join([*([outcome] if isinstance(outcome, str) else _text(outcome, seconds)), *_places(outs)])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
