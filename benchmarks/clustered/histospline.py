"""Table 1 of Carroll, Hall, Apanasovich and Lin (2003), and the coverage of our histosplines.

Run as ``python -m benchmarks.clustered.histospline``. It needs Rscript with KernSmooth, whose
`dpill` gives the baseline's bandwidth, as in the paper.
"""

import argparse
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

import pooled_bayes as pb
from pooled_bayes.clustered.histosplines import METHODS
from pooled_bayes.parallel import repeat

CORRELATIONS = {
    "exchangeable": toeplitz([1, 0.6, 0.6]),
    "autoregressive": toeplitz([1, 0.6, 0.36]),
    "near-singular": toeplitz([1, 0.8, 0.5]),
}
BINS = {"interpolant": range(4, 33, 4), "two-stage": range(5, 46, 5)}
GRID = np.linspace(0, 1, 101)
# The Epanechnikov half-width that smooths as a Gaussian kernel of sd 1 does.
FROM_GAUSSIAN = (30 * np.sqrt(np.pi)) ** 0.2
DPILL = """
suppressMessages(library(KernSmooth))
given <- commandArgs(TRUE); n <- as.integer(given[2])
values <- array(readBin(given[1], "double", 6000 * n), c(3000, 2, n))
cat(apply(values, 3, function(study) dpill(study[, 1], study[, 2])))
"""


def curve(x):
    return np.sin(4 * x - 2)


def simulate(correlation, n_clusters, rng):
    x = rng.random(3 * n_clusters)
    error = rng.multivariate_normal(np.zeros(3), CORRELATIONS[correlation], n_clusters).ravel()
    return x, curve(x) + error, np.repeat(np.arange(n_clusters), 3)


def plug_in_bandwidths(studies):
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "values"), Path(folder, "peer.R")
        np.array([study[:2] for study in studies]).tofile(path)
        script.write_text(DPILL)
        printed = subprocess.check_output(["Rscript", script, path, str(len(studies))])
    return FROM_GAUSSIAN * np.array(printed.split(), dtype=float)


def squared_errors(study, bandwidth):
    data = pb.clustered.ClusteredData(*study)
    options = {"grid": GRID, "interval": "plain"}
    fits = {"kernel": pb.clustered.smooth(data, bandwidth=bandwidth, **options)}
    for method, bins in BINS.items():
        for covariance in ("unstructured", "independent"):
            fits[f"{method}, {covariance}"] = pb.clustered.histospline(
                data, covariance, method=method, bins=bins, **options
            )
    return {name: np.mean((fit["estimate"].data - curve(GRID)) ** 2) for name, fit in fits.items()}


def efficiency(replications):
    """The baseline's mean squared error over each method's, with the ratio's standard error."""
    for seed, correlation in enumerate(CORRELATIONS):
        rng = np.random.default_rng(seed)
        studies = [simulate(correlation, 1000, rng) for _ in range(replications)]
        errors = pd.DataFrame(map(squared_errors, studies, plug_in_bandwidths(studies)))
        relative = errors / errors.mean()
        ratio = errors["kernel"].mean() / errors.mean()
        table = {"efficiency": ratio, "se": ratio * relative.sub(relative["kernel"], axis=0).sem()}
        print(f"\n{correlation}\n{pd.DataFrame(table).round(3)}", flush=True)


def covered(case, rng):
    """The share of the grid that a default band covers, and whether β's interval covers."""
    (x, y, cluster), options, beta = simulate("exchangeable", 300, rng), {}, np.nan
    covariates = None
    if case in METHODS:
        options = {"method": case}
    elif case == "partially linear":
        beta, covariates = 0.5, x + rng.normal(size=x.size)
        y = y + beta * covariates
    else:
        beta, options = 0.6, {"model": "geometric"}
        y = (curve(x).reshape(-1, 3) @ beta ** np.arange(3) + 0.5 * rng.normal(size=300))[cluster]
    data = pb.clustered.ClusteredData(x, y, cluster, covariates=covariates)
    bands = pb.clustered.histospline(data, grid=GRID, **options)
    inside = (bands["lower"].data <= curve(GRID)) & (curve(GRID) <= bands["upper"].data)
    found = {"curve": inside.mean(), "width": np.mean(bands["upper"].data - bands["lower"].data)}
    if "coefficient" in bands:
        low, high = bands["coefficient_lower"].item(), bands["coefficient_upper"].item()
        found |= {"coefficient": low <= beta <= high, "bias": bands["coefficient"].item() - beta}
    return found


def coverage(replications):
    run = partial(repeat, covered, progress=True)
    table = {
        case: pd.DataFrame(run([case] * replications, seed=seed)).mean()
        for seed, case in enumerate([*METHODS, "partially linear", "geometric"])
    }
    print(f"\nCoverage of 95% limits\n{pd.DataFrame(table).T.round(3)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--efficiency", type=int, default=200, help="replications")
    parser.add_argument("--coverage", type=int, default=500, help="replications")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    if arguments.efficiency:
        efficiency(arguments.efficiency)
    if arguments.coverage:
        coverage(arguments.coverage)


if __name__ == "__main__":
    main()
