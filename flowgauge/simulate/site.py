"""The site's sections, and the Markov chain by which visitors move between them.

Nodes are numbered as in `SECTIONS`, with `OUTSIDE` last. A move between two sections has a weight
of the destination's popularity times the pair's affinity, as in a gravity model.
"""

from collections.abc import Callable

import numpy as np

from flowgauge.arrays import Array, Floats, Ints

# Each section's popularity, and the probability that its reader's next page is in the same section.
_SECTIONS = {
    "/": (36.0, 0.04),
    "/world": (16.0, 0.30),
    "/politics": (12.0, 0.32),
    "/sport": (11.0, 0.40),
    "/business": (8.0, 0.30),
    "/opinion": (6.0, 0.26),
    "/technology": (5.0, 0.30),
    "/culture": (4.2, 0.28),
    "/local": (3.6, 0.32),
    "/health": (3.0, 0.26),
    "/science": (2.6, 0.30),
    "/weather": (2.3, 0.16),
    "/markets": (2.0, 0.38),
    "/video": (1.8, 0.42),
    "/travel": (1.5, 0.30),
    "/food": (1.3, 0.36),
    "/climate": (1.1, 0.26),
    "/puzzles": (1.0, 0.44),
    "/books": (0.8, 0.28),
    "/education": (0.6, 0.24),
    "/podcasts": (0.5, 0.22),
    "/obituaries": (0.4, 0.20),
}
AFFINITIES = {
    ("/world", "/politics"): 4.0,
    ("/politics", "/opinion"): 6.0,
    ("/opinion", "/politics"): 4.0,
    ("/sport", "/video"): 10.0,
    ("/business", "/markets"): 12.0,
    ("/markets", "/business"): 8.0,
    ("/technology", "/science"): 8.0,
    ("/culture", "/books"): 12.0,
    ("/local", "/weather"): 8.0,
    ("/health", "/food"): 8.0,
    ("/science", "/climate"): 10.0,
}
SECTIONS = tuple(_SECTIONS)
HOME, OUTSIDE = 0, len(SECTIONS)
NODES = OUTSIDE + 1
_WEEKDAY_LEVELS = (1.15, 1.15, 1.15, 1.1, 1.05, 0.68, 0.72)  # From Monday.

Cycle = Callable[[Array], Floats]
"""Relative traffic at epoch seconds."""


def _transitions() -> Floats:
    popularity, staying = np.array(list(_SECTIONS.values())).T
    moves = np.tile(popularity, (OUTSIDE, 1))
    for (origin, destination), affinity in AFFINITIES.items():
        moves[SECTIONS.index(origin), SECTIONS.index(destination)] *= affinity
    np.fill_diagonal(moves, 0)
    leaving = 0.68 * (1 - staying)
    leaving[HOME] = 0.3
    moves *= ((1 - staying - leaving) / moves.sum(axis=1))[:, None]

    chain = np.zeros((NODES, NODES))
    chain[:OUTSIDE, :OUTSIDE] = moves + np.diag(staying)
    chain[:OUTSIDE, OUTSIDE] = leaving
    chain[OUTSIDE, :OUTSIDE] = popularity / popularity.sum()
    return chain


def _expected_transitions() -> Floats:
    """The expected views v of the sections solve v = e + Q'v, for entry probabilities e and transient block Q."""
    views = np.linalg.solve(np.eye(OUTSIDE) - TRANSITIONS[:OUTSIDE, :OUTSIDE].T, TRANSITIONS[OUTSIDE, :OUTSIDE])
    expected: Floats = np.append(views, 1.0)[:, None] * TRANSITIONS
    return expected


TRANSITIONS = _transitions()
"""(origin, destination): the transition matrix. The row of `OUTSIDE` says where visits begin."""

EXPECTED_TRANSITIONS = _expected_transitions()
"""(origin, destination): the expected number of times that a visit makes each transition."""

VIEWS_PER_VISIT = float(EXPECTED_TRANSITIONS[:, :OUTSIDE].sum())


def daily_cycle(time: Array) -> Floats:
    """Relative traffic at epoch seconds: 2 at 15:00 UTC and 1/2 at 03:00."""
    level: Floats = 2.0 ** np.cos(2 * np.pi * (time / 86_400 - 15 / 24))
    return level


def weekly_cycle(time: Array) -> Floats:
    """The daily cycle times a level for the day of the week, interpolated linearly from noon to noon."""
    days_since_monday_noon = time / 86_400 - 4.5
    level: Floats = daily_cycle(time) * np.interp(days_since_monday_noon, range(7), _WEEKDAY_LEVELS, period=7)
    return level


def next_nodes(chain: Floats, origins: Ints, rng: np.random.Generator) -> Ints:
    """Draw one transition from each origin by inversion. With the rows' CDFs laid end to end, one search serves all."""
    bounds = np.minimum(chain.cumsum(axis=1), 1) + np.arange(NODES)[:, None]
    found = np.searchsorted(bounds.ravel(), origins + rng.random(len(origins)), side="right")
    nodes: Ints = np.minimum(found - origins * NODES, OUTSIDE)
    return nodes
