"""Samplers that see a whole series at once. They smooth, and they are the references for the filters.

Each takes a model for its settings and seed, and returns arrays by name, whose first axis is the draw.
"""

from flowgauge.offline.gravity import gravity_mcmc
from flowgauge.offline.mpsb import mpsb_gibbs
from flowgauge.offline.particle_mcmc import pmmh
from flowgauge.offline.sapgss import sapgss_mcmc
from flowgauge.offline.warpdlm import ExactWarpDLM, warpdlm_gibbs

__all__ = ["ExactWarpDLM", "gravity_mcmc", "mpsb_gibbs", "pmmh", "sapgss_mcmc", "warpdlm_gibbs"]
