"""The settings of a simulation, and the log and the ground truth that follow from them."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flowgauge.errors import InputError
from flowgauge.simulate.events import check_capacity
from flowgauge.simulate.lines import write_span
from flowgauge.simulate.messy.log import MessyLog
from flowgauge.simulate.messy.parts import BURST_PARTS, PARTS, normalise_parts
from flowgauge.simulate.messy.plan import make_plan
from flowgauge.simulate.messy.requests import LabelledBlock, format_lines
from flowgauge.simulate.site import AFFINITIES, SECTIONS, daily_cycle
from flowgauge.simulate.visits import Traffic, plan_traffic
from flowgauge.times import format_duration, format_time

_VIEW_SHARE, _BOT_SHARE = 0.325, 0.08
_MAX_DURATION = 366 * 86_400
_MAX_LINE_RATE = 50_000  # Lines a second. The visits in progress are held in memory.
_YEAR_10000 = 253_402_300_800


@dataclass(frozen=True)
class Simulation:
    """A news site's access log: exactly `lines` lines over the `duration` seconds from `start`.

    `overdispersion` is the standard deviation of the site-wide noise that multiplies the arrival
    rate. Each section has noise of its own, twice as wide. At 0, arrivals are Poisson.

    `parts` names what to add of a messy site, from `PARTS`. `bursts` is the number of scrapers, scanners and
    botnets, by default in proportion to the duration. A `small_site` has fewer, and a larger share of machines.

    >>> simulation = Simulation(lines=100, duration=300, drops=0)
    >>> b"".join(simulation.blocks()).count(b"\\n")
    100
    >>> [(event["kind"], event["destination"]) for event in simulation.truth()["events"]]
    [('surge', '/world')]
    """

    seed: int = 0
    lines: int = 1_000_000
    duration: int = 86_400
    start: int = 1_772_409_600  # 2026-03-02T00:00:00Z
    surges: int = 1
    drops: int = 1
    overdispersion: float = 0.1
    parts: tuple[str, ...] = ()
    bursts: int | None = None
    small_site: bool = False

    @classmethod
    def messy(cls, **settings: Any) -> "Simulation":
        """A site with every part."""
        return cls(**{"parts": PARTS, **settings})

    @classmethod
    def quiet(cls, **settings: Any) -> "Simulation":
        """A small messy site's month. Any setting overrides the preset."""
        return cls.messy(**{"lines": 200_000, "duration": 30 * 86_400, "small_site": True, **settings})

    def __post_init__(self) -> None:
        for name, minimum in (("seed", 0), ("lines", 1), ("duration", 1), ("surges", 0), ("drops", 0)):
            value = getattr(self, name)
            if type(value) is not int or value < minimum:
                raise InputError(f"--{name} cannot be {value!r}; give a whole number of {minimum} or more")
        if self.duration > _MAX_DURATION:
            raise InputError(f"--duration {format_duration(self.duration)} is too long; give at most 366d")
        if type(self.start) is not int or not 0 <= self.start < _YEAR_10000 - self.duration:
            raise InputError("--start is out of range; give a whole second that keeps the log within 1970 to 9999")
        if self.lines > _MAX_LINE_RATE * self.duration:
            raise InputError(
                f"{self.lines:,} lines in {format_duration(self.duration)} is more than {_MAX_LINE_RATE:,} a second; "
                "lower --lines or raise --duration"
            )
        if not isinstance(self.overdispersion, int | float) or not 0 <= self.overdispersion <= 1:
            raise InputError(f"overdispersion cannot be {self.overdispersion!r}; give a number from 0 to 1")
        check_capacity(self.surges + self.drops, self.duration)
        object.__setattr__(self, "parts", normalise_parts(self.parts))
        if self.bursts is not None and (type(self.bursts) is not int or self.bursts < 0):
            raise InputError(f"--bursts cannot be {self.bursts!r}; give a whole number of 0 or more")
        if self.bursts and not set(self.parts) & set(BURST_PARTS):
            raise InputError(f"--bursts needs machines that make them; add --messy or --with {','.join(BURST_PARTS)}")
        if type(self.small_site) is not bool or (self.small_site and not self.parts):
            raise InputError(f"small_site cannot be {self.small_site!r} here; give False, or True with some parts")
        if self.bursts:
            self._traffic()  # Refuses more bursts than fit.

    def blocks(self) -> Iterator[bytes]:
        """The log in time order, as blocks of whole lines of up to about 4 MB."""
        return map(format_lines, self._messy_log.batches()) if self.parts else self._tidy_blocks()

    def labelled_blocks(self) -> Iterator[LabelledBlock]:
        """The same blocks of a messy log, with each line's class, person and true section."""
        if not self.parts:
            raise InputError("only a messy log has labels; use Simulation.messy(), or give some parts")
        return map(LabelledBlock.of, self._messy_log.batches())

    def _tidy_blocks(self) -> Iterator[bytes]:
        """The log without any messy part.

        The number of page views is random, so a first pass counts them. The other lines then make
        up the total evenly, and no part of the log is cut short or padded.
        """
        traffic = self._traffic()
        drawn = sum(len(views) for _, _, views in traffic.spans())
        crawls = round(_BOT_SHARE * self.lines) if drawn else self.lines
        kept = min(drawn, self.lines - crawls)  # Only a log of a few lines can draw too many.
        secondary = self.lines - crawls - kept

        rng = np.random.default_rng([self.seed, 2])
        seen = 0
        for start, end, views in traffic.spans():
            before, seen = seen, seen + len(views)
            yield from write_span(
                start,
                end,
                views[: _portion(kept, before, seen, drawn)],
                _portion(secondary, before, seen, drawn),
                _portion(crawls, start - self.start, end - self.start, self.duration),
                rng,
            )

    def truth(self) -> dict[str, Any]:
        """The settings, the site and the planted events, ready for `json.dump`."""
        traffic = self._traffic()
        settings = asdict(self) | {"start": format_time(self.start), "parts": list(self.parts)}
        if not self.parts:
            del settings["parts"], settings["bursts"], settings["small_site"]
        return {
            "format_version": 1,
            "settings": settings,
            "sections": list(SECTIONS),
            "affinities": [
                {"origin": origin, "destination": destination, "factor": factor}
                for (origin, destination), factor in AFFINITIES.items()
            ],
            "events": [event.describe(traffic.visit_rate, traffic.cycle) for event in traffic.events],
            **(self._messy_log.truth() if self.parts else {}),
        }

    def _traffic(self) -> Traffic:
        return self._messy_log.plan.traffic if self.parts else plan_traffic(self, _VIEW_SHARE * self.lines, daily_cycle)

    @cached_property
    def _messy_log(self) -> MessyLog:
        return MessyLog(make_plan(self))


def _portion(total: int, low: int, high: int, whole: int) -> int:
    """The part of `total` that falls from `low` to `high` out of `whole`. Adjoining parts add up exactly."""
    return total * high // whole - total * low // whole if whole else 0
