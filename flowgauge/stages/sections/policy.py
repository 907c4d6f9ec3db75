"""The rules that admit and retire sections, from their `Popularity`. docs/sections.md gives them in words."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flowgauge.arrays import Bools, Floats
from flowgauge.schemas.codec import stored_as
from flowgauge.sections import OTHER
from flowgauge.settings import Settings
from flowgauge.stages.sections.popularity import DAY, HOURLY, RECENT, RECENT_WINDOWS, WEEKLY, Popularity, decay_over

_MIN_SURGE, _MIN_GROWN, _MIN_STEADY = 8, 50, 30  # Decayed arrivals, on the three time scales.
_MIN_HISTORY = 30  # In windows.
_TRIAL, _MIN_AGE, _DEAD, _MAX_BAR = DAY, 2 * DAY, 8 * DAY, 9 * DAY
_MARGIN = 1.25
_MAX_TRIALS = 20


@stored_as("trial")
@dataclass(frozen=True)
class Trial:
    """A section that was admitted at once, and has a day to earn a lasting place.

    Attributes:
        began: The clock at its admission.
        count: Its weekly count then, and `site` the site's.
        peak: Its highest recent count since.
    """

    began: int
    count: float
    site: float
    peak: float


@stored_as("trials")
@dataclass
class Trials:
    """By section, those that are running, and those that have failed lately."""

    running: dict[str, Trial] = field(default_factory=dict)
    failed: dict[str, Trial] = field(default_factory=dict)


def _is_surging(counts: Floats, usual: Floats, is_outside: Bools) -> Bools:
    """Candidates at thrice their usual count, by an excess that is 1% of the site and would show in `(other)`."""
    site, other = float(counts.sum()), float(usual[is_outside].sum())
    least = max(_MIN_SURGE, 0.01 * site, min(max(0.2 * other, 2 * other**0.5), 0.2 * site))
    return np.asarray(is_outside & (counts >= 3 * usual) & (counts - usual >= least))


class Review:
    """One window's decisions. It changes `sections` and `trials`, and gives the `usual` visitors of surging newcomers.

    `max_sections` bounds the sections that are not on trial. Those that are `pinned` are never retired.
    """

    def __init__(
        self, popularity: Popularity, sections: set[str], trials: Trials, settings: Settings, pinned: Collection[str]
    ) -> None:
        self._popularity, self._trials, self._pinned = popularity, trials, pinned
        self._limit, self._window = settings.max_sections, settings.window
        self._index, self._shares, self._min_share = popularity.index, popularity.shares, 0.1 / max(self._limit, 20)
        self.sections, self.usual = sections, dict[str, float]()

    def run(self, latest: Mapping[str, int]) -> None:
        """`latest` has the arrivals of the window just added."""
        popularity, counts = self._popularity, self._popularity.counts
        is_outside = np.ones(len(popularity.names), np.bool_)
        is_outside[[self._index[name] for name in self.sections]] = False
        self._retire(is_outside)
        if popularity.clock >= _MIN_HISTORY * self._window and (is_outside & (counts[RECENT] >= _MIN_SURGE)).any():
            self._admit_surging(is_outside, latest)
        if (is_outside & ((counts[HOURLY] >= _MIN_GROWN) | (counts[WEEKLY] >= _MIN_STEADY))).any():
            self._admit_established(is_outside)

    def _admit_surging(self, is_outside: Bools, latest: Mapping[str, int]) -> None:
        """A name's usual count is what it would have on the recent scale, at the share that it had before."""
        counts, site = self._popularity.counts, self._popularity.site
        earlier = (counts[HOURLY] - counts[RECENT]) / max(site[HOURLY] - site[RECENT], 1e-9)
        # The site's own usual count leaves out the excess of the largest candidate.
        largest = int(np.argmax(counts[RECENT] * is_outside))
        usual = earlier * min((site[RECENT] - counts[RECENT, largest]) / max(1 - earlier[largest], 0.05), site[RECENT])
        last = np.zeros(len(usual))
        last[[self._index[name] for name in latest]] = list(latest.values())
        is_surging = _is_surging(counts[RECENT], usual, is_outside)
        for name in self._ranked(is_surging | _is_surging(last, usual / RECENT_WINDOWS, is_outside), counts[RECENT]):
            if self._start_trial(name, RECENT):
                self.usual[name] = float(usual[self._index[name]]) / RECENT_WINDOWS

    def _admit_established(self, is_outside: Bools) -> None:
        """The steady ones, and then on trial those that have grown large within hours."""
        popularity, counts, shares = self._popularity, self._popularity.counts, self._shares
        is_steady = (counts[WEEKLY] >= _MIN_STEADY) & (popularity.clock - popularity.seen[0] >= _MIN_AGE)
        lesser = shares[HOURLY:].min(axis=0)
        for name in self._ranked(is_outside & is_steady & (lesser >= self._min_share), lesser):
            if not self._take_place(name, float(lesser[self._index[name]])):
                break
        least = max(0.05, float(shares[HOURLY, is_outside].sum()) / 4)
        for name in self._ranked(
            is_outside & (counts[HOURLY] >= _MIN_GROWN) & (shares[HOURLY] >= least), counts[HOURLY]
        ):
            if self._room > 0 or self._displaced(float(shares[HOURLY, self._index[name]]), HOURLY):
                self._start_trial(name, HOURLY)

    def fill(self, least: float, only_free: bool) -> None:
        """Admit, in order of size, every name with `least` arrivals for which there is or can be made a place."""
        counts = self._popularity.counts[WEEKLY]
        for name in self._ranked(counts >= least, counts):
            if not self._take_place(name, 0.0 if only_free else float(self._shares[WEEKLY, self._index[name]])):
                break

    def _ranked(self, chosen: Bools, sizes: Floats) -> list[str]:
        """Those that are no sections, the largest first."""
        names = self._popularity.names
        found = sorted((-sizes[column], names[column]) for column in np.flatnonzero(chosen).tolist())
        return [name for _, name in found if name != OTHER and name not in self.sections]

    def _retire(self, is_outside: Bools) -> None:
        """End the trials that are due, and retire the dead, and the weakest of any beyond the limit."""
        popularity, trials = self._popularity, self._trials
        trials.failed = {name: each for name, each in trials.failed.items() if popularity.clock - each.began < _MAX_BAR}
        for name, trial in sorted(trials.running.items()):
            counts, elapsed = popularity.counts[:, self._index[name]], popularity.clock - trial.began
            trials.running[name] = replace(trial, peak=max(trial.peak, float(counts[RECENT])))
            if elapsed >= _TRIAL:
                self._end_trial(name)
                decay = decay_over(elapsed, self._window)[WEEKLY]
                mean = (counts[WEEKLY] - decay * trial.count) / max(popularity.site[WEEKLY] - decay * trial.site, 1e-9)
                share = float(min(mean, self._shares[HOURLY, self._index[name]]))
                if share >= self._min_share and self._take_place(name, share):
                    del trials.failed[name]
        for column in np.flatnonzero(~is_outside & (popularity.clock - popularity.seen[1] >= _DEAD)).tolist():
            self.sections -= {popularity.names[column]} - set(self._pinned)
        while self._room < 0 and popularity.site[WEEKLY] >= _MIN_STEADY * self._limit and (weakest := self._weakest()):
            self.sections.remove(weakest[1])

    @property
    def _room(self) -> int:
        return self._limit - len(self.sections) + len(self._trials.running)

    def _weakest(self) -> tuple[float, str] | None:
        """The lasting section with the least share, taking each at the greater of its hourly and weekly ones."""
        shares = self._shares[HOURLY:].max(axis=0)
        lasting = self.sections.difference(self._trials.running, self._pinned)
        return min(((float(shares[self._index[name]]), name) for name in lasting), default=None)

    def _displaced(self, share: float, scale: int) -> str | None:
        """The weakest section, if this share is above its own by a quarter, and by three standard errors."""
        if not (weakest := self._weakest()):
            return None
        error = (share / max(self._popularity.site[scale], 1e-9)) ** 0.5
        return weakest[1] if share > max(_MARGIN * weakest[0], weakest[0] + 3 * error) else None

    def _take_place(self, name: str, share: float) -> bool:
        if self._room <= 0:
            if not (weakest := self._displaced(share, WEEKLY)):
                return False
            self.sections.remove(weakest)
        self.sections.add(name)
        return True

    def _start_trial(self, name: str, scale: int) -> bool:
        """It must double its peak in any failed trial, and if all trial places are taken, the least of their counts."""
        popularity, trials = self._popularity, self._trials
        counts = popularity.counts[:, self._index[name]].tolist()
        if name in trials.failed and counts[RECENT] <= 2 * trials.failed[name].peak:
            return False
        if len(trials.running) >= min(max(self._limit // 4, 2), _MAX_TRIALS):
            least, weakest = min((popularity.counts[scale, self._index[each]], each) for each in trials.running)
            if counts[scale] <= 2 * least:
                return False
            self._end_trial(weakest)
        self.sections.add(name)
        trials.running[name] = Trial(popularity.clock, counts[WEEKLY], float(popularity.site[WEEKLY]), counts[RECENT])
        return True

    def _end_trial(self, name: str) -> None:
        self.sections.remove(name)
        self._trials.failed[name] = self._trials.running.pop(name)
