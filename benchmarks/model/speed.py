"""The Laplace approximation's time and memory, beside mgcv in the same run.

python -m benchmarks.model.speed [--parts cycles curve million]

Times are CPU seconds on one thread, the least of a few warm runs, from a table to the draws.
"""

import multiprocessing
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts


def mgcv(table, job):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), path, job]
        return [float(word) for word in subprocess.check_output(command, text=True).split()]


def timed(job, runs=4):
    seconds = []
    for seed in range(runs):
        start, found = time.process_time(), job(seed)
        seconds.append(time.process_time() - start)
    return min(seconds), found


def cycles():
    table = pb.datasets.nhanes_pooled("all", "pbde47")
    by_pool = {"y": ("pbde47_lipid", "first"), "age": ("age", "mean")}
    by_pool |= {name: (name, "first") for name in ("sex", "race", "year")}
    first, peer, slope, error = mgcv(table.groupby("pool").agg(**by_pool), "cycles")
    print(f"mgcv, six cycles: {peer:.2f} s, first {first:.2f} s; year {slope:.4f} ± {error:.4f}")

    def fit(formula, people, **columns):
        options = {"pool": "pool", "share": "volume_share", "family": "lognormal", **columns}
        return lambda seed: pb.Model(formula, people, **options).fit(seed, "laplace")

    seconds, result = timed(fit("pbde47_lipid ~ s(age, by=sex) + race + year", table))
    year = result.coefficients().sel(term="year")
    found = f"year {year.estimate:.4f} ± {year.sd:.4f}"
    print(f"six cycles: {seconds:.2f} s, {seconds / peer:.1f} times; {found}")
    last = pb.datasets.nhanes_pooled("2015-2016", "pcb153")
    seconds, result = timed(fit("pcb153 ~ s(age, by=sex:race)", last, weight="survey_weight"))
    print(
        f"12 groups: {seconds:.2f} s, {seconds / peer:.1f} times;", result.check().sampler.finding
    )


def curve():
    data = pb.simulate("D2", n_people=100_000, seed=1).data
    members = data.x[np.argsort(data.pool_index, kind="stable")].reshape(data.n_pools, -1)
    first, peer = mgcv(pd.DataFrame(members).add_prefix("x").assign(y=data.pool_value), "curve")
    print(f"bam's first fit: {first:.2f} s")
    table = pd.DataFrame({"x": data.x, "y": data.response, "pool": data.pool})
    jobs = {
        "Model": lambda seed: pb.Model("y ~ s(x)", table, pool="pool", family="normal").fit(seed),
        "fit": lambda seed: pb.fit(data, inference="closed-form", seed=seed),
    }
    for name, job in jobs.items():
        seconds = timed(job)[0]
        print(
            f"100,000 people, {name}: {seconds:.2f} s; bam {peer:.2f} s; {seconds / peer:.1f} times"
        )


def three_smooths(n_people):
    """Random pools of 4, in which the 1,000 levels vary too."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((n_people, 3)), columns=list("abc"))
    site, pool = rng.integers(0, 1000, n_people), np.arange(n_people) // 4
    mean = np.sin(6 * table.a) + table.b**2 + np.exp(-20 * (table.c - 0.5) ** 2)
    y = rng.normal(mean + rng.normal(0, 0.3, 1000)[site], 1.0)
    table = table.assign(site=site, pool=pool, y=np.bincount(pool, y)[pool] / 4)
    start = time.process_time()
    formula = "y ~ s(a) + s(b) + s(c) + (1 | site)"
    result = pb.Model(formula, table, pool="pool", family="normal").fit(1, "laplace")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return time.process_time() - start, memory, result.options["laplace"]["importance_ess"]


def million():
    for n_people in (100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, memory, size = process.submit(three_smooths, n_people).result()
        print(
            f"{n_people:,} people: {seconds:.1f} s, {memory:.2f} GB; effective size {size:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, cycles=cycles, curve=curve, million=million)
