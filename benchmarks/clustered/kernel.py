"""Tables 1 to 4 of Shimizu, Nonparametric regression under cluster sampling, and our intervals.

Run as ``python -m benchmarks.clustered.kernel``.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from pooled_bayes.clustered.asymptotic import ASYMPTOTIC
from pooled_bayes.parallel import repeat

# The curve, the noise's sd, the weight window and the point of the coverage tables.
SETUPS = {
    1: (lambda x: np.sin(2 * x) + 2 * np.exp(-16 * x**2), lambda x: 0.5, (-1.5, 1.5), 0.75),
    2: (
        lambda x: x * np.sin(2 * np.pi * x),
        lambda x: (2 + np.cos(2 * np.pi * x)) / 5,
        (0, 1),
        0.8,
    ),
}
SETTING = ["setup", "largest", "rho_x", "rho_e"]
OTHER_RULES = ("independent-cv", "rule-of-thumb", "independent-rule-of-thumb")


def simulate(setup, largest, rho_x, rho_e, rng):
    cluster = np.repeat(np.arange(100), [20] * 99 + [largest])
    x, error = (
        np.sqrt(rho) * rng.normal(size=100)[cluster]
        + np.sqrt(1 - rho) * rng.normal(size=cluster.size)
        for rho in (rho_x, rho_e)
    )
    curve, spread = SETUPS[setup][:2]
    return pb.clustered.ClusteredData(x, curve(x) + spread(x) * error, cluster)


def replicate(setting, n_for_rules, number, rng):
    """One study's figures, by name."""
    curve, _, window, point = SETUPS[setting[0]]
    data, grid = simulate(*setting, rng), np.r_[point, np.linspace(*window, 50)]
    smooth, figures = partial(pb.clustered.smooth, data, grid=grid), {}

    def choose(rule):
        bands = smooth(bandwidth=rule, window=window, interval="plain")
        figures["error", rule] = np.mean((bands["estimate"].to_numpy() - curve(grid))[1:] ** 2)
        figures["bandwidth", rule] = bands.attrs["bandwidth"]
        return bands

    def cover(name, bands):
        lower, upper, truth = bands["lower"].data, bands["upper"].data, curve(bands["x"].data)
        inside = (lower <= truth) & (truth <= upper)
        figures["coverage", name], figures["length", name] = inside[0], upper[0] - lower[0]
        if inside.size > 1:
            figures["window coverage", name] = inside[1:].mean()

    cover("sandwich, cv", choose("cv"))
    smooth_again = partial(smooth, bandwidth=figures["bandwidth", "cv"])
    cover("default", smooth_again())
    cover("sandwich", smooth_again(undersmooth=True, interval="plain"))
    for interval in ASYMPTOTIC if setting[0] == 1 else ASYMPTOTIC[-1:]:
        cover(interval, smooth_again(undersmooth=True, interval=interval, grid=[point]))
    for rule in OTHER_RULES if number < n_for_rules else ():
        choose(rule)
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--for-rules", type=int, default=40, help="replications of other rules")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    means = {}
    for seed, setting in enumerate(itertools.product(SETUPS, (20, 100), (0.2, 0.5), (0.2, 0.5))):
        task = partial(replicate, setting, arguments.for_rules)
        studies = repeat(task, range(arguments.replications), seed=seed, progress=True)
        means[setting] = pd.DataFrame(studies, dtype=float).mean()
        table = pd.DataFrame(means).T.rename_axis(SETTING)
        table.columns = pd.MultiIndex.from_tuples(table.columns)
        table.to_csv(output_path("clustered_kernel.csv"))
    for figure in table.columns.unique(0):
        print(f"\n{figure}\n{table[figure].round(4).to_string()}")
        print(table[figure].groupby("setup").agg(["min", "mean", "max"]).T.round(4).to_string())


if __name__ == "__main__":
    main()
