"""`--tables`."""

import pytest
from playwright.sync_api import expect

from flowgauge import progress
from flowgauge.cli import main
from flowgauge.io.results.counts import read_counts
from flowgauge.io.results.reader import FolderResults
from tests.brokers import identity
from tests.browser import trace, visiting
from tests.hooks import receiver
from tests.server import ask, get, serving
from tests.site import FEW, LINES
from tests.support import closed, read, refusal, run, summary, write

pytestmark = pytest.mark.slow


def folders(out):
    return sorted(path.name for path in out.iterdir() if path.is_dir())


def test_only_the_chosen_are_computed_and_written_and_alerts_still_go_out(tmp_path, log, narrow, capsys):
    out, tasks = tmp_path / "out", set()
    run(write(tmp_path / "a.log", LINES[:500]), "--out", out)
    with receiver() as (url, bodies), progress.listening(lambda task, _: tasks.add(task.split()[0])):
        run(log, "--out", out, "--overwrite", FEW, "--tables=flows", "--webhook", url)
    assert folders(out) == ["flows"] and read(out, "flows").equals(read(narrow, "flows"))
    assert len(bodies) == len(read(narrow, "incidents")) > 0
    assert "Looking" in tasks and "Forecasting" not in tasks
    assert f"{out}: flows (Parquet)" in capsys.readouterr().out
    for command in "compare", "smooth":
        assert main([command, str(out)]) == 2
        assert "written without forecasts" in capsys.readouterr().err


def test_a_state_goes_on_learning_for_a_later_run_that_wants_a_table_again(tmp_path, narrow):
    out, ends = tmp_path / "out", []
    job = ["--out", out, "--state", tmp_path / "state", "--sections", ",".join(summary(narrow)["sections"])]
    for lines, flags in (5000, []), (10_000, ["--tables=incidents"]), (15_000, []), (20_000, []):
        run(write(tmp_path / "a.log", LINES[:lines]), *job, *flags)
        ends.append(closed(out))
    for name in "flows", "forecasts", "effects":
        rows = [(row["window_start"].timestamp(), row) for row in read(narrow, name).to_pylist()]
        assert read(out, name).to_pylist() == [row for at, row in rows if at < ends[0] or ends[1] <= at < ends[3]]
    assert read_counts(FolderResults.open(out)).starts[0] == ends[1]


@pytest.mark.parametrize("tables", ["flows,incidents", "incidents", "forecasts", "flows,forecasts"])
def test_the_page_and_the_server_say_what_is_left_out(browser, tmp_path, log, narrow, tables):
    run(log, "--out", tmp_path, FEW, "--tables", tables)
    with serving(tmp_path) as url, visiting(browser, url) as page:
        expect(page.locator("#sentences")).to_contain_text("--tables leaves out")
        if "incidents" in tables:
            expect(page.locator("#told")).to_contain_text(read(narrow, "incidents")["summary"][-1].as_py())
            page.locator("#told .card").first.click()
        else:
            expect(page.locator("#headline")).to_have_text("Incidents are not written")
        if "flows" in tables:
            assert len(trace(page, "timeline", "Count")["y"]) == 120
        assert ask(f"{url}healthz")[0] == 200
        assert ("flowgauge_open_incidents{" in ask(f"{url}metrics")[1]) == ("incidents" in tables)
        for name in "incidents", "forecasts", "effects":
            assert get(f"{url}api/{name}").get("rows") if name in tables else "--tables" in ask(f"{url}api/{name}")[1]


@pytest.mark.parametrize("resumable", [False, True])
def test_only_the_chosen_topics_are_made(tmp_path, log, narrow, topic, resumable):
    job = ["--sections", ",".join(summary(narrow)["sections"]), *["--state", tmp_path] * resumable]
    run(log, "--out", topic.out, "--tables=flows,incidents", *job)
    made = [name.rpartition(".")[2] for name in topic.admin.list_topics() if name.startswith(f"{topic.name}-out")]
    assert sorted(made) == ["flows", "incidents"]
    assert topic.results("incidents") == {identity(row): row for row in read(narrow, "incidents").to_pylist()}
    with serving(topic.out) as url:
        assert get(f"{url}api/incidents")["rows"] and ask(f"{url}healthz")[0] == 200
        assert "--tables" in get(f"{url}api/forecasts")["error"]


@pytest.mark.parametrize("tables", ["flow", ","])
def test_an_unknown_table_is_refused(capsys, tables):
    assert "choose from flows, forecasts" in refusal(capsys, "a.log", "--out=out", "--tables", tables)
