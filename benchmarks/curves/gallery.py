"""Coverage and error of the models in `models/`, each on studies from its own `simulate`.

Run as ``python -m benchmarks.curves.gallery [MODEL ...]``. The peer is `fit` on the same pools, in
closed form, with any covariate as a linear term.
"""

import argparse
import importlib
import time

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path

MODELS = ("student_t", "monotone", "varying_coefficient", "additive", "error_in_x")
GRID = np.linspace(0.05, 0.95, 19)
SAMPLER = {"chains": 1, "tune": 150, "draws": 250, "progress": False}
# This model has an unknown for each person.
LONGER = {"student_t": {"tune": 250, "draws": 400}}
# Apart from the seeds of the tests and the examples.
FIRST_SEED = 1000


def score(bands, truth):
    expected = truth(GRID)
    return {
        "coverage": float(((bands.lower <= expected) & (expected <= bands.upper)).mean()),
        "squared_error": float(((bands.estimate - expected) ** 2).mean()),
    }


def replicate(name, seed):
    """One row for each of the model's curves."""
    model = importlib.import_module(f"models.{name}")
    study, truth = model.simulate(seed)
    start = time.process_time()
    result = model.fit(**study, grid=GRID, seed=seed, **SAMPLER | LONGER.get(name, {}))
    seconds = time.process_time() - start
    peer = pb.fit(study["data"], inference="closed-form", grid=GRID, seed=seed, draws=250)
    rows = [
        {"model": name, "curve": curve, "seed": seed, **score(result.summarize(curve, GRID), true)}
        for curve, true in truth.items()
    ]
    rows[0] |= {f"peer_{key}": value for key, value in score(peer.bands, truth["curve"]).items()}
    rows[0] |= {"seconds": seconds, "divergent": float(result.idata.sample_stats.diverging.mean())}
    return rows


def summarise(rows):
    """Means over the studies. `error` is the Monte Carlo standard error of the coverage."""
    by_curve = pd.DataFrame(rows).groupby(["model", "curve"], sort=False)
    mean = by_curve.mean()
    return pd.DataFrame(
        {
            "studies": by_curve.size(),
            "coverage": 100 * mean["coverage"],
            "error": 100 * by_curve["coverage"].sem(),
            "rmse": np.sqrt(mean["squared_error"]),
            "peer_coverage": 100 * mean["peer_coverage"],
            "peer_rmse": np.sqrt(mean["peer_squared_error"]),
            "percent_divergent": 100 * mean["divergent"],
            "seconds": by_curve["seconds"].median(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, metavar="MODEL")
    parser.add_argument("--studies", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.models:
        seeds = range(FIRST_SEED, FIRST_SEED + arguments.studies)
        rows = [row for seed in seeds for row in replicate(name, seed)]
        pd.DataFrame(rows).to_csv(output_path(f"gallery_{name}.csv"), index=False)
        print(summarise(rows).round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
