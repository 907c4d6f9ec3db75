"""Who the people are. A person is a number, and the address, agent and habits follow from a hash of it."""

from dataclasses import dataclass
from hashlib import blake2b
from random import Random
from typing import NamedTuple

from flowgauge.simulate.clients import BROWSERS
from flowgauge.simulate.messy.requests import Client

_IOS = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko)"
_WEBVIEW = (
    "Mozilla/5.0 (Linux; Android 15; Pixel 8 Build/AP4A.250205.002; wv) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Version/4.0 Chrome/142.0.7444.102 Mobile Safari/537.36"
)
_IN_APP = (
    f"{_IOS} Mobile/22F76 [FBAN/FBIOS;FBAV/520.0.0.38.101;FBBV/756351453;FBDV/iPhone15,2;FBSN/iOS;FBLC/en_GB]",
    f"{_WEBVIEW} [FB_IAB/FB4A;FBAV/520.0.0.44.109;IABMV/1;]",
    f"{_IOS} Mobile/22F76 Instagram 388.0.0.21.80 (iPhone15,2; iOS 18_5; en_GB; en-GB; scale=3.00; 1179x2556)",
    f"{_IOS} GSA/380.0.788317806 Mobile/15E148 Safari/604.1",
    f"{_IOS} Mobile/15E148 [LinkedInApp]/9.31.2140",
    f"{_IOS} Mobile/15E148 [Pinterest/iOS]",
    f"{_IOS} Mobile/15E148 Snapchat/13.48.0.44 (like Safari/8621.2.5.10.10, panda)",
    f"{_WEBVIEW} musical_ly_2024005030 AppName/musical_ly ByteLocale/en",
    f"{_WEBVIEW} Line/15.10.1/IAB",
    f"{_WEBVIEW} MicroMessenger/8.0.60.2860(0x28003C3F) NetType/WIFI Language/en",
    _WEBVIEW,
)
_DESKTOPS = tuple(agent for agent in BROWSERS if "Mobile" not in agent)
_IN_APP_SHARE, _CDN_SHARE, _NO_REFERRER_SHARE = 0.08, 0.3, 0.05
_OFFICE_SHARE, _STANDARD_AGENT_SHARE = 0.04, 0.25
_VISITS_PER_OFFICE = 400  # In a day.


class Person(NamedTuple):
    client: Client
    loads_assets: bool
    sends_referrer: bool
    in_app: bool


def address_of(bits: bytes) -> str:
    """An address from six bytes, in 10.0.0.0/8 or, one time in eight, in 2001:db8::/32."""
    if bits[0] < 32:
        return f"2001:db8:{256 + bits[1] * 255 + bits[2]:x}:{1 + bits[3]:x}::{1 + bits[4] * 255 + bits[5]:x}"
    return f"10.{bits[1]}.{bits[2]}.{1 + bits[3] % 254}"


def draw_address(rng: Random) -> str:
    """A machine's address, from the same ranges as people's."""
    return address_of(rng.randbytes(6))


def _hash(number: int) -> bytes:
    return blake2b(number.to_bytes(8, "little", signed=True), digest_size=16).digest()


@dataclass(frozen=True)
class Population:
    parts: tuple[str, ...]
    visit_rate: float

    def person(self, number: int) -> Person:
        """An office has one address, and a quarter of its staff have its standard agent."""
        bits, parts = _hash(number), self.parts
        address, agent, in_app = address_of(bits), BROWSERS[bits[6] ** 2 * len(BROWSERS) >> 16], False
        if "offices" in parts and bits[7] < 256 * _OFFICE_SHARE:
            offices = 1 + int(self.visit_rate * 86_400 * _OFFICE_SHARE / _VISITS_PER_OFFICE)
            office = _hash(-1 - int.from_bytes(bits[8:11], "little") % offices)
            standard = bits[11] < 256 * _STANDARD_AGENT_SHARE
            address, agent = address_of(office), _DESKTOPS[(office if standard else bits)[6] % len(_DESKTOPS)]
        elif "in-app" in parts and bits[12] < 256 * _IN_APP_SHARE:
            agent, in_app = _IN_APP[bits[6] ** 2 * len(_IN_APP) >> 16], True
        return Person(
            Client(address, agent, number),
            loads_assets="cdn" not in parts or bits[13] >= 256 * _CDN_SHARE,
            sends_referrer="referrers" not in parts or bits[14] >= 256 * _NO_REFERRER_SHARE,
            in_app=in_app,
        )
