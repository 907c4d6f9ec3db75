"""Who makes the requests. A visitor is a number, and its address and agent follow from a hash of it."""

from functools import cache

import numpy as np

from flowgauge.arrays import Array, Ints
from flowgauge.simulate.catalogue import draw_zipf

_WINDOWS, _MAC = "Windows NT 10.0; Win64; x64", "Macintosh; Intel Mac OS X 10_15_7"
_BLINK, _WEBKIT = "AppleWebKit/537.36 (KHTML, like Gecko)", "AppleWebKit/605.1.15 (KHTML, like Gecko)"
BROWSERS = tuple(
    f"Mozilla/5.0 {agent}"
    for release, ios in ((143, 6), (142, 5), (141, 4), (140, 3))
    for agent in (
        f"({_WINDOWS}) {_BLINK} Chrome/{release}.0.0.0 Safari/537.36",
        f"(Linux; Android 10; K) {_BLINK} Chrome/{release}.0.0.0 Mobile Safari/537.36",
        f"(iPhone; CPU iPhone OS 18_{ios} like Mac OS X) {_WEBKIT} Version/18.{ios} Mobile/15E148 Safari/604.1",
        f"({_WINDOWS}; rv:{release}.0) Gecko/20100101 Firefox/{release}.0",
        f"({_MAC}) {_BLINK} Chrome/{release}.0.0.0 Safari/537.36",
        f"({_MAC}) {_WEBKIT} Version/18.{ios} Safari/605.1.15",
        f"({_WINDOWS}) {_BLINK} Chrome/{release}.0.0.0 Safari/537.36 Edg/{release}.0.0.0",
        f"(X11; Linux x86_64; rv:{release}.0) Gecko/20100101 Firefox/{release}.0",
        f"(Android 15; Mobile; rv:{release}.0) Gecko/{release}.0 Firefox/{release}.0",
    )
)
BOTS = (
    "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)",
    "Mozilla/5.0 (compatible; bingbot/2.0; +http://www.bing.com/bingbot.htm)",
    "Mozilla/5.0 (compatible; AhrefsBot/7.0; +http://ahrefs.com/robot/)",
    "Mozilla/5.0 (compatible; YandexBot/3.0; +http://yandex.com/bots)",
    "facebookexternalhit/1.1 (+http://www.facebook.com/externalhit_uatext.php)",
    "Mozilla/5.0 (compatible; Baiduspider/2.0; +http://www.baidu.com/search/spider.html)",
    "DuckDuckBot/1.1; (+http://duckduckgo.com/duckduckbot.html)",
    "Twitterbot/1.0",
)
AGENTS = [f'"{agent}"\n' for agent in (*BROWSERS, *BOTS)]
"""The last field of a line."""

# An address is a network and a host. Each table lists the IPv4 pieces and then the IPv6 ones.
_V4_NETWORKS, _V6_NETWORKS, _V4_HOSTS, _V6_HOSTS = 1 << 16, 1 << 12, 254, 1 << 12
_BOT_NETWORK, _HOSTS_PER_BOT = _V4_NETWORKS + _V6_NETWORKS, 16


@cache
def networks() -> list[str]:
    """The first part of an address, in private and documentation ranges only."""
    v4 = [f"10.{n >> 8}.{n & 255}." for n in range(_V4_NETWORKS)]
    v6 = [f"2001:db8:{0x1000 + 13 * n:x}:{1 + n % 251:x}::" for n in range(_V6_NETWORKS)]
    return [*v4, *v6, "203.0.113."]


@cache
def hosts() -> list[str]:
    """The rest of an address."""
    return [*(str(1 + n) for n in range(_V4_HOSTS)), *(f"{1 + 15 * n:x}" for n in range(_V6_HOSTS))]


def _mix64(numbers: Ints) -> Ints:
    """63 well-mixed bits for each number, by the finaliser of SplitMix64."""
    bits: Array = numbers.astype(np.uint64)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    mixed: Ints = ((bits ^ (bits >> 31)) >> 1).astype(np.int64)
    return mixed


def assign_visitors(visits: Ints, gap: int) -> Ints:
    """Who makes each numbered visit. One in four is by the visitor of `gap` visits earlier."""
    visitors = visits.copy()
    returning = np.arange(len(visits))
    while len(returning):
        returning = returning[_mix64(~visitors[returning]) & 3 == 0]
        visitors[returning] -= gap
    return visitors


def identify(visitors: Ints) -> tuple[Ints, Ints, Ints]:
    """Each visitor's network, host and agent. One in eight is on IPv6."""
    bits = _mix64(visitors)
    v6, network, host = bits & 7 == 0, (bits >> 3) & 0xFFFF, (bits >> 19) & 0xFFFF
    rank = (bits >> 35) / (1 << 28)
    return (
        np.where(v6, _V4_NETWORKS + network % _V6_NETWORKS, network),
        np.where(v6, _V4_HOSTS + host % _V6_HOSTS, host % _V4_HOSTS),
        (rank * rank * len(BROWSERS)).astype(np.int64),
    )


def draw_bots(count: int, rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """The network, host and agent of each of some requests by bots."""
    bot = draw_zipf(len(BOTS), count, rng)
    host = bot * _HOSTS_PER_BOT + rng.integers(0, _HOSTS_PER_BOT, count)
    return np.full(count, _BOT_NETWORK), host, len(BROWSERS) + bot
