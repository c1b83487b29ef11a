"""The default posterior against mgcv and the paper's estimator: squared error and coverage.

python -m benchmarks.curves.accuracy [--replications 100] [--only D1 peak]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.curves.fitting import model_of
from benchmarks.mgcv import fit_mgcv
from pooled_bayes.data.studies import POPULATIONS

DESIGNS = (("random", 2), ("random", 5), ("homogeneous", 5))


def central_grid(name):
    """Sixty quantiles of the central 95% of x."""
    x = POPULATIONS[name].draw_x(np.random.default_rng(0), 200_000)
    return np.quantile(x, np.linspace(0.025, 0.975, 60))


def replicate(study, peer, grid, seed):
    truth = study.truth(grid)
    bands = model_of(study.data, family="normal").fit(seed, "laplace", progress=False).predict(grid)
    paper = pb.smooth(study.data, grid=grid, interval="plain")["estimate"]
    whole = (bands["simultaneous_lower"] <= truth) & (truth <= bands["simultaneous_upper"])
    return {
        "posterior": float(np.mean((bands["estimate"] - truth) ** 2)),
        "mgcv": np.mean((peer.estimate - truth) ** 2),
        "paper": float(np.mean((paper - truth) ** 2)),
        "pointwise": float(np.mean((bands["lower"] <= truth) & (truth <= bands["upper"]))),
        "simultaneous": float(whole.all()),
        "mgcv coverage": np.mean(np.abs(peer.estimate - truth) <= 1.96 * peer.sd),
    }


def sampled_gap(study, grid):
    """How far NUTS is from the default inference, at worst over the grid."""
    model = model_of(study.data, family="normal")
    nuts = model.fit(1, "nuts", progress=False).predict(grid)
    exact = model.fit(1, progress=False).predict(grid)
    gap, ratio = (
        np.abs(nuts["estimate"] - exact["estimate"]) / exact["sd"],
        nuts["sd"] / exact["sd"],
    )
    return f"mean within {gap.max():.2f} sd, sd ratio {ratio.min():.2f} to {ratio.max():.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--sampled", type=int, default=5, help="run NUTS in every so many settings")
    parser.add_argument("--only", choices=POPULATIONS, nargs="+", default=POPULATIONS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    table = {}
    for number, (name, (design, size)) in enumerate(product(POPULATIONS, DESIGNS)):
        if name not in arguments.only:
            continue
        grid, seeds = central_grid(name), 10_000 * number + np.arange(arguments.replications)
        studies = [pb.simulate(name, design=design, size=size, seed=seed) for seed in seeds]
        peers = fit_mgcv([study.data for study in studies], grid)
        rows = pd.DataFrame(map(replicate, studies, peers, [grid] * len(seeds), seeds))
        row = table[name, design, size] = rows.mean()
        row["over mgcv"], row["over paper"] = row["posterior"] / row[["mgcv", "paper"]]
        row["se"] = (rows["posterior"] - row["over mgcv"] * rows["mgcv"]).sem() / row["mgcv"]
        row["of medians"] = rows["posterior"].median() / rows["mgcv"].median()
        gap = sampled_gap(studies[0], grid) if (number + 1) % arguments.sampled == 0 else ""
        print(name, design, size, row.iloc[3:].round(3).to_dict(), gap, flush=True)
    table = pd.DataFrame(table).T
    print(table.to_string(float_format="{:.3g}".format))
    ratios = np.log(table[["over mgcv", "of medians"]])
    for part, rows in (("all", ratios), ("D1 to D4", ratios.filter(regex=r"D\d", axis=0))):
        print(f"geometric mean, {part}:", np.exp(rows.mean()).round(3).to_dict())


if __name__ == "__main__":
    main()
