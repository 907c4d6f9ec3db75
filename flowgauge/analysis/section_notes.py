"""Notes on how well the sections fit a site."""

from collections.abc import Iterator, Sequence

import numpy as np

from flowgauge.analysis.highlights import Totals
from flowgauge.schemas.batches import NODES, OTHER, OUTSIDE
from flowgauge.settings import Settings

_MIN_MOVES = 20


def _looked_through(sections: Sequence[str]) -> Iterator[str]:
    if deep := [name for name in sections if name.count("/") > 1]:
        longest = max(deep, key=lambda name: name.count("/"))
        prefix, depth = longest.rpartition("/")[0], longest.count("/")
        yield (
            f"The folders of {prefix} are sections, as with --depth {depth}; inspect --write-config writes that as "
            "rules to edit"
        )


def _in_other(totals: Totals) -> Iterator[str]:
    """If `(other)` is an end of over half of the moves, or the start of over half of the visits."""
    origin, destination = np.divmod(totals.flow, NODES)
    is_entry, touches = origin == OUTSIDE, (origin == OTHER) | (destination == OTHER)
    is_move = ~is_entry & (destination != OUTSIDE) & (origin != destination)
    for what, flows in ("moves touch", is_move), ("visits begin in", is_entry):
        total, other = totals.total[flows].sum(), totals.total[flows & touches].sum()
        if total >= _MIN_MOVES and 2 * other > total:
            yield (
                f"Most {what} (other), the pages outside the sections ({other / total:.0%}); raise --max-sections, or "
                "group pages with section rules in --config"
            )
            return


def section_notes(sections: Sequence[str], totals: Totals, settings: Settings) -> Iterator[str]:
    if settings.naming.is_automatic:
        yield from _looked_through(sections)
    yield from _in_other(totals)
