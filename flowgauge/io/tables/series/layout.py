"""Infers a table's layout: which columns hold labels and which hold counts."""

import re
from dataclasses import dataclass

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.errors import InputError
from flowgauge.io.tables.series.frequency import RegularStep, infer_step
from flowgauge.io.tables.series.labels import group_codes
from flowgauge.io.tables.series.measures import count_columns, has_rate_name, have_units
from flowgauge.io.tables.series.months import calendar_step
from flowgauge.io.tables.series.options import TableOptions
from flowgauge.io.tables.sheets.cell_types import CellType, normalise_column_name, quoted, quoted_list
from flowgauge.io.tables.sheets.sheet import Sheet

_ENDS = (("origin", "destination"), ("origin id", "destination id"), ("from", "to"), ("source", "target"))
_COUNT = re.compile(r"counts?|n|cnt|trips|flows?|visits|moves|(trip|flow) count|(n|num|number of) trips")
_LABEL = re.compile(r"series|name|metric|variable")
_ID = re.compile(r"(.* )?(id|code|zip|zipcode|key|terminal)|station|store|sensor|site|shop|series|zone|status")
_MEASURE = re.compile(r".*(duration|distance|length|seconds|minutes|time|fare|price|cost|speed|\bkm\b|miles).*")
_CALENDAR = re.compile(r"year|quarter|month|week|day|weekday|day of week|hour|minute")
_INDEX = re.compile(r"index|idx|id|row|#|no|nr|unnamed: 0")


@dataclass(frozen=True)
class Layout:
    """`labels` are the origin and the destination in a `network`. With no `counts`, each row counts as one.

    `measures` are the columns that were left out as rates, averages and the like.
    """

    labels: tuple[str, ...]
    counts: tuple[str, ...]
    network: bool
    measures: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        if self.network:
            return "origin-destination" if self.counts else "trips"
        return "events" if not self.counts else "long" if self.labels else "wide"


def given_layout(sheet: Sheet, options: TableOptions) -> Layout:
    """What the options say, or the usual names of an origin and a destination."""
    counts = () if _counts_rows(sheet, options) else _find_all(sheet, options.count, "--count")
    labels = _find_all(sheet, options.series, "--series")
    if options.origin or options.destination:
        if labels:
            raise InputError("--series is for plain series; leave it out, or leave out --origin and --destination")
        origin = sheet.find(options.origin or "origin", "--origin")
        labels = origin, sheet.find(options.destination or "destination", "--destination")
    if len({*labels, *counts}) < len(labels) + len(counts):
        raise InputError("one column is given two roles; name different columns in each option")
    if labels:
        return Layout(labels, counts, not options.series)
    for pair in _ENDS:
        ends = tuple(name for end in pair for name in sheet.matches(end) if name not in counts)
        types = ("text", "number", "empty") if pair[0].startswith("origin") else ("text",)
        if len(ends) == 2 and all(sheet.cell_type(name) in types for name in ends):
            return Layout(ends, counts, True)
    return Layout((), counts, False)


def infer_layout(sheet: Sheet, types: dict[str, CellType], time: Ints, given: Layout, options: TableOptions) -> Layout:
    """Complete the `given` layout from the columns in `types`, which have no role yet."""
    types = {name: types[name] for name in types if types[name] != "empty" and not is_index(sheet, name)}
    numeric = [name for name in types if types[name] == "number" or _name_matches(_COUNT, name)]
    ids = [name for name in numeric if _name_matches(_ID, name) or re.search("[a-z]I[dD]$", name)]
    numbers = [name for name in numeric if name not in ids and not _name_matches(_CALENDAR, name)]
    if given.network:
        counts = given.counts if options.count else _count_columns(sheet, numbers, time, given.labels)
        if len(counts) > 1:
            raise InputError(
                f"{quoted_list(counts)} may each be the flows' count; choose one with --count, or --count none"
            )
        return Layout(given.labels, counts, True)
    counts = (
        given.counts
        if options.count
        else tuple(count_columns(sheet, numbers, options.decimal_mark, rounding=options.round))
    )
    if not counts and not options.count and len(sheet.columns) > 1:
        _check_events(sheet, time, given.labels)
    if not counts:
        return Layout(given.labels, counts, False)
    texts = [name for name in types if types[name] == "text" and name not in numeric]
    with_units = [name for name in texts if have_units(sheet.sample(name))]
    labels = given.labels
    if not labels:
        categorical = [name for name in types if name in ids or name in texts]
        categorical = _without_measures(sheet, categorical, with_units, time)
        labels = _label_columns(sheet, categorical, time, len(counts))
        labels, counts = _with_numeric_label(sheet, labels, counts, numbers, time)
    measures = [name for name in types if name in (*numbers, *with_units) or types[name] == "clock"]
    measures = [name for name in measures if name not in (*labels, *counts) and not options.count]
    return Layout(labels, counts, False, tuple(measures))


def _without_measures(sheet: Sheet, categorical: list[str], with_units: list[str], time: Ints) -> list[str]:
    """Text like `2.5%` or `1m 30s` is a label only if it tells rows apart, or if it is fixed for each series."""
    others = tuple(name for name in categorical if name not in with_units)
    if not with_units or (
        not _is_unique_key(sheet, others, time) and _is_complete_panel(sheet, tuple(categorical), time)
    ):
        return categorical
    series = group_codes(sheet, others).max()
    fixed = [n for n in with_units if not has_rate_name(n) and group_codes(sheet, (*others, n)).max() == series]
    return [name for name in categorical if name in others or name in fixed]


def _with_numeric_label(
    sheet: Sheet, labels: tuple[str, ...], counts: tuple[str, ...], numbers: list[str], time: Ints
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The labels and the counts, after taking a column of numbers as a label if that tells repeated rows apart."""
    if not _is_unique_key(sheet, labels, time):
        for name in numbers:
            others = tuple(count for count in counts if count != name)
            if others and not _name_matches(_COUNT, name) and _is_complete_panel(sheet, (*labels, name), time):
                return (*labels, name), others
    return labels, counts


def _name_matches(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(normalise_column_name(name)))


def _counts_rows(sheet: Sheet, options: TableOptions) -> bool:
    return [name.lower() for name in options.count] == ["none"] and not sheet.matches("none")


def _find_all(sheet: Sheet, wanted: tuple[str, ...], flag: str) -> tuple[str, ...]:
    if len(wanted) > 1 and (whole := sheet.matches(", ".join(wanted)) or sheet.matches(",".join(wanted))):
        return (whole[0],)
    return tuple(dict.fromkeys(sheet.find(name, flag) for name in wanted))


def is_index(sheet: Sheet, name: str) -> bool:
    """Whether a column only numbers the rows."""
    unnamed = name in sheet.unnamed
    if unnamed and len(sheet.unnamed) < len(sheet.columns):
        return name == next(iter(sheet.columns)) or name.startswith("__")
    if unnamed and name != next(iter(sheet.columns)):
        return False
    return (unnamed or _name_matches(_INDEX, name)) and int(group_codes(sheet, (name,)).max()) + 1 == len(sheet.rows)


def _count_keys(sheet: Sheet, labels: tuple[str, ...], time: Ints) -> int:
    """The number of distinct combinations of time and labels."""
    return len(np.unique(np.unique(time, return_inverse=True)[1] * len(time) + group_codes(sheet, labels)))


def _is_unique_key(sheet: Sheet, labels: tuple[str, ...], time: Ints) -> bool:
    return _count_keys(sheet, labels, time) == len(time)


def _is_complete_panel(sheet: Sheet, labels: tuple[str, ...], time: Ints) -> bool:
    """Whether time and labels are a unique key, and at least two thirds of their combinations have a row."""
    cells = len(np.unique(time)) * (int(group_codes(sheet, labels).max()) + 1)
    return cells <= 1.5 * len(time) and _is_unique_key(sheet, labels, time)


def _is_one_series(time: Ints) -> bool:
    step = calendar_step(time, None, zoned=True) or infer_step(time, time * 0)
    return isinstance(step, RegularStep) and len(np.unique(step.slot)) == len(time)


def _label_columns(sheet: Sheet, categorical: list[str], time: Ints, counts: int) -> tuple[str, ...]:
    """The `categorical` columns that name series: not remarks, nor functions of time like the day of the week."""
    named = {name for name in categorical if _name_matches(_LABEL, name)}
    filled = [name for name in categorical if 2 * sheet.columns[name].null_count < len(time) or name in named]
    varying = [name for name in filled if group_codes(sheet, (name,)).any()]
    constant = tuple(name for name in filled if name not in varying)
    if filled and _is_one_series(time):
        return tuple(name for name in filled if name in named or (counts == 1 and name in constant))
    times = len(np.unique(time))
    if times < 0.75 * len(time):
        varying = [name for name in varying if _count_keys(sheet, (name,), time) != times]
    return tuple(varying) or constant


def _count_columns(sheet: Sheet, numbers: list[str], time: Ints, ends: tuple[str, ...]) -> tuple[str, ...]:
    """A column is a count if its name says so, or if the rows list each flow once at times that they share."""
    if named := tuple(name for name in numbers if _name_matches(_COUNT, name)):
        return named
    numbers = [name for name in numbers if not _name_matches(_MEASURE, name)]
    if not numbers or not isinstance(step := infer_step(time, time * 0, sparse=True), RegularStep):
        return ()
    shared = 2 * len(np.unique(step.slot)) <= len(time) or step.seconds > 60
    if not shared or not _is_unique_key(sheet, ends, step.slot):
        return ()
    rows_per_step = np.unique(step.slot, return_counts=True)[1]
    shares = np.bincount(group_codes(sheet, ends)) / len(time)
    # Were the rows single trips, this many pairs of them would be expected to share a step and a flow.
    if (rows_per_step * (rows_per_step - 1) / 2).sum() * (shares**2).sum() < 10:
        raise InputError(
            f"{sheet.name} may list single trips, or counts in {quoted_list(numbers)}; "
            "name the column with --count, or give --count none for trips"
        )
    return tuple(numbers)


def _check_events(sheet: Sheet, time: Ints, labels: tuple[str, ...]) -> None:
    """Refuse to count rows that come at a steady step, since their counts must have gone unrecognised."""
    rows = np.unique(time, return_counts=True)[1]
    if len(rows) > 2 and np.ptp(rows) == 0 and isinstance(infer_step(time, group_codes(sheet, labels)), RegularStep):
        raise InputError(
            f"{sheet.name} has no column of counts, such as {quoted(list(sheet.columns)[-1])} might be; "
            "name it with --count, or count the rows with --count none"
        )
