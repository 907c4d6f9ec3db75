"""Server processes that log to a file and never outlive their parent."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from infra.errors import InfraError

_TAIL_LINES = 30


class Process:
    """Starts `command` in a process group of its own, so that its children can be ended with it.

    The group's leader is a shell that waits on a pipe from this process and then kills the group. The pipe
    closes however this process ends, SIGKILL included.
    """

    def __init__(self, name: str, command: Sequence[str], log: Path, env: Mapping[str, str] = {}) -> None:
        self._name, self._log = name, log
        self._leader = subprocess.Popen(
            ["sh", "-c", "read _; kill -s KILL 0"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            with log.open("ab") as sink:
                self._log_start = sink.tell()
                self._server = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=sink,
                    stderr=sink,
                    env={**os.environ, **env},
                    process_group=self._leader.pid,
                )
        except BaseException:
            self._leader.communicate()
            raise

    @property
    def running(self) -> bool:
        return self._server.poll() is None

    def output(self) -> str:
        """What this process has logged, without what earlier ones left in the file."""
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def _failure(self, what: str) -> InfraError:
        tail = "\n".join(line[:400] for line in self.output().splitlines()[-_TAIL_LINES:])
        return InfraError(f"{self._name} {what}; {self._log} ends with:\n{tail}")

    def check(self) -> None:
        """Raise if the process has ended."""
        if not self.running:
            raise self._failure(f"ended with status {self._server.returncode}")

    def wait_until(self, ready: Callable[[], bool], seconds: float = 180) -> None:
        deadline = time.monotonic() + seconds
        while not ready():
            self.check()
            if time.monotonic() > deadline:
                raise self._failure(f"was not ready after {seconds:g} s")
            time.sleep(0.1)

    def stop(self, seconds: float = 30) -> None:
        """Ask the process to end, and kill whatever is left of its group after that."""
        try:
            self._server.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._server.wait(seconds)
        finally:
            self.kill()

    def kill(self) -> None:
        # Until the leader is reaped, its id cannot pass to another process.
        if self._leader.returncode is None:
            os.killpg(self._leader.pid, signal.SIGKILL)
            self._leader.communicate()
        self._server.wait()
