"""Shortens the first run after an install, by compiling the kernels on two cores.

Numba compiles one function at a time in a process. So another process compiles the incidents' kernels into
the cache, while this one compiles the model's.
"""

import subprocess
import sys

import numpy as np

from flowgauge import progress
from flowgauge.incidents import evidence
from flowgauge.incidents.watch import Baselines, Watch
from flowgauge.jit import awaits_compiling
from flowgauge.models import Model, fit
from flowgauge.schemas.batches import Windows, no_ints, node_names
from flowgauge.threads import CORES


def warm_up(model: Model) -> None:
    if CORES < 2 or not awaits_compiling(evidence.weigh):
        return
    progress.report("Compiling, which only the first run does")
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet):
        fit(model, [0])


if __name__ == "__main__":
    watch = Watch(Baselines(), Windows(node_names([]), 30, no_ints()), 1.0)
    watch.begin(0)
    watch.weigh(np.zeros(0))
