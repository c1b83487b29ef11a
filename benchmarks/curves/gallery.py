"""Coverage and error of the models in `models/`, each on studies from its own `simulate`.

Run as ``python -m benchmarks.curves.gallery [MODEL ...]``. The peer is the standard model on the
same pools: the lognormal family for a model of positive values, and otherwise the normal one.
"""

import argparse
import importlib
import time

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path

MODELS = ("weibull", "accumulation", "monotone", "student_t", "error_in_x")
GRID = np.linspace(0.05, 0.95, 19)
SAMPLER = {"chains": 1, "tune": 150, "draws": 250, "progress": False}
# The first needs no chain. The second has an unknown for each person.
OTHERWISE = {"weibull": {"draws": 1000}, "student_t": {"tune": 250, "draws": 400}}
# Apart from the seeds of the tests and the examples.
FIRST_SEED = 1000


def score(bands, truth):
    expected = truth(GRID)
    return {
        "coverage": float(((bands.lower <= expected) & (expected <= bands.upper)).mean()),
        "squared_error": float(((bands.estimate - expected) ** 2).mean()),
    }


def bands_of(result, curve):
    named = {"curve": result.predict, "median": result.median}
    return named[curve](GRID) if curve in named else result.summarize(curve, GRID)


def peer_fit(name, study, seed):
    if "table" in study:
        return pb.Model("y ~ s(x)", study["table"], pool="pool", family="lognormal").fit(seed)
    family = "lognormal" if name == "accumulation" else "normal"
    return pb.fit(study["data"], family=family, inference="laplace", seed=seed, draws=250)


def replicate(name, seed):
    """One row for each of the model's curves."""
    model = importlib.import_module(f"models.{name}")
    study, truth = model.simulate(seed)
    start = time.process_time()
    result = model.fit(**study, seed=seed, **SAMPLER | OTHERWISE.get(name, {}))
    seconds, peer, rows = time.process_time() - start, peer_fit(name, study, seed), []
    for curve, true in truth.items():
        other = {f"peer_{k}": value for k, value in score(bands_of(peer, curve), true).items()}
        own = score(bands_of(result, curve), true)
        rows.append({"model": name, "curve": curve, "seed": seed, **own, **other})
    divergent = result.check().sampler.figures.get("divergences", 0) / result.options["draws"]
    rows[0] |= {"seconds": seconds, "divergent": divergent}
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
