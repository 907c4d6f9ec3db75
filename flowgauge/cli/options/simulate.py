"""The grammar of `flowgauge simulate`. Nothing heavy may be imported here."""

from typing import Any

from flowgauge.cli.options.values import duration, listed, typed, whole
from flowgauge.errors import InputError
from flowgauge.times import parse_time


def _parts(text: str) -> tuple[str, ...]:
    if not listed(text):
        raise InputError(f"{text!r} names no part; write it like spa,scrapers")
    return listed(text)


def add_simulate(commands: Any) -> Any:
    parser = commands.add_parser("simulate", help="write a synthetic news site's log, with its truth")
    add = parser.add_argument
    add("--out", required=True, metavar="DEST", help="a file (.gz compresses), - or kafka://HOST:PORT/TOPIC")
    add("--truth", metavar="FILE", help="where to list the planted events (default: the file's name + .truth.json)")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--lines", type=whole(1), metavar="N", help="how many lines (default 1000000)")
    add("--duration", type=duration, metavar="TIME", help="the time that they span (default 1d)")
    add("--start", type=typed(parse_time), metavar="TIME", help="when they begin, like 2026-03-01T09:00:00Z")
    add("--seed", type=whole(0), metavar="N", help="the same seed gives the same log (default 0)")
    add("--surges", type=whole(0), metavar="N", help="surges to plant (default 1)")
    add("--drops", type=whole(0), metavar="N", help="drops to plant (default 1)")
    add("--speed", type=whole(1), metavar="N", help="write as time passes, N times faster (default: all at once)")
    add("--partitions", type=whole(1), metavar="N", help="of the topic, if it has to be created (default 4)")
    add = parser.add_argument_group("a messy site").add_argument
    add("--messy", action="store_true", help="add all that real logs have: apps, feeds, errors, scrapers and more")
    add(
        "--with",
        dest="parts",
        action="extend",
        type=typed(_parts),
        metavar="A,B",
        help="add only these: referrers, errors, dated, root-files, weekly, in-app, cdn, offices, tabs, logins, spa, "
        "wordpress, media, feeds, health-checks, libraries, monitors, scrapers, scanners, botnets",
    )
    add("--quiet", action="store_true", help="a small messy site: 200000 lines in 30d, most of them by machines")
    add("--bursts", type=whole(0), metavar="N", help="of machines, in all (default 12 a day, or 1.5 with --quiet)")
    return parser
