"""Orders a visitor's views that share a time stamp, by their Referers: a topological sort (Kahn's algorithm).

A view waits while its Referer is the page of another that has not been taken. All that wait for none are taken, by the
name of their node, and so on. If all wait, the cycle is broken at a view in another node than the visitor's, and then
at one whose Referer has no path, since that may be another site's.
"""

import numpy as np

from flowgauge.arrays import Array, Ints
from flowgauge.jit import helper, kernel
from flowgauge.schemas.batches import NODES
from flowgauge.schemas.behaviour import ROOT

MAX_TIES = 32
"""More views than this with one time stamp are left in the order of their nodes."""
_TAKEN, _NEVER = -1, 8 * NODES


@kernel
def _group_ties(order: Ints, keys: Ints, visitor_of: Array, last: Ints, following: Ints) -> None:
    """Link each place in `order` to the next with the same visitor and time. `last` is scratch, for each visitor."""
    for at in range(len(order)):
        visitor = visitor_of[order[at]]
        if last[visitor] >= 0 and keys[order[last[visitor]]] // NODES == keys[order[at]] // NODES:
            following[last[visitor]] = at
        last[visitor] = at


def tie_links(order: Ints, keys: Ints, visitor_of: Array, visitors: int) -> Ints:
    """For each place in `order`, the next place that has the same visitor and time, or -1."""
    following = np.full(len(order), -1)
    _group_ties(order, keys, visitor_of, np.full(visitors, -1), following)
    return following


@helper
def _rank(tied: Ints, size: int, at: int, keys: Ints, links: Array, node: int) -> int:
    """Zero for a view that waits for none. Otherwise the lower, the sooner it breaks a cycle."""
    view = links[tied[at]]
    for other in range(size):
        if tied[other] != _TAKEN and view.referrer != view.page and links[tied[other]].page == view.referrer:
            own = keys[tied[at]] % NODES
            return int((1 + 2 * (own == node) + (view.referrer != ROOT)) * NODES + own)
    return 0


@helper
def sort_ties(order: Ints, following: Ints, first: int, keys: Ints, links: Array, node: int, scratch: Array) -> None:
    """Rearrange the views at the places that are linked from `first`, for a visitor in `node`, and unlink them.

    `scratch` is (3, MAX_TIES).
    """
    places, tied, ranks, size, at = scratch[0], scratch[1], scratch[2], 0, first
    while at >= 0:
        if size < MAX_TIES:
            places[size], tied[size] = at, order[at]
        size, following[at], at = size + 1, -1, following[at]
    taken = 0
    while taken < size <= MAX_TIES:
        least = _NEVER
        for at in range(size):
            ranks[at] = _NEVER if tied[at] == _TAKEN else _rank(tied, size, at, keys, links, node)
            least = min(least, ranks[at])
        for at in range(size):
            if ranks[at] == least:
                order[places[taken]], node = tied[at], keys[tied[at]] % NODES
                tied[at], taken = _TAKEN, taken + 1
