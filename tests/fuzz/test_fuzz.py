"""The bounds-checked build, and a short run of every fuzzer in it. Each build needs a process of its own."""

import json
import os
import re
import subprocess
import sys

import pytest

from tests.fuzz.__main__ import FUZZERS
from tests.fuzz.mutation import check_each
from tests.fuzz.overruns import ACCESSES, OFFSETS, SIZE
from tests.support import ROOT


def python(*arguments, **environment):
    command = [sys.executable, "-m", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_only_the_checked_build_catches_overruns_and_each_build_keeps_its_cache(tmp_path):
    def allowed(checked):
        return json.loads(python("tests.fuzz.overruns", FLOWGAUGE_BOUNDS_CHECK=checked, NUMBA_CACHE_DIR=str(tmp_path)))

    inside = dict.fromkeys(ACCESSES, range(SIZE))
    inside |= {name: range(-SIZE, SIZE) for name in ACCESSES if name.startswith("array")}  # These count from the end.
    inside |= {name: range(SIZE - 7) for name in ACCESSES if name.startswith("word")}
    inside |= {"find from": range(SIZE + 1), "find to": range(4, SIZE + 1)}
    assert allowed("") == {name: list(OFFSETS) for name in ACCESSES}
    for _ in "compiled", "from the cache":
        assert allowed("1") == {name: list(offsets) for name, offsets in inside.items()}
    assert sorted(".checked-" in path.name for path in tmp_path.rglob("*.nbc")) == [False, True]


@pytest.mark.slow
def test_a_short_run_finds_no_fault():
    printed = python("tests.fuzz", "--seed=0", "--rounds=15", FLOWGAUGE_BOUNDS_CHECK="1")
    assert "bounds checks on" in printed
    assert re.findall(r"(\S+): [1-9]\d+ inputs, 0 failed", printed) == list(FUZZERS)


def test_a_failure_names_its_minimised_input():
    def check(text):
        if b"{" in text and b"}" in text:
            raise IndexError

    with pytest.raises(IndexError) as caught:
        check_each(check, [b"fine", b"some {text in} braces"])
    assert caught.value.__notes__ == ["minimised input: b'{}'"]
