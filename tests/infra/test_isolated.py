import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ISOLATED = ROOT / "infra" / "isolated"
pytestmark = pytest.mark.skipif(
    subprocess.run([ISOLATED, "--check"], capture_output=True).returncode != 0,
    reason="network namespaces are not available",
)


def run(*command):
    return subprocess.run([ISOLATED, *command], cwd=ROOT, capture_output=True, text=True)


def test_there_is_only_loopback_and_it_works():
    script = """
import socket
from infra.network import HOST, is_isolated, is_listening
with socket.create_server((HOST, 0)) as server:
    print(is_isolated(), is_listening(server.getsockname()[1]))
"""
    assert run(sys.executable, "-c", script).stdout == "True True\n"


def test_arguments_and_the_exit_status_pass_through():
    done = run("sh", "-c", 'printf "%s|" "$@"; exit 7', "sh", "a b", "", "*")
    assert (done.returncode, done.stdout) == (7, "a b||*|")


def test_signals_reach_the_command():
    with subprocess.Popen([ISOLATED, "sh", "-c", "echo; exec sleep 30"], stdout=subprocess.PIPE) as command:
        command.stdout.readline()
        command.terminate()
    assert command.returncode == -signal.SIGTERM


def test_it_does_not_nest():
    show = "readlink /proc/self/ns/net"
    outer, inner = run("sh", "-c", f"{show}; infra/isolated {show}").stdout.split()
    assert outer == inner


def test_no_command_is_a_usage_error():
    done = run()
    assert (done.returncode, done.stderr[:6]) == (2, "usage:")
