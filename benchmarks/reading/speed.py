"""Time and memory from a file to a curve, as the file grows.

    python -m benchmarks.reading.speed [--rows 100000 1000000] [--steps read smooth fit] [--cases
    ...]

Each measurement runs in a process of its own, after a warm-up on a small file.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path

CASES = ("plain", "semicolons", "ties", "large-pool")
STEPS = ("pandas", "read", "smooth", "fit")


def write_study(path, case, n_rows):
    """Random pools of 5, with six columns, of which four are used."""
    rng = np.random.default_rng(1)
    age = rng.uniform(12, 80, n_rows).round(5)
    pool = np.arange(n_rows) // 5
    if case == "ties":
        age = np.where(rng.random(n_rows) < 0.8, 40, age.round())
    if case == "large-pool":
        pool[: n_rows // 10] = 0
    table = pd.DataFrame({"person": np.arange(n_rows), "sex": rng.choice(["f", "m"], n_rows)})
    table = table.assign(age=age, pool=[f"P{label}" for label in pool], volume=0.25)
    y = pd.Series(10 + 5 * np.sin(age / 12) + rng.normal(size=n_rows))
    table["pcb"] = y.groupby(pool).transform("mean").round(4)
    table.to_csv(path, index=False, **dialect(case))


def dialect(case):
    return {"sep": ";", "decimal": ","} if case == "semicolons" else {}


def run(step, case, path):
    """CPU seconds of one step."""
    start = time.process_time()
    if step == "pandas":
        pd.read_csv(path, **dialect(case))
    elif step == "fit":
        model = pb.Model("pcb ~ s(age)", path, pool="pool", share="volume", family="normal")
    else:
        data = pb.read_pools(path, x="age", response="pcb", pool="pool", share="volume")
    if step in ("smooth", "fit"):
        start = time.process_time()
    if step == "smooth":
        pb.smooth(data)
    if step == "fit":
        model.fit(1, "laplace", progress=False)
    return time.process_time() - start


def measure(step, case, small, path):
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    run(step, case, small)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = run(step, case, path)
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    asked = parser.parse_args()
    rows = []
    workers = multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1)
    with workers, tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "study.csv")
        for case in asked.cases:
            workers.apply(write_study, (small, case, 2000))
            # The numbers are those of the plain file, so only the reading differs.
            steps = [s for s in asked.steps if case != "semicolons" or s in ("pandas", "read")]
            for n_rows in asked.rows:
                workers.apply(write_study, (path, case, n_rows))
                for step in steps:
                    seconds, megabytes = workers.apply(measure, (step, case, small, path))
                    rows.append((case, n_rows, step, round(seconds, 2), round(megabytes)))
                    print(*rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["case", "rows", "step", "cpu_seconds", "added_megabytes"])
    table.to_csv(output_path("reading.csv"), index=False)


if __name__ == "__main__":
    main()
