"""The installed package runs the main job away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.reference import line
from tests.support import ROOT, flows, write


def call(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_runs_the_main_job(tmp_path, route):
    if route == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (source,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, source)
    elsewhere = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in call(sys.executable, "-c", "import flowgauge; print(flowgauge.__file__)", **elsewhere)
    call(site / "bin" / "flowgauge", "run", write(tmp_path / "a.log", [line(0)]), "--out", "out", **elsewhere)
    assert flows(tmp_path / "out") == {(0, "(outside)", "/"): 1}
