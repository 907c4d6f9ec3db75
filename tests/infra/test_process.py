import subprocess
import sys

import pytest

from infra.errors import InfraError
from infra.network import HOST, free_port, is_listening
from infra.process import Process
from tests.support import ROOT, wait_for

OWNER = """
import pathlib, sys, time
from infra.process import Process
process = Process("server", sys.argv[2:], pathlib.Path(sys.argv[1]))
time.sleep(60)
"""


def listening_grandchild(port):
    listen = f"import socket, time; server = socket.create_server(('{HOST}', {port})); time.sleep(60)"
    return ["sh", "-c", '"$@" & wait', "sh", sys.executable, "-c", listen]


@pytest.mark.parametrize("end", [Process.stop, Process.kill])
def test_children_end_with_the_server(tmp_path, end):
    port = free_port()
    process = Process("server", listening_grandchild(port), tmp_path / "log")
    process.wait_until(lambda: is_listening(port))
    end(process)
    end(process)
    wait_for(lambda: not is_listening(port), seconds=20)


def test_nothing_outlives_a_killed_owner(tmp_path):
    port = free_port()
    command = [sys.executable, "-c", OWNER, tmp_path / "log", *listening_grandchild(port)]
    with subprocess.Popen(command, cwd=ROOT) as owner:
        wait_for(lambda: is_listening(port), seconds=20)
        owner.kill()
    wait_for(lambda: not is_listening(port), seconds=20)


def test_a_failed_start_shows_its_own_log(tmp_path):
    (tmp_path / "log").write_text("from an earlier start\n")
    process = Process("server", ["sh", "-c", "echo no room; exit 3"], tmp_path / "log")
    with pytest.raises(InfraError, match=r"status 3; .* ends with:\nno room$"):
        process.wait_until(lambda: False)
    process.kill()
