"""A simulated month on a real broker, fed as fast as it is read, with everyday trouble, new sections and 100 kills.

The kills fall in the first three weeks, so that one process runs for the rest and its memory can be watched.
"""

import argparse
import bisect
import json
import subprocess
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import FLOWGAUGE, resident
from flowgauge.simulate import Simulation
from infra.kafka import Kafka
from tests import hooks
from tests.brokers import Topic
from tests.reference import line
from tests.support import lines_read, read, summary, wait_for

DAY, DAYS, PIECE, KILLS, SHIPPERS = 86_400, 30, 4 * 3600, 100, 3
FAST_CLOCK, TOMORROW, MADE_AGAIN, HOOK_DOWN, HOOK_SLOW = {2, 16}, {4, 18, 26}, {8, 24}, {5, 6, 7, 20}, {10, 27}
STALLS = {3: {0, 1, 2}, 9: {2}, 17: {0}, 25: {0, 1, 2}}
"""By day, the shippers that are down for ten minutes of a busy hour."""
STALL_AT = 13 * 3600
_CLF = "%d/%b/%Y:%H:%M:%S"


class Line(NamedTuple):
    second: int
    shipper: int
    text: str


@lru_cache(maxsize=1 << 12)
def _second(stamp: str) -> int:
    return int(datetime.strptime(f"{stamp} +0000", f"{_CLF} %z").timestamp())


def _lines_of(simulation: Simulation, start: int) -> Iterator[Line]:
    """Every third day, a new section takes half of the visitors to /world and /politics for two days."""
    for block in simulation.blocks():
        for text in block.decode().splitlines():
            stamp, client = text[text.index("[") + 1 :][:20], zlib.crc32(text[: text.index(" ")].encode())
            day = ((second := _second(stamp)) - start) // DAY
            written = text
            if day % 3 and client % 2:
                for section in "/world/", "/politics/":
                    written = written.replace(section, f"/story-{chr(97 + day // 3)}/")
            if day in FAST_CLOCK and client % 4 == 3:
                written = written.replace(stamp, time.strftime(_CLF, time.gmtime(second + 300)))
            yield Line(second, client // 4 % SHIPPERS, written)


def month(seed: int, start: int, lines: int) -> list[Line]:
    simulations = [Simulation(seed=seed, lines=lines, duration=DAYS * DAY, start=start, surges=10, drops=5)]
    for day in STALLS:
        busy = {"lines": 90_000, "duration": 3600, "start": start + day * DAY + STALL_AT - 1800}
        simulations.append(Simulation(seed=seed + day, surges=0, drops=0, **busy))
    return sorted(
        (each for simulation in simulations for each in _lines_of(simulation, start)), key=lambda each: each.second
    )


def _megabytes(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6


class Soak:
    def __init__(self, topic: Topic, work: Path, stack: ExitStack) -> None:
        self.topic, self.out, self.state, self.day = topic, work / "out", work / "state", 0
        self.sent, self.incidents, self.sections = Counter[str](), dict[tuple[str, str], dict](), set[str]()
        self.posts: list[hooks.Request] = []
        url, self.accepted = stack.enter_context(hooks.receiver(answer=self._answer, seen=self.posts))
        flags = (
            "--out",
            self.out,
            "--state",
            self.state,
            "--webhook",
            url,
            "--keep=5d",
            "--accept-gap",
            "--max-sections=12",
        )
        self._command, self._log = (
            [*FLOWGAUGE, "run", topic.url, *map(str, flags)],
            stack.enter_context((work / "log").open("w")),
        )
        self._slow_days: set[int] = set()
        self.process = self._start()
        stack.callback(lambda: self.process.kill())

    def _answer(self, body: dict) -> int:
        if self.day in HOOK_SLOW - self._slow_days:
            self._slow_days.add(self.day)
            time.sleep(12)
        return 503 if self.day in HOOK_DOWN else 200

    def _start(self) -> subprocess.Popen:
        return subprocess.Popen(self._command, stdout=self._log, stderr=self._log)

    def kill(self) -> None:
        assert self.process.poll() is None, Path(self._log.name).read_text()[-2000:]
        self.process.kill()
        self.process.wait()
        self.process = self._start()

    def send(self, lines: list[Line], kind: str = "good") -> None:
        producer = self.topic.producer()
        sent = [producer.send(self.topic.name, each.text.encode(), partition=each.shipper) for each in lines]
        producer.close()
        assert all(future.succeeded() for future in sent)
        self.sent[kind] += len(lines)

    def wait(self, condition) -> None:
        wait_for(lambda: self.process.poll() is not None or condition())
        assert self.process.poll() is None, Path(self._log.name).read_text()[-2000:]

    def drain(self) -> None:
        self.wait(lambda: lines_read(self.out) == self.sent.total())
        self.sections |= set(summary(self.out)["sections"])
        self.incidents |= {(row["id"], row["status"]): row for row in read(self.out, "incidents").to_pylist()}

    def stall(self, lines: list[Line], at: int, down: set[int]) -> None:
        """The shippers that are up keep sending until the stall is reported."""
        during = [each for each in lines if at <= each.second < at + 600]
        self.send([each for each in lines if each.second < at])
        self.drain()
        for part in range(12):
            self.send([each for each in during if (each.second - at) // 50 == part and each.shipper not in down])
            time.sleep(3)
        self.wait(lambda: "stalled" in json.dumps(summary(self.out)["pipeline"]))
        self.send([each for each in during if each.shipper in down])
        self.send([each for each in lines if each.second >= at + 600])


def run(soak: Soak, seed: int, size: int) -> None:
    rng, start = np.random.default_rng(seed), (int(time.time()) // DAY - DAYS - 1) * DAY
    lines, pieces = month(seed, start, size), DAYS * DAY // PIECE
    kills = set(rng.choice(np.arange(1, 21 * DAY // PIECE), KILLS, replace=False).tolist())
    print("| Day | Memory | State | Output | Sections so far |\n|---|---|---|---|---|")
    for piece in range(pieces):
        first, (soak.day, since) = start + piece * PIECE, divmod(piece * PIECE, DAY)
        bounds = (bisect.bisect_left(lines, at, key=lambda each: each.second) for at in (first, first + PIECE))
        some, before = lines[slice(*bounds)], lines_read(soak.out)
        if soak.day in MADE_AGAIN and not since:
            soak.topic.make_again()
        if soak.day in STALLS and since <= STALL_AT < since + PIECE:
            soak.stall(some, first - since + STALL_AT, STALLS[soak.day])
        else:
            soak.send(some)
        soak.send([Line(0, 0, rng.bytes(40).hex()) for _ in range(3)], "malformed")
        if soak.day in TOMORROW and not since:
            soak.send([Line(0, 1, line(int(time.time()) + 23 * 3600, path)) for path in ["/", *["/a.css"] * 4]])
            time.sleep(20)
        if piece in kills:
            if rng.random() < 0.8:  # The rest are killed as they start.
                soak.wait(lambda before=before: lines_read(soak.out) > before)
            time.sleep(rng.uniform(0, 1))
            soak.kill()
        if since + PIECE == DAY or piece >= 21 * DAY // PIECE:
            soak.drain()
        if since + PIECE == DAY and soak.day + 1 in (7, 14, 22, 24, 26, 28, 30):
            memory = f"{resident(soak.process.pid):.0f} MB" if piece > max(kills) else ""
            sizes = f"{_megabytes(soak.state):.2f} MB | {_megabytes(soak.out):.0f} MB"
            print(f"| {soak.day + 1} | {memory} | {sizes} | {len(soak.sections)} |", flush=True)


def report(soak: Soak) -> None:
    def delivered() -> set[tuple[str, str]]:
        return {(body["incident"]["id"], body["incident"]["status"]) for body in soak.accepted}

    soak.wait(lambda: delivered() >= soak.incidents.keys())
    done, opened = summary(soak.out), [row for (_, status), row in soak.incidents.items() if status == "open"]
    lines, commits, repeats = done["lines"], done["state"]["commits"], len(soak.accepted) - len(delivered())
    assert (lines["total"], lines["malformed"]) == (soak.sent.total(), soak.sent["malformed"])
    print(f"{lines['total']:,} lines were sent and counted, over {commits} checkpoints; {lines['late']} were late")
    print(f"{len(soak.incidents)} alerts were delivered, with {repeats} repeats")
    print(f"Incidents: {dict(Counter(row['kind'] for row in opened))}")
    stories = {name for name in soak.sections if name.startswith("/story")}
    named = stories & {row["destination"] for row in opened}
    print(f"{len(stories)} of {DAYS // 3} new sections were admitted, and {len(named)} named in an incident")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lines", type=int, default=1_200_000)
    options = parser.parse_args()
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Kafka(work / "kafka"))
        soak = Soak(stack.enter_context(Topic(broker.address, "soak", SHIPPERS)), work, stack)
        run(soak, options.seed, options.lines)
        report(soak)


if __name__ == "__main__":
    main()
