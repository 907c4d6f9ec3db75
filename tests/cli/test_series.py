"""`series` on calendar months, through every command that reads its results; and its flags for exports."""

import json
from datetime import UTC, date, datetime

import numpy as np
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect

from flowgauge.cli import main
from tests.browser import trace, visiting
from tests.io.tables.series.exports import ROWS, workbook
from tests.support import summary, write

pytestmark = pytest.mark.slow

MONTHS = [datetime(2015 + month // 12, month % 12 + 1, 1, tzinfo=UTC) for month in range(110)]
SURGE = slice(86, 88)  # March and April 2022.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, counts = tmp_path_factory.mktemp("months"), np.random.default_rng(1).poisson(1000, len(MONTHS))
    counts[SURGE] *= 5
    table = write(folder / "a.csv", ["Month,web", *(f"{m:%b %Y},{n}" for m, n in zip(MONTHS, counts, strict=True))])
    assert main(["series", str(table), "--out", str(folder / "out")]) == 0
    return folder / "out"


def window_starts(path):
    return sorted(pq.read_table(path)["window_start"].to_pylist())


def test_months_start_on_their_first_day(folder):
    assert window_starts(folder / "flows") == window_starts(folder / "forecasts") == MONTHS
    found = summary(folder)
    assert (found["windows"]["start"], found["windows"]["end"]) == ("2015-01-01T00:00:00Z", "2024-03-01T00:00:00Z")
    assert found["table"]["window_months"] == 1
    (incident,) = (row for row in pq.read_table(folder / "incidents").to_pylist() if row["status"] == "resolved")
    assert (incident["start"], incident["end"]) == (MONTHS[SURGE.start], MONTHS[SURGE.stop])
    assert incident["summary"].endswith("for 2mo from 2022-03-01")


def test_compare_scores_a_table_and_its_results_alike(folder, capsys):
    scores = []
    for source in folder, folder.with_name("a.csv"):
        capsys.readouterr()
        assert main(["compare", str(source), "--models", "bdfm", "--json"]) == 0
        scores.append(json.loads(capsys.readouterr().out)["models"][0]["log_score"])
    assert scores[0] == scores[1]


def test_smooth_takes_the_months_that_start_in_its_range(folder):
    assert main(["smooth", str(folder), "--from", "2020-02-01", "--to", "2020-06-15"]) == 0
    assert window_starts(folder / "smoothed" / "rates") == MONTHS[61:66]


def test_the_report_draws_months(browser, folder):
    with visiting(browser, (folder / "report.html").as_uri()) as page:
        expect(page.locator("#traffic-hint")).to_contain_text("per month")
        expect(page.locator("#span")).to_have_text("2015-01-01 to 2024-03-01 UTC")
        assert trace(page, "timeline", "Count")["x"] == [f"{month:%F %T}" for month in MONTHS]


def test_the_flags_for_exports(tmp_path, capsys):
    running = np.cumsum([a + 0.25 for _, a, _ in ROWS]).tolist()
    sheets = {
        "Days": [["Day", "a", "b"], *ROWS],
        "Counter": [["Day", "n"], *([r[0], n] for r, n in zip(ROWS, running, strict=True))],
    }
    (tmp_path / "a.xlsx").write_bytes(workbook(sheets))
    command = ["series", str(tmp_path / "a.xlsx"), "--out", str(tmp_path / "out")]
    for flag in ["--sheet", "Counter"], ["--round"]:
        assert main(command) == 2
        assert flag[0] in (message := capsys.readouterr().err) and message.count("\n") == 1
        command += flag
    assert main([*command, "--cumulative"]) == 0
    assert sum(pq.read_table(tmp_path / "out" / "flows")["count"].drop_null().to_pylist()) == round(
        running[-1]
    ) - round(running[0])


def test_days_summed_into_months_with_a_monthly_covariate(tmp_path):
    days = np.arange(date(2015, 1, 1), date(2017, 1, 1), dtype="M8[D]")
    table = write(tmp_path / "a.csv", ["day,n", *(f"{day},10" for day in days)])
    prices = write(tmp_path / "p.csv", ["month,price", *(f"{m:%Y-%m},{m.month}" for m in MONTHS[:25])])
    model = f"dglm(covariates={prices}, season=12)"
    assert main(["series", str(table), "--window", "1mo", "--model", model, "--out", str(tmp_path / "out")]) == 0
    flows = pq.read_table(tmp_path / "out" / "flows").sort_by("window_start")
    assert flows["window_start"].to_pylist() == MONTHS[:24] and flows["count"].to_pylist()[:3] == [310, 280, 310]
