"""How often the default 95% intervals of `smooth` hold the true curve.

Run as ``python -m benchmarks.smooth.coverage``. Every method that suits a design is tried, on every
simulated population, at 60 quantiles of the central 95% of x. ``--bootstrap`` instead tries the
simultaneous bands of `bootstrap`, with the method that is recommended for each design.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtri

import pooled_bayes as pb
from benchmarks.common import output_path
from pooled_bayes.data.studies import POPULATIONS
from pooled_bayes.estimators.options import METHODS, design_flaw
from pooled_bayes.parallel import repeat

POOLINGS = (("random", 2), ("random", 5), ("homogeneous", 5))
QUANTILES = np.linspace(0.025, 0.975, 60)


def replicate(setting, rng, *, methods, resample):
    """Each method's coverage in one simulated study. A NaN limit counts as a miss."""
    name, (design, size), _ = setting
    study = pb.simulate(name, size=size, design=design, seed=rng)
    grid = np.quantile(study.data.x, QUANTILES)
    truth, rows = study.truth(grid), []
    for method in ["auto"] if resample else methods:
        if not resample and design_flaw(study.data, method):
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The cross-validation criterion is least")
            if resample:
                bands = pb.bootstrap(
                    study.data, grid=grid, n_resamples=200, seed=rng, progress=False
                )
            else:
                bands = pb.smooth(study.data, method, grid=grid)
        value = {key: array.to_numpy() for key, array in bands.items()}
        row = {"population": name, "pools": f"{design} {size}", "method": bands.attrs["method"]}
        row["pointwise"] = np.mean((value["lower"] <= truth) & (truth <= value["upper"]))
        half = ndtri(0.975) * value["sd"]
        if resample:
            lower, upper = value["simultaneous_lower"], value["simultaneous_upper"]
            row["simultaneous"] = np.all((lower <= truth) & (truth <= upper))
        else:
            lower, upper = value["lower"], value["upper"]
            row["plain"] = np.mean(np.abs(value["estimate"] - truth) <= half)
        rows.append(row | {"width over plain": np.median((upper - lower) / (2 * half))})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--bootstrap", action="store_true")
    options = parser.parse_args()
    task = partial(replicate, methods=options.methods, resample=options.bootstrap)
    results = repeat(task, product(POPULATIONS, POOLINGS, range(options.replications)), seed=1)
    rows = pd.DataFrame([row for rows in results for row in rows])
    means = rows.groupby(["pools", "method", "population"], sort=False).mean()
    means.to_csv(output_path(f"coverage_{'bootstrap' if options.bootstrap else 'smooth'}.csv"))
    for measure in means:
        table = means[measure].unstack(sort=False).sort_index()
        print(
            f"\n{measure}, from {options.replications} replications\n{table.round(3).to_string()}"
        )


if __name__ == "__main__":
    main()
