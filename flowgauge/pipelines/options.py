"""Beam's options: checks the user's, and adds the ones that each runner needs."""

import argparse
import difflib
import logging
from collections.abc import Sequence
from typing import Any, NoReturn

import apache_beam as beam
import grpc
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineState, create_runner

from flowgauge.errors import InputError, ServiceError

# DirectRunner would first try to download Prism, so all these names mean the in-process runner.
_LOCAL = {"direct", "switchingdirect", "fnapi"}
_FLINK = {"flink", "portable"}

_FLINK_STREAMING = {
    "checkpointing_interval": "10000",
    # Without this, a job with checkpoints can run and emit nothing.
    "finish_bundle_before_checkpointing": "true",
    # The source resumes about once a bundle.
    "max_bundle_time_mills": "200",
    # Without this, a job with checkpoints outlives its sources.
    "shutdown_sources_after_idle_ms": "10000",
}
# The job server defines these, so Beam's Python parser does not know them.
_FLINK_ONLY = """
    allow_non_restored_state auto_watermark_interval checkpoint_timeout_millis checkpointing_mode
    execution_mode_for_batch execution_retry_delay externalized_checkpoints_enabled fail_on_checkpointing_errors
    faster_copy flink_conf_dir max_bundle_size min_pause_between_checkpoints num_concurrent_checkpoints
    number_of_execution_retries object_reuse operator_chaining retain_externalized_checkpoints_on_cancellation
    savepoint_path state_backend state_backend_storage_path
"""


class _Strict(argparse.ArgumentParser):
    def add_value_provider_argument(self, *names: str, **options: Any) -> None:
        self.add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see flowgauge run --help")


def _parse(flags: Sequence[str], own_flags: Sequence[str]) -> argparse.Namespace:
    """Beam passes over flags that it does not know, which would hide a typing mistake."""
    parser = _Strict(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for name in *_FLINK_STREAMING, *_FLINK_ONLY.split():
        parser.add_argument(f"--{name}", nargs="?", const="true")
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    known, unknown = parser.parse_known_args(flags)
    if unknown:
        flag = unknown[0].partition("=")[0]
        near = difflib.get_close_matches(flag, [*own_flags, *parser._option_string_actions], 1, 0.7)
        raise InputError(
            f"unknown option {flag}; " + (f"did you mean {near[0]}?" if near else "see flowgauge run --help")
        )
    return known


class Runner:
    """A Beam runner and its options, from command-line flags. `own_flags` are offered as corrections."""

    def __init__(self, flags: Sequence[str] = (), own_flags: Sequence[str] = ()) -> None:
        self._flags, self._given = list(flags), _parse(flags, own_flags) if flags else argparse.Namespace()
        self.name: str = getattr(self._given, "runner", None) or "DirectRunner"
        kind = self.name.rpartition(".")[2].lower().removesuffix("runner")
        self.local, self._flink = kind in _LOCAL, kind in _FLINK
        if not self.local:
            try:
                create_runner(self.name)
            except (ValueError, ImportError, AttributeError) as error:
                cause = "is not installed" if isinstance(error, ImportError) else "is not a Beam runner"
                remedy = "use DirectRunner, FlinkRunner, PortableRunner, or DataflowRunner with flowgauge[gcp]"
                raise InputError(f"{self.name} {cause}; {remedy}") from None
            # Beam warns of the job server's own options, and then passes them on.
            logging.getLogger("apache_beam.options.pipeline_options").setLevel(logging.ERROR)

    @property
    def shards(self) -> int:
        """A default: enough keys to keep every worker busy."""
        if self.local:
            return 1
        workers = max(int(getattr(self._given, name, None) or 0) for name in ("parallelism", "max_num_workers"))
        return max(2 * workers, 4)

    @property
    def resumes(self) -> bool:
        """Whether the job goes on from an earlier one's savepoint, or replaces it in place."""
        return any(getattr(self._given, name, None) for name in ("savepoint_path", "update"))

    def flags(self, streaming: bool) -> list[str]:
        needed = _FLINK_STREAMING if streaming and self._flink else {}
        added = [f"--{name}={value}" for name, value in needed.items() if getattr(self._given, name, None) is None]
        return [*self._flags, *added]

    def pipeline(self, streaming: bool) -> beam.Pipeline:
        options = PipelineOptions(self.flags(streaming), streaming=streaming)
        return beam.Pipeline("FnApiRunner" if self.local else self.name, options)

    def submit(self, pipeline: beam.Pipeline) -> Any:
        try:
            return pipeline.run()
        except (grpc.FutureTimeoutError, grpc.RpcError):
            raise InputError(f"{self.name} cannot reach its job server; check that it runs, and its address") from None

    def wait(self, result: Any) -> None:
        """Wait for a job, and cancel it if the wait is interrupted."""
        try:
            state = result.wait_until_finish()
        except KeyboardInterrupt:
            result.cancel()
            raise
        except RuntimeError as error:
            # The last line of a worker's traceback names the cause.
            lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith((" ", "\t"))]
            raise ServiceError(f"the job failed on {self.name}: {lines[-1] if lines else error!r}") from None
        if state != PipelineState.DONE:
            raise ServiceError(f"the job on {self.name} ended as {state}")
