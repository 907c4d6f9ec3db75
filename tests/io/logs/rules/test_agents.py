import json
import time
import tomllib
from importlib import metadata, resources

import pytest

from flowgauge.io.logs.bots import is_bot
from flowgauge.io.logs.rules import agents
from flowgauge.io.logs.rules.agents import Agent, identify

ENGINE = "AppleWebKit/537.36 (KHTML, like Gecko)"
CHROME = f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {ENGINE} Chrome/140.0.0.0 Safari/537.36"
IPHONE = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Mobile/22B83"


def android(model):
    return f"Mozilla/5.0 (Linux; Android 14; {model}; wv) {ENGINE} Version/4.0 Chrome/140.0.0.0 Mobile Safari/537.36"


def read_rules():
    return tomllib.loads(resources.files("flowgauge.io.logs.rules").joinpath("agents.toml").read_text("utf-8"))


BROWSERS = [
    CHROME,
    "Mozilla/5.0 (X11)",
    "Mozilla/5.0 (Windows)",
    "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Mozilla/4.0 (compatible; MSIE 7.0; Windows NT 6.0; .NET CLR 2.0.50727; .NET4.0C)",
    "Mozilla/4.7 [en] (WinNT; I)",
    "Mozilla/3.0 (Win95; I)",
    "Mozilla/5.0 (compatible; Konqueror/4.1; FreeBSD)",
    "Mozilla/5.0 (compatible; U; WebPositive/1.2; Haiku)",
    "Lynx/2.9.1 libwww-FM/2.14",
    "w3m/0.5.3+git20230121",
    "Opera/9.80 (Android; Opera Mini/80.0/191.3; U; en) Presto/2.12.423",
    "UCWEB/2.0 (Java; U; MIDP-2.0; en-US) U2/1.0.0",
    "Nokia2700c/2.0 (09.97) Profile/MIDP-2.1 Configuration/CLDC-1.1",
    "Mozilla/5.0 (PlayStation 5/9.00)",
    "HbbTV/1.5.1 (+DRM; Acme; Screen55; 1.0; ;)",
    f"{CHROME} Notion/4.2.0 Electron/33.0.0",
    f"{CHROME} Code/1.99.0 Electron/34.0.0",
    f"{CHROME} Valve/Steam Client",
    f"{IPHONE} MetaIAB Facebook",
    f"{IPHONE} [FBAN/FBIOS;FBCR/Vodafone.de;FBLC/de_DE]",
    f"{IPHONE} MicroMessenger/8.0.50 NetType/WIFI",
    f"{IPHONE} Safari Line/14.1.0",
    f"{IPHONE} Snapchat/13.1.0 (like Safari/8619.1, panda)",
    f"{IPHONE} [Pinterest/iOS]",
    f"{IPHONE} [LinkedInApp]/9.30",
    f"{IPHONE} GSA/340.0 Safari/604.1",
    f"{android('Pixel 8')} musical_ly_2024 BytedanceWebview/d8a21c6",
    f"{android('Pixel 8')} Viber/23.0",
    f"{android('Pixel 8')} WhatsApp/2.25.1",
    f"{android('Pixel 8')} SogouMobileBrowser/5.30",
    f"{android('KingKong 9')} Instagram 350.0 Android (34/14; CUBOT; KingKong 9)",
    android("SM-A556B Build/AP3A.240617.008"),
    android("Acme PowerBot 2 Build/UP1A"),
    android("Spider X1"),
    android("HTC Butterfly"),
]

MACHINES = {
    agents.CRAWLERS: {
        "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)": "Googlebot",
        f"{android('Nexus 5X')} (compatible; Googlebot/2.1)": "Googlebot",
        "Mozilla/5.0 (compatible; YandexImages/3.0; +http://yandex.com/bots)": "YandexImages",
        f"{CHROME} QuinceBot/0.3": "QuinceBot",
        android("QuinceBot/0.3"): "QuinceBot",
        "quince-crawler 1.2": "quince-crawler",
    },
    agents.MONITORS: {
        "kube-probe/1.31": "kube-probe",
        "ELB-HealthChecker/2.0": "ELB-HealthChecker",
        "Edge Health Probe": "Edge Health Probe",
        "Amazon-Route53-Health-Check-Service (ref 2)": "Amazon-Route53-Health-Check-Se",
        f"{CHROME} PingdomTMS/2020.2": "PingdomTMS",
        "quince-monitor/1": "quince-monitor",
    },
    agents.FEED_READERS: {"NetNewsWire (RSS Reader)": "NetNewsWire", "QuinceFeeds/2": "QuinceFeeds"},
    agents.LINK_PREVIEWS: {"WhatsApp/2.24.1 A": "WhatsApp", "facebookexternalhit/1.1": "facebookexternalhit"},
    agents.SCANNERS: {"Mozilla/5.0 zgrab/0.x": "zgrab", "gobuster/3.6": "gobuster"},
    agents.HEADLESS_BROWSERS: {CHROME.replace("Chrome", "HeadlessChrome"): "HeadlessChrome"},
    agents.HTTP_LIBRARIES: {
        "curl/8.9.0": "curl",
        "node": "node",
        "Java/21.0.1": "Java",
        "Dalvik/2.1.0 (Linux; U; Android 14; Pixel 8)": "Dalvik",
        "Mozilla/5.0 (Windows NT 10.0; en-GB) WindowsPowerShell/5.1": "WindowsPowerShell",
    },
    agents.OTHER_PROGRAMS: {
        "Mozilla/4.0 (compatible;)": "Mozilla",
        "Mozilla/5.0 (compatible; Quince/1.0)": "Quince",
        f"{CHROME} (compatible; Quince/1.0)": "Quince",
        CHROME.replace("like Gecko", "like Gecko; Quince"): "Quince",
        f"{CHROME} (+https://www.example.org/about)": "example.org",
        f"{CHROME} ops@example.org": "example.org",
        "quince v2.1": "quince",
        "\x1b\x07/1": "unnamed",
    },
    agents.UNKNOWN: {"Mozilla/5.0": "Mozilla", "Quince": "Quince", "Front desk": "Front desk"},
}


@pytest.mark.parametrize("agent", BROWSERS)
def test_people_are_browsers(agent):
    assert identify(agent) == Agent(agents.BROWSER, "")


@pytest.mark.parametrize(
    ("agent", "kind", "name"), [(agent, kind, name) for kind in MACHINES for agent, name in MACHINES[kind].items()]
)
def test_machines_have_a_kind_and_a_name_with_or_without_plus_signs(agent, kind, name):
    assert identify(agent) == identify(agent.replace("+", " ")) == Agent(kind, name)


@pytest.mark.parametrize(
    "agent",
    [
        "",
        " - ",
        "Amazon CloudFront",
        "9f2c41d07be35a68",
        "sha256:" + "3fa9" * 16,
        "1b4e28ba-2fa1-11d2-883f-0016d3cca427",
        "q8Zr+3kTn0Vx/7LmWp2sYg==",
        "q8Zr-3kTn0Vx_7LmWp2sYg",
    ],
)
def test_placeholders_and_hashes_are_absent(agent):
    assert identify(agent) == Agent(agents.ABSENT, "")


def test_the_older_rule_keeps_its_answers():
    assert is_bot(f"{IPHONE} MetaIAB Facebook".encode())
    assert not is_bot(b"kube-probe/1.31")


def test_the_rules_are_well_formed():
    rules = read_rules()
    tables = [rules[table] for table in ("products", "words", "hints")]
    assert {kind for table in tables for kind in table} | set(rules["tags"].values()) <= set(agents.MACHINE_KINDS)
    patterns = [pattern for table in tables for patterns in table.values() for pattern in patterns]
    for pattern in patterns + rules["harmless"] + rules["browsers"] + rules["platforms"]:
        word = pattern.strip("^*")
        assert word and word.isascii() and word == word.lower() and not {"*", "+"} & set(word)


def test_the_crawler_list_s_own_examples_are_machines():
    path = metadata.distribution("crawler-user-agents").locate_file("crawleruseragents/crawler-user-agents.json")
    ignored = read_rules()["ignored_crawlers"]
    examples = [
        agent
        for crawler in json.loads(path.read_bytes())
        if crawler["pattern"] not in ignored
        for agent in crawler["instances"]
    ]
    assert sum(identify(agent).kind == agents.BROWSER for agent in examples) < len(examples) / 200


@pytest.mark.parametrize(
    "unit",
    ["a", "1", "a1", " ", "(", "@a", "é", "İ", "bot ", "cubot ", "Spider", "android 1;", "compatible;tv;", "www."],
)
@pytest.mark.parametrize("prefix", ["", "Mozilla/5.0 (X11) "])
def test_hostile_agents_are_quick_and_get_a_short_printable_name(prefix, unit):
    identify("")
    start = time.process_time()
    name = identify(prefix + unit * 5000).name
    assert time.process_time() - start < 0.1
    assert len(name) <= agents.MAX_NAME_LENGTH and name.isprintable()
