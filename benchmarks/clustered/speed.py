"""The clustered estimators' speed against statsmodels, and how their time and memory grow.

Run as ``python -m benchmarks.clustered.speed``. Times are CPU seconds, warm, and include building
the data, the search and the bands.
"""

import resource
from functools import partial

import numpy as np
from statsmodels.nonparametric.kernel_regression import KernelReg

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.smooth.speed import seconds

ESTIMATORS = {
    "smooth": pb.clustered.smooth,
    "smooth, (45)": partial(pb.clustered.smooth, interval="kernel-covariance"),
    "histospline": pb.clustered.histospline,
}


def study(n_rows, size):
    rng, cluster = np.random.default_rng(1), np.arange(n_rows) // size
    x, error = (
        0.6 * rng.normal(size=n_rows)[cluster] + 0.8 * rng.normal(size=n_rows) for _ in range(2)
    )
    return x, np.sin(2 * x) + 2 * np.exp(-16 * x**2) + 0.5 * error, cluster


def own_seconds(estimator, columns, repeats):
    return seconds(lambda: estimator(pb.clustered.ClusteredData(*columns)), repeats)


def against_statsmodels():
    x, y, _ = columns = study(2000, 20)
    grid = np.linspace(x.min(), x.max(), 101)
    peer = seconds(lambda: KernelReg(y, x, "c", bw="cv_ls", rng=1).fit(grid), 1)
    own = own_seconds(pb.clustered.smooth, columns, 10)
    print(f"N = 2,000: {own:.4f} s, statsmodels {peer:.1f} s: {peer / own:.0f} times")


def growth():
    print("Clusters of 100; N = 10,000, 100,000 and 1,000,000")
    for name, estimator in ESTIMATORS.items():
        sizes = {10_000: 3, 100_000: 2, 1_000_000: 1}
        times = [own_seconds(estimator, study(n, 100), repeats) for n, repeats in sizes.items()]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        steps = np.divide(times[1:], times[:-1]).round(1)
        print(f"  {name}: {np.round(times, 3)} s, steps {steps}, peak so far {peak:.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, growth=growth, statsmodels=against_statsmodels)
