"""The `particles` package's bootstrap filter for a Poisson level. It runs in an environment of its own.

It reads a job as JSON, and prints the CPU seconds of the filter and its log likelihood.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=3.0)

    def PX(self, t, xp):
        return distributions.Normal(loc=xp, scale=self.step)

    def PY(self, t, xp, x):
        return distributions.Poisson(rate=np.exp(x))


def main() -> None:
    job = json.load(sys.stdin)
    for counts in job["counts"][:3], job["counts"]:  # The first run compiles its resampler.
        model = state_space_models.Bootstrap(ssm=Level(step=job["variance"] ** 0.5), data=counts)
        smc = particles.SMC(fk=model, N=job["particles"], resampling="systematic", ESSrmin=1.0, collect="off")
        began = time.process_time()
        smc.run()
    print(json.dumps([time.process_time() - began, smc.logLt]))


if __name__ == "__main__":
    main()
