"""The log on standard error."""

import json
import re
import sys
import time

import pytest

from flowgauge import progress
from flowgauge.cli import main
from flowgauge.cli.output import progress_line
from flowgauge.cli.output.log import configure
from flowgauge.times import parse_time
from tests.site import FEW
from tests.support import read, run, write

TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z"


@pytest.mark.parametrize(
    ("terminal", "endless", "start"), [(True, False, "flowgauge:"), (True, True, TIME), (False, False, TIME)]
)
def test_a_warning_is_one_inert_line(capsys, monkeypatch, terminal, endless, start):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    configure(as_json=False, endless=endless)
    progress.warn("100%s /a\n\x1b[2J")
    assert re.fullmatch(start + re.escape(" warning: 100%s /a\\n\\x1b[2J\n"), capsys.readouterr().err)


@pytest.mark.slow
def test_status_and_incidents_as_json(tmp_path, log, capsys, monkeypatch):
    monkeypatch.setattr(progress_line, "_MAX_INTERVAL", 0)
    run(log, "--out", tmp_path, FEW, "--config", write(tmp_path / "a.toml", ["log_json = true"]))
    printed = capsys.readouterr()
    lines = [json.loads(line) for line in printed.err.splitlines()]
    assert all(abs(parse_time(line["time"]) - time.time()) < 600 for line in lines)
    assert any(line["level"] == "info" and line["message"].startswith("Forecasting") for line in lines)
    assert [(line["incident"]["id"], line["level"]) for line in lines if "incident" in line] == [
        (row["id"], "warning" if row["status"] == "open" else "info") for row in read(tmp_path, "incidents").to_pylist()
    ]
    assert printed.out.startswith("Read 20,000 lines")


@pytest.mark.parametrize("flag", ["--window=never", "--shards=1"])
def test_a_refusal_is_json_only_on_request(tmp_path, capsys, flag):
    command = ["run", str(tmp_path / "absent.log"), "--out", str(tmp_path / "out"), flag]
    assert [main([*command, "--log-json"]), main(command)] == [2, 2]
    first, second = capsys.readouterr().err.splitlines()
    assert (json.loads(first)["level"], second) == ("error", f"flowgauge: {json.loads(first)['message']}")


def test_an_unexpected_error_is_one_json_line(capsys, monkeypatch):
    monkeypatch.setattr("flowgauge.cli.load_command", lambda _: 1 / 0)
    assert main(["run", "a.log", "--out=out", "--log-json"]) == 1
    line = json.loads(capsys.readouterr().err)
    assert line["level"] == "critical" and line["exception"].startswith("Traceback")
