"""Mosquito seasons: coverage, error and time of the binary family, beside mgcv's.

Run as ``python -m benchmarks.screening.seasons``. It needs Rscript with mgcv.
"""

import resource
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.screening.mosquitoes import DAYS, SHAPES, inverse, season
from pooled_bayes.checks.sampler import check_laplace

FORMULA = "positive ~ s(day) + species + (1 | trap)"
GRID = DAYS[5::10]
PREVALENCES = (0.0001, 0.001, 0.01, 0.05)


def mgcv(studies):
    """For each table of pools, the curve on the link scale with its sd, and the CPU time."""
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "pools.csv"), Path(folder, "fits.csv")
        pd.concat([pools.assign(study=k) for k, pools in enumerate(studies)]).to_csv(given)
        script, days = Path(__file__).with_suffix(".R"), ",".join(map(str, GRID))
        subprocess.run(["Rscript", script, given, answer, days], check=True)
        return [fit for _, fit in pd.read_csv(answer).groupby("study")]


def fit(pools, inference):
    model = pb.Model(FORMULA, pools, size="n", family="binary", link="cloglog")
    # NUTS runs two short chains, which give the 1,000 draws that these figures need.
    sampler = {"chains": 2, "tune": 300, "draws": 500} if inference == "nuts" else {}
    return model.fit(seed=1, inference=inference, progress=False, **sampler)


def passes(result):
    """Whether inference="auto" would keep this Laplace approximation."""
    return check_laplace(result.options["laplace"], len(result._posterior.draws)).passed


def curve(result):
    """Draws for pipiens in a typical trap, which is what mgcv predicts."""
    table = pd.DataFrame({"day": 1.0 * GRID, "species": pd.Categorical(["pipiens"] * GRID.size)})
    draws = result._posterior.mean_at(table)
    return draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)


def judge(truth, estimate, lower, upper):
    """The error is the root mean square over the season, as a share of the true curve's."""
    return {
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "error": np.sqrt(np.mean((estimate - truth) ** 2) / np.mean(truth**2)),
    }


def judge_mgcv(truth, found):
    ends = (np.minimum(found["link"] + z * found["sd"], 5).to_numpy() for z in (0, -1.96, 1.96))
    return {f"mgcv {name}": value for name, value in judge(truth, *map(inverse, ends)).items()}


def accuracy(replications=10, first_seed=1000):
    """By Laplace, even where it fails its check. The priors were chosen on seeds below 1,000."""
    settings = list(product(PREVALENCES, SHAPES, range(replications)))
    studies = [
        season(prevalence, shape, n_pools=5000, n_traps=40, seed=first_seed + k)
        for k, (prevalence, shape, _) in enumerate(settings)
    ]
    peers, rows = mgcv([pools for pools, _ in studies]), []
    for (prevalence, shape, _), (pools, truth), peer in zip(settings, studies, peers, strict=True):
        result = fit(pools, "laplace")
        rows.append(
            {"prevalence": prevalence, "shape": shape, "positive": pools["positive"].sum()}
            | {"left to NUTS": not passes(result)}
            | judge(truth(GRID), *curve(result))
            | judge_mgcv(truth(GRID), peer)
        )
    table = pd.DataFrame(rows)
    for by in (["prevalence", "shape"], ["prevalence"]):
        print(table.groupby(by).mean(numeric_only=True).round(3).to_string(), end="\n\n")
    print(table.groupby("prevalence")[["coverage", "error", "mgcv error"]].sem().round(3))
    print(table.groupby("prevalence")[["error", "mgcv error"]].median().round(3))


def few(replications=2):
    """Laplace against NUTS, with about 6 positive pools."""
    rows = []
    for k, (shape, _) in enumerate(product(SHAPES, range(replications))):
        pools = season(0.0005, shape, n_pools=1000, n_traps=20, seed=3000 + k)[0]
        laplace, nuts = fit(pools, "laplace"), fit(pools, "nuts")
        (mean, _, upper), (exact_mean, low, high) = curve(laplace), curve(nuts)
        rows.append(
            {"positive": pools["positive"].sum(), "kept": passes(laplace)}
            | {"largest gap / width": np.max(abs(mean - exact_mean) / (high - low))}
            | {"upper ratio": np.median(upper / high)}
            | {"least": np.min(upper / high), "most": np.max(upper / high)}
        )
    print(pd.DataFrame(rows).round(3).to_string())


def speed():
    studies = [season(0.0043, seed=seed)[0] for seed in range(11)]
    seconds = []
    for pools in studies:
        start = time.process_time()
        fit(pools, "laplace")
        seconds.append(time.process_time() - start)
    # The first of each pays for loading code.
    ours = np.median(seconds[1:])
    theirs = np.median([found["seconds"].iloc[0] for found in mgcv(studies)[1:]])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Laplace takes {min(seconds[1:]):.2f} to {max(seconds[1:]):.2f} s. The medians:")
    print(f"Laplace {ours:.2f} s, bam {theirs:.2f} s: ratio {ours / theirs:.1f}; {memory:.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, speed=speed, accuracy=accuracy, few=few)
