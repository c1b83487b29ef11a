"""Coverage of a prevalence curve by age, from 400 random pools of 5 with retests.

Run as ``python -m benchmarks.screening.ages``.
"""

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.screening.seasons import passes

GRID = np.linspace(0.05, 0.95, 19)
ACCURACY = {"sensitivity": 0.95, "specificity": 0.99}
PREVALENCES = {
    "rising": lambda x: 0.02 + 0.13 * x**2,
    "hump": lambda x: 0.02 + 0.13 * np.exp(-0.5 * ((x - 0.4) / 0.15) ** 2),
}


def study(curve, seed):
    """One row a person."""
    rng = np.random.default_rng([7, seed])
    x, pool = rng.random(2000).round(2), np.arange(2000) // 5

    def tested(infected):
        chance = np.where(infected, ACCURACY["sensitivity"], 1 - ACCURACY["specificity"])
        return rng.random(infected.size) < chance

    infected = rng.random(x.size) < curve(x)
    result = tested(np.bincount(pool, infected) > 0)[pool]
    own = np.where(result, tested(infected), np.nan)
    return pd.DataFrame({"x": x, "pool": pool, "result": result, "own": own})


def judge(curve, seed):
    options = {"pool": "pool", "retest": "own", "family": "binary", **ACCURACY}
    fit = pb.Model("result ~ s(x)", study(curve, seed), **options).fit(1, "laplace", progress=False)
    bands, truth = fit.predict(GRID), curve(GRID)
    inside = {
        kind: ((bands[f"{prefix}lower"] <= truth) & (truth <= bands[f"{prefix}upper"])).to_numpy()
        for kind, prefix in (("pointwise", ""), ("simultaneous", "simultaneous_"))
    }
    return {
        "pointwise": inside["pointwise"].mean(),
        "simultaneous": 1.0 * inside["simultaneous"].all(),
        "error": float(np.sqrt(np.mean((bands["estimate"] - truth) ** 2))),
        "left to NUTS": 1.0 * (not passes(fit)),
    }


def coverage(seeds=range(1000, 1060)):
    """The priors were chosen on seeds below 1,000."""
    for name, curve in PREVALENCES.items():
        rows = pd.DataFrame([judge(curve, seed) for seed in seeds])
        print(name, rows.agg(["mean", "sem"]).round(3), sep="\n", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, coverage=coverage)
