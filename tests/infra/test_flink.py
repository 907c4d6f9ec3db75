import os
import subprocess
import sys
import time

import pytest

from infra import jars
from infra.flink import Flink
from infra.network import is_isolated

REASON = jars.missing("flink") or ("" if is_isolated() else "Flink opens ports; run the tests under infra/isolated")
pytestmark = pytest.mark.skipif(bool(REASON) and not os.environ.get("CI"), reason=REASON)

JOB = """
import os
import sys

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.periodicsequence import PeriodicImpulse


def measure(_):
    Metrics.counter("flowgauge", "ticks_seen").inc()
    Metrics.gauge("flowgauge", "level").set(7)
    Metrics.distribution("flowgauge", "sizes").update(3)


pipeline = beam.Pipeline(argv=sys.argv[1:])
pipeline | PeriodicImpulse(fire_interval=0.2) | beam.Map(measure)
pipeline.run()
os._exit(0)
"""
FLAGS = "--streaming --checkpointing_interval=500 --finish_bundle_before_checkpointing --max_bundle_time_mills=200"


def until(condition):
    deadline = time.monotonic() + 180
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return result


def test_a_job_reports_metrics_and_survives_its_task_manager(tmp_path):
    assert is_isolated()
    with Flink(tmp_path) as flink:
        subprocess.run([sys.executable, "-c", JOB, *flink.beam_flags, *FLAGS.split()], check=True, timeout=180)
        [(job, _)] = until(flink.jobs)
        until(lambda: flink.completed_checkpoints(job))
        until(lambda: flink.metrics(job).get("ticks_seen"))
        until(lambda: flink.metrics(job).get("level") == 7)
        assert flink.restores(job) == 0

        flink.kill_task_manager()
        until(lambda: flink.restores(job))
        before = flink.completed_checkpoints(job)
        flink.start_task_manager()
        until(lambda: flink.completed_checkpoints(job) > before)

        flink.cancel_all()
        assert flink.jobs() == [(job, "CANCELED")]
