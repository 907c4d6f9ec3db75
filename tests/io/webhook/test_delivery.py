import threading
import time

import pytest

from flowgauge.errors import InputError
from flowgauge.io.webhook import delivery, endpoint
from flowgauge.io.webhook.alerts import Alert
from flowgauge.io.webhook.delivery import Delivery
from flowgauge.io.webhook.endpoint import Endpoint, check_url
from infra.network import free_port
from tests.hooks import keys, receiver, record
from tests.support import wait_for


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(delivery, "BACKOFFS", (0.01,))


def alerts(names):
    return [Alert.of_incident("site", record(name)) for name in names]


def ids(bodies):
    return "".join(body["incident"]["id"] for body in bodies)


def deliver(url, names, patience=10):
    """The warnings, and the ids of what is left."""
    warnings = []
    queue = Delivery(Endpoint.of(url), warnings.append)
    queue.send(alerts(names))
    queue.close(patience)
    return warnings, "".join(alert.id for alert in queue.pending)


def test_failures_are_retried_in_order_under_one_key():
    with receiver(500, 429, 200, 503, seen=(seen := [])) as (url, bodies):
        assert deliver(url, "ab") == ([], "")
    assert [(body["incident"]["id"], body["incident"]["start"]) for body in bodies] == [
        (name, "1970-01-01T00:00:30Z") for name in "ab"
    ]
    first, second = dict.fromkeys(keys(seen))
    assert keys(seen) == [first] * 3 + [second] * 2


@pytest.mark.parametrize("status", [302, 401, 403, 404, 410, 500])
def test_a_wrong_url_or_a_long_outage_loses_nothing_and_is_reported_once_without_the_url(status):
    with receiver(*[status] * 15, seen=(seen := [])) as (url, bodies):
        warnings, left = deliver(url, "ab")
    remedy = ", so check its URL" * (status < 500)
    assert warnings == [f"alerts are waiting for the webhook, and will be retried: it answered {status}{remedy}"]
    assert (ids(bodies), left, {request.path for request in seen}) == ("ab", "", {"/secret"})


def test_the_pauses_grow(monkeypatch):
    monkeypatch.setattr(delivery, "BACKOFFS", (0.05, 0.3))
    times = []
    with receiver(answer=lambda _: times.append(time.monotonic()) or (503 if len(times) < 4 else 200)) as (url, bodies):
        queue = Delivery(Endpoint.of(url), print)
        queue.send(alerts("a"))
        wait_for(lambda: bodies, seconds=20)
        queue.close()
    assert times[1] - times[0] >= 0.05 and times[2] - times[1] >= 0.3 and times[3] - times[2] >= 0.3


@pytest.mark.parametrize(("header", "least"), [("0.4", 0.4), ("nan", 0), ("soon", 0)])
def test_retry_after_is_obeyed(header, least):
    began = time.monotonic()
    with receiver(429, retry_after=header) as (url, _):
        assert deliver(url, "a") == ([], "")
    assert time.monotonic() - began >= least


def test_a_refused_alert_blocks_nothing_and_is_dropped_once_another_is_accepted():
    with receiver(400, seen=(seen := [])) as (url, bodies):
        warnings, left = deliver(url, "ab")
    assert (ids(bodies), left, len(seen)) == ("b", "", 2)
    assert warnings == [
        "the webhook refused incident a (open): it answered 400; check --webhook-format and any key",
        "incident a (open) was dropped, since the webhook refused it and accepts others",
    ]


def test_a_receiver_that_refuses_everything_loses_nothing():
    with receiver(answer=lambda _: 400, seen=(seen := [])) as (url, _):
        assert deliver(url, "abc")[1] == "abc"
    assert len(seen) == 3


def test_a_receiver_that_is_down_keeps_its_alerts():
    warnings, left = deliver(f"http://127.0.0.1:{free_port()}/secret", "ab", patience=1)
    assert left == "ab" and warnings[0].endswith("it cannot be reached (Connection refused)")


def test_a_receiver_that_hangs_holds_nothing_up(monkeypatch):
    monkeypatch.setattr(endpoint, "TIMEOUT", 0.3)
    with receiver(gate=(gate := threading.Event())) as (url, bodies):
        queue = Delivery(Endpoint.of(url), print)
        queue.send(alerts("abc"))
        queue.close(0.1)
        assert (bodies, queue.pending, queue.trouble) == ([], alerts("abc"), "it has not answered")
        gate.set()


def test_closing_waits_for_a_slow_answer_and_goes_on_after_it():
    with receiver(answer=lambda _: time.sleep(0.6) or 200, seen=(seen := [])) as (url, _):
        assert deliver(url, "ab", patience=0.3) == ([], "")
    assert len(seen) == 2


def test_a_full_outbox_drops_the_oldest_and_says_so(monkeypatch):
    monkeypatch.setattr(delivery, "MAX_PENDING", 3)
    with receiver() as (url, bodies):
        (warning,), _ = deliver(url, "abcde")
    assert ids(bodies) == "cde"
    assert "full at 3 alerts, so the oldest 2 were dropped, up to incident b (open)" in warning


def test_alertmanager_hears_of_an_alert_until_it_resolves(monkeypatch):
    monkeypatch.setattr(delivery, "REPEAT_SECONDS", 0.05)
    with receiver(seen=(seen := [])) as (url, bodies):
        queue = Delivery(Endpoint.of(url, "alertmanager"), print)
        queue.send(alerts("a"), firing=alerts("a"))
        wait_for(lambda: len(bodies) > 3, seconds=20)
        queue.send([Alert.of_incident("site", record("a", "resolved"))])
        queue.flush(10)
        time.sleep(0.2)
        queue.close()
    assert [alert["annotations"]["status"] for (alert,) in bodies] == ["open"] * (len(bodies) - 1) + ["resolved"]
    assert len(set(keys(seen))) == len(seen)


@pytest.mark.parametrize("url", ["", "secret", "file:///secret", "https://", "http://a:secret/", "http://a/secret b"])
def test_an_unusable_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError) as refusal:
        check_url(url)
    assert "secret" not in str(refusal.value)
