"""Irie, Glynn and Aktekin: the simulation of section 6.1, with its Tables 1 and 2."""

import numpy as np

from benchmarks.scores import table, timed
from flowgauge.arrays import Floats
from flowgauge.models import BDFM, DLM, SAPGSS, Model, fit
from flowgauge.models.scoring import Scorer
from flowgauge.offline import sapgss_mcmc

SERIES = 20
MODELS = {
    "sa-PGSS": (SAPGSS(particles=5000), (9.4, 13.1, 11.6, 335.6, -421.0)),
    "PGSS-random": (BDFM("learned", grid=tuple(np.arange(1, 100) / 100)), (9.7, 13.7, 12.2, 381.9, -435.6)),
    "PGSS-deterministic": (BDFM("deterministic"), (15.3, 24.4, 21.4, 1228.2, -690.4)),
    "DLM, 0.75": (DLM(discount=0.75), (11.3, 16.5, 14.9, 576.5, -439.0)),
    "DLM, 0.95": (DLM(discount=0.95), (19.1, 32.1, 27.5, 1919.1, -486.5)),
}
"""Each with the paper's MAPE, MAD, sMSD, MSE and log marginal likelihood. It prints MAD times 100."""

NOTES = """
The paper's figures are of one series, and ours are means of 20. With the last level of 110 that eq. 19 prints, the
models that adapt slowly do much worse than in the paper. With 140 all five come close, so the paper's table was
probably made with a smaller last break. Our DLM is scored on the integers, and the paper's by its density, which at
these counts makes no difference."""


def simulate(last: float) -> Floats:
    rates = [80] * 32 + [115, 150, 185] + [220] * 32 + [200, 180, 160] + [last] * 30
    return np.random.default_rng(0).poisson(rates, (SERIES, 100)).T.astype(float)


def _scores(model: Model, counts: Floats) -> list[float]:
    found, scorer = fit(model, counts), Scorer(SERIES, skip=1)
    scorer.add(
        np.arange(SERIES), counts, found.forecast.mean[:-1], found.forecast.median[:-1], found.log_prob, found.pit
    )
    scores = scorer.scores()
    return [scores.mape, scores.mad, scores.smsd, scores.mse, scores.log_likelihood / SERIES]


def main() -> None:
    for last in 110, 140:
        rows = (
            [
                name,
                *(f"{ours:.1f} ({theirs})" for ours, theirs in zip(_scores(model, simulate(last)), paper, strict=True)),
            ]
            for name, (model, paper) in MODELS.items()
        )
        table(
            f"Table 2 with a last level of {last}: ours (the paper's)",
            ["Model", "MAPE", "MAD", "sMSD", "MSE", "log ML"],
            rows,
        )

    counts, model = simulate(110)[:, 0], MODELS["sa-PGSS"][0]
    sapgss_mcmc(model, counts, 1, 0)
    (filtered, online), (chain, offline) = timed(fit, model, counts), timed(sapgss_mcmc, model, counts, 5000, 500)
    last = [
        filtered.rate[-1, 0],
        filtered.extras["discount"][-1, 0],
        *(chain[k][:, -1].mean() for k in ("rate", "discount")),
    ]
    rows = [
        ["An update of 5,000 particles", f"{online / 100:.4f}", "0.264", f"{last[0]:.1f}", f"{last[1]:.2f}"],
        ["5,500 sweeps of MCMC", f"{offline:.1f}", "64.9", f"{last[2]:.1f}", f"{last[3]:.2f}"],
    ]
    table("Table 1, on other hardware", ["Method", "Seconds", "The paper's", "Last rate", "Last discount"], rows)
    print(NOTES)


if __name__ == "__main__":
    main()
