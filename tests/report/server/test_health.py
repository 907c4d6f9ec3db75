"""The pipeline's own health and metrics, from `serve` and from `run --metrics-port`."""

import argparse
import json
import re
import shutil
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from flowgauge.cli.output.log import configure
from flowgauge.cli.output.monitoring import monitored
from flowgauge.errors import InputError
from flowgauge.io.results.sources import FolderSource
from flowgauge.io.results.summary import write_summary
from flowgauge.io.sources.protocol import ReadOptions
from flowgauge.pipelines.runner import Runner
from flowgauge.pipelines.spec import RunSpec
from flowgauge.report.server import health
from flowgauge.report.server.routes import answer
from flowgauge.report.server.snapshots import SnapshotCache
from flowgauge.times import format_time
from tests.server import ask
from tests.support import refusal, summary

ODD = 'a"b\\\n/1'


def pipeline(age=5, ahead=-60, state="idle", **changes):
    now = int(time.time())
    return {
        "committed_at": format_time(now - age),
        "watermark": format_time(now + ahead),
        "lag_messages": 7,
        "trouble": None,
        "partitions": {
            "a/0": {"watermark": format_time(1000), "idle_seconds": 0.0, "state": "active"},
            ODD: {"watermark": None, "idle_seconds": 40.0, "state": state},
        },
        "late_share": 0.01,
        "malformed_share": 0.02,
        "future_share": 0.03,
        "undelivered_alerts": 2,
        "warnings": ["one"],
    } | changes


def samples(text):
    found = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {(sample.name.removeprefix("flowgauge_"), *sample.labels.values()): sample.value for sample in found}


@pytest.fixture
def served(tmp_path, narrow):
    """Gives what a folder's server answers at /healthz and /metrics, after these changes to its summary."""
    folder = shutil.copytree(narrow, tmp_path / "out")

    def ask_both(**changes):
        write_summary(folder, summary(narrow) | changes)
        cache = SnapshotCache(FolderSource(folder, 10))
        cache.refresh()
        status, _, body = answer("/healthz", cache.now)
        return status, json.loads(body), samples(answer("/metrics", cache.now)[2].decode())

    return ask_both


def test_a_healthy_run(served):
    status, body, values = served(status="running", pipeline=pipeline())
    assert (status, body["ok"], body["reasons"], body["pipeline"]["lag_messages"]) == (200, True, [], 7)
    names = "healthy lag_messages late_ratio malformed_ratio future_ratio undelivered_alerts warnings"
    assert [values[name,] for name in names.split()] == [1, 7, 0.01, 0.02, 0.03, 2, 1]
    assert 5 <= values["last_commit_age_seconds",] < 100
    assert values["last_commit_timestamp_seconds",] - values["watermark_timestamp_seconds",] == 55
    assert (values["partition_watermark_timestamp_seconds", "a/0"], values["partition_idle_seconds", ODD]) == (1000, 40)
    assert [values["partition_state", ODD, state] for state in ("active", "idle", "stalled")] == [0, 1, 0]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"age": 300}, "the last commit was 5m"),
        ({"ahead": 23 * 3600}, "--rewind"),
        ({"state": "stalled"}, ODD),
        ({"late_share": 0.76}, "76% of recent lines are late"),
        ({"trouble": "The broker is unreachable"}, "unreachable"),
    ],
)
def test_each_fault_is_unhealthy_only_while_the_run_goes_on(served, fault, cause):
    status, body, values = served(status="running", pipeline=pipeline(**fault))
    (reason,) = body["reasons"]
    assert (status, body["ok"], cause in reason, values["healthy",], values["up",]) == (503, False, True, 0, 1)
    assert [served(status=ended, pipeline=pipeline(**fault))[0] for ended in ("paused", "complete")] == [200, 200]


def test_windows_ahead_of_the_present_are_unhealthy_with_no_word_from_the_run(served, narrow):
    windows = summary(narrow)["windows"] | {"end": format_time(int(time.time()) + 3600)}
    assert [served(status=status, windows=windows)[0] for status in ("running", "paused")] == [503, 200]


def test_a_run_serves_its_own(capsys, monkeypatch):
    configure(as_json=False)
    spec = RunSpec(inputs=["a.log"], outs=["out"], job=None, runner=Runner(), read_options=ReadOptions(endless=True))
    with monitored(spec, argparse.Namespace(metrics_port=0)) as watched:
        url, port = re.search(r"(http://127\.0\.0\.1:(\d+)/)", capsys.readouterr().err).groups()
        assert [ask(url + path)[0] for path in ("healthz", "metrics", "api/status")] == [200, 200, 404]
        with monkeypatch.context() as patch:
            patch.setattr(health, "STALE_SECONDS", 0)
            assert "nothing was committed" in ask(f"{url}healthz")[1]
        for state, status in ("stalled", 503), ("active", 200):
            watched.on_health(pipeline(state=state))
            values = samples(ask(f"{url}metrics")[1])
            assert (ask(f"{url}healthz")[0], values["healthy",], values["lag_messages",]) == (status, status == 200, 7)
        taken = argparse.Namespace(metrics_port=int(port))
        with pytest.raises(InputError, match="--metrics-port"), monitored(spec, taken):
            pass


@pytest.mark.parametrize(("flag", "cause"), [("--metrics-port=0", "endless"), ("--metrics-host=::1", "needs a port")])
def test_metrics_flags_that_could_do_nothing_are_refused(tmp_path, log, capsys, flag, cause):
    assert cause in refusal(capsys, log, "--out", tmp_path, flag)
