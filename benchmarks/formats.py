"""Whole runs over the same requests in other formats, and with bad lines among them."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import FLOWGAUGE, WORK, measure, simulated
from flowgauge.times import parse_time
from tests import reference
from tests.io.logs import writers as w

LINES, COPIES = 400_000, 10
"""Writing another format is slow, so each log is one set of lines many times over."""


def _request(text: str) -> w.Request:
    client, time, request, status, _, agent = reference.LINE.fullmatch(text).groups()
    second = parse_time(f"2026-03-{time[:2]}T{time[12:20]}")
    return w.Request(second, client, *request.split()[:2], int(status), agent)


def _unknown_json(r: w.Request) -> str:
    return json.dumps({"at": f"{r.iso}Z", "in": {"from": r.client, "what": r.line, "by": r.agent}, "out": r.status})


def _unknown_pairs(r: w.Request) -> str:
    return f'at={r.iso}Z from={r.client} m={r.method} to={r.path} rc={r.status} by="{r.agent}"'


def _unknown_words(r: w.Request) -> str:
    return f'{r.iso}Z INFO [web] {r.status} {r.client} {r.method} {r.path} 12ms "{r.agent}"'


def _corrupter() -> Callable[[str], str]:
    """One line in twenty is truncated, has a wrong date, or is noise."""
    rng = np.random.default_rng(0)

    def corrupt(text: str) -> str:
        draw = int(rng.integers(60))
        if draw > 2:
            return text
        return (text[: rng.integers(10, 45)], text.replace("/Mar/", "/Xyz/"), rng.bytes(90).hex(" ", 6))[draw]

    return corrupt


def logs() -> Iterator[tuple[str, Path]]:
    source = simulated(LINES, 86_400 * LINES // 10_000_000)
    formats: dict[str, tuple[str, Callable[[str], str]]] = {
        "Combined": ("", str),
        "JSON from nginx": ("", lambda text: w.nginx_json(_request(text))),
        "JSON from Caddy": ("", lambda text: w.caddy(_request(text))),
        "W3C from IIS": (f"#Fields: {w.IIS}\n", lambda text: w.iis(_request(text), w.IIS)),
        "Inferred: JSON with unknown names": ("", lambda text: _unknown_json(_request(text))),
        "Inferred: key=value pairs": ("", lambda text: _unknown_pairs(_request(text))),
        "Inferred: words": ("", lambda text: _unknown_words(_request(text))),
        "Combined with 5% bad lines": ("", _corrupter()),
    }
    log = WORK / "other.log"
    for name, (header, rewrite) in formats.items():
        text = "".join(f"{rewrite(line)}\n" for line in source.read_text().splitlines())
        with log.open("w") as out:
            out.writelines([header, *[text] * COPIES])
        yield name, log
    log.unlink()


def main() -> None:
    print("| Log | Size | Time | MB a second | Against combined |\n|---|---|---|---|---|")
    rates = []
    for name, log in logs():
        job = [*FLOWGAUGE, "run", log, "--out", WORK / "out", "--overwrite"]
        seconds, size = min(measure(*job).seconds for _ in range(2)), log.stat().st_size / 1e6
        rates.append(size / seconds)
        print(
            f"| {name} | {size:,.0f} MB | {seconds:.1f} s | {rates[-1]:.0f} | {rates[-1] / rates[0]:.0%} |", flush=True
        )


if __name__ == "__main__":
    main()
