"""Each receiver's body, as it arrives on loopback. The services' own URLs are only ever parsed."""

import json
import time

import pytest

from flowgauge import __version__
from flowgauge.errors import InputError
from flowgauge.io.webhook.alerts import Alert
from flowgauge.io.webhook.endpoint import Endpoint
from flowgauge.io.webhook.formats import FORMATS, format_of
from flowgauge.times import parse_time
from tests.hooks import receiver, record

KEY = "0123456789abcdef" * 2
MARKUP = "/<!channel> @everyone <at>all</at> [x](https://x.example) ``` **b** {{{DATE(2026-01-01T00:00:00Z)}}\n# h"


@pytest.fixture(autouse=True)
def routing_key(monkeypatch):
    monkeypatch.setenv("FLOWGAUGE_PAGERDUTY_KEY", f"{KEY}\n")


def posted(form, row, source="site", suffix=""):
    with receiver(seen=(seen := [])) as (url, _):
        assert Endpoint.of(url + suffix, form).post(Alert.of_incident(source, row)) is None
    return seen[0]


@pytest.mark.parametrize(
    ("url", "form"),
    [
        ("https://hooks.slack.com/services/T/B/x", "slack"),
        ("https://EVENTS.eu.pagerduty.com.:443/v2/enqueue", "pagerduty"),
        ("https://events.pagerduty.com/integration/x/enqueue", "json"),
        ("https://discord.com/api/webhooks/1/x?thread_id=2", "discord"),
        ("https://discordapp.com/api/v10/webhooks/1/x/slack", "discord"),
        ("https://acme.webhook.office.com/webhookb2/x", "teams"),
        ("https://prod-1.westus.logic.azure.com/workflows/x", "json"),
        ("https://hooks.slack.com.example.com/services/x", "json"),
        ("https://example.com/discord.com/api/webhooks/1/x", "json"),
        ("http://127.0.0.1:9093/api/v2/alerts", "json"),
    ],
)
def test_the_host_chooses_the_format_unless_one_is_named(url, form):
    assert format_of(url) == Endpoint.of(url).format == form
    assert Endpoint.of(url, "teams").format == "teams"


def test_the_default_body_is_the_released_one():
    times = {"window_start": "1970-01-01T00:01:00Z", "start": "1970-01-01T00:00:30Z"}
    request = posted(None, record("a"))
    flags = {"mrkdwn": False, "unfurl_links": False, "format_version": 1}
    assert request.body == {"text": "Surge: Traffic is up", "incident": record("a") | times} | flags
    assert request.headers["User-Agent"] == f"flowgauge/{__version__}"
    assert posted("slack", record("a")).body == request.body | {"parse": "none"}


@pytest.mark.parametrize("form", ["json", "slack"])
def test_a_section_cannot_mention_a_channel(form):
    body = posted(form, record("a", summary="Traffic into /<!channel>&<https://x|y> is up")).body
    assert body["text"] == "Surge: Traffic into /&lt;!channel&gt;&amp;&lt;https://x|y&gt; is up"


def test_a_key_belongs_to_one_record_of_one_source():
    posts = [("site", record("a")), ("site", record("a", "resolved")), ("site", record("b")), ("shop", record("a"))]
    found = [{posted(form, row, source).headers["Idempotency-Key"] for form in FORMATS} for source, row in posts]
    assert [len(each) for each in found] == [1] * 4 and len(set.union(*found)) == 4


def test_pagerduty_triggers_and_resolves_under_one_dedup_key():
    trigger = posted("pagerduty", record("a", summary="\u00e9" * 2000, kind="drop")).body
    assert (trigger["routing_key"], trigger["event_action"]) == (KEY, "trigger")
    payload = trigger["payload"]
    assert (payload["source"], payload["severity"]) == ("site", "critical")
    assert payload["summary"].startswith("Drop: \u00e9") and len(payload["summary"].encode()) <= 1024
    resolve = posted("pagerduty", record("a", "resolved", scope="site")).body
    assert resolve == {"routing_key": KEY, "event_action": "resolve", "dedup_key": trigger["dedup_key"]}
    assert posted("pagerduty", record("a"), "shop").body["dedup_key"] != trigger["dedup_key"]


def test_pagerduty_needs_a_key_which_is_never_shown(monkeypatch):
    assert repr(Endpoint.of("http://127.0.0.1/secret", "pagerduty")) == "Endpoint(format='pagerduty')"
    monkeypatch.delenv("FLOWGAUGE_PAGERDUTY_KEY")
    with pytest.raises(InputError, match="set FLOWGAUGE_PAGERDUTY_KEY"):
        Endpoint.of("http://127.0.0.1/secret", "pagerduty")


@pytest.mark.parametrize("start", [30, 2**32], ids=["old log", "log from the future"])
def test_alertmanager_keeps_its_labels_when_the_scope_widens(start):
    (firing,) = posted("alertmanager", record("a", start=start)).body
    wider = record("a", "resolved", scope="site", destination=None, start=start, end=start + 60)
    (resolved,) = posted("alertmanager", wider).body
    labels = {"alertname": "FlowgaugeSurge", "source": "site", "id": "a", "severity": "warning"}
    assert firing["labels"] == resolved["labels"] == labels
    assert parse_time(firing["startsAt"]) <= time.time() < parse_time(firing["endsAt"]) - 3600
    assert parse_time(resolved["startsAt"]) <= parse_time(resolved["endsAt"]) <= time.time()
    assert {type(value) for value in firing["annotations"].values()} == {str}


@pytest.mark.parametrize("form", ["pagerduty", "alertmanager"])
def test_a_pager_has_no_markup_to_pass_on(form):
    text = json.dumps(posted(form, record("a", summary=MARKUP, destination=MARKUP)).body)
    assert "everyone" in text
    assert [sign for sign in ("<", ">", "@", "[x]", "://", "`", "\\n") if sign in text] == []


def test_teams_gets_a_card_of_text_runs():
    body = posted("teams", record("a", summary=MARKUP)).body
    (attachment,) = body["attachments"]
    assert (body["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    card = attachment["content"]
    (block,) = card["body"]
    assert (card["type"], block["type"], "msteams" in card) == ("AdaptiveCard", "RichTextBlock", False)
    assert {run["type"] for run in block["inlines"]} == {"TextRun"}
    text = "".join(run["text"] for run in block["inlines"])
    assert text == "Surge: " + MARKUP.replace("{{{", "{ { {").replace("\n", " ")
    assert len(json.dumps(posted("teams", record("a", summary="\U0001f600" * 30_000)).body)) < 28_000


@pytest.mark.parametrize("summary", [MARKUP, "`\U0001f600" * 3000], ids=["markup", "long"])
def test_discord_gets_one_code_span_and_no_mentions(summary):
    request = posted("discord", record("a", summary=summary), suffix="/slack?thread_id=7")
    title, text, rest = request.body["content"].split("`")
    assert (title, rest, "\n" in text) == ("**Surge:** ", "", False) and len(text) > 50
    assert len(request.body["content"].encode("utf-16-le")) <= 2 * 2000
    assert request.body["allowed_mentions"] == {"parse": []}
    assert request.path == "/secret?thread_id=7&wait=true"
    assert request.headers["User-Agent"] == f"DiscordBot (flowgauge, {__version__})"
