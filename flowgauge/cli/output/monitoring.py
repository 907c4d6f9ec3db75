"""`run --metrics-port`: an endless run's own /metrics and /healthz."""

import argparse
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from flowgauge.errors import InputError
from flowgauge.pipelines.spec import RunSpec
from flowgauge.progress import LOG


@contextmanager
def monitored(spec: RunSpec, options: argparse.Namespace) -> Iterator[RunSpec]:
    """The run, with its health served meanwhile if the options ask for that."""
    if not hasattr(options, "metrics_port"):
        if hasattr(options, "metrics_host"):
            raise InputError("--metrics-host needs a port; add --metrics-port")
        yield spec
        return
    if not spec.read_options.endless or (spec.topic and not spec.runner.local):
        raise InputError("--metrics-port is for an endless run in this process; leave it out, and use flowgauge serve")
    from flowgauge.report.server.routes import Server
    from flowgauge.report.server.run_health import RunHealth

    health, host = RunHealth(), getattr(options, "metrics_host", "127.0.0.1")
    with Server(health.answer, host, options.metrics_port, flags="--metrics-") as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        LOG.info("Serving metrics at %smetrics", server.url)
        try:
            yield replace(spec, on_health=health.update)
        finally:
            server.shutdown()
