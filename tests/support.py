"""Helpers for running the product and reading what it wrote."""

import json
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from flowgauge.cli import main

ROOT = Path(__file__).resolve().parents[1]
TABLES = ("flows", "forecasts", "effects")


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the real data in ../shared/data/{name}")
    return path


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def run(*arguments):
    assert main(["run", *map(str, arguments)]) == 0


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def in_order(table):
    keys = [name for name in ("window_start", "kind", "origin", "destination") if name in table.schema.names]
    return table.sort_by([(key, "ascending") for key in keys or ["position"]])


def read(folder, name):
    return in_order(pq.read_table(folder / name))


def as_flows(table):
    flows = {(int(r["window_start"].timestamp()), r["origin"], r["destination"]): r["count"] for r in table.to_pylist()}
    assert len(flows) == len(table)
    return flows


def flows(folder):
    return as_flows(read(folder, "flows"))


def assert_same_results(folder, expected):
    """Equal to the last bit."""
    for name in TABLES:
        ours, theirs = read(folder, name), read(expected, name)
        assert len(ours) == len(theirs) > 0, name
        assert [column for column in theirs.schema.names if not ours[column].equals(theirs[column])] == [], name
