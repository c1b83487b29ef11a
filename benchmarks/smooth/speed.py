"""The speed of `smooth` against its peers, and how its time and memory grow.

Run as ``python -m benchmarks.smooth.speed``. It needs statsmodels, and Rscript with KernSmooth.
Times are CPU seconds over all threads, warm, and include the bandwidth search and the bands.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pooled_bayes as pb
from benchmarks.common import run_parts
from pooled_bayes.smoothing.kernels import KERNELS

DESIGNS = ("random", "homogeneous")
MILLION = 1_000_000

KERNSMOOTH = """
suppressMessages(library(KernSmooth))
values <- matrix(readBin(commandArgs(TRUE)[1], "double", 2e6), ncol = 2)
x <- values[, 1]; y <- values[, 2]
cat(min(replicate(3, sum(system.time(locpoly(x, y, bandwidth = dpill(x, y)))[1:2]))))
"""
MEMORY = """
import re, sys, pathlib, pooled_bayes as pb
pb.smooth(pb.simulate("D2", n_people=1_000_000, design=sys.argv[1], seed=1).data, sys.argv[2])
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def study(n_people, design):
    return pb.simulate("D2", n_people=n_people, size=4, design=design, seed=1)


def smooth_seconds(data, repeats=3, **options):
    pb.smooth(study(600, data.design).data, **options)
    return seconds(lambda: pb.smooth(data, **options), repeats)


def against_statsmodels():
    from statsmodels.nonparametric.kernel_regression import KernelReg

    people = study(2000, "random")
    x, grid = people.data.x, np.linspace(-2, 2, 101)
    peer = seconds(lambda: KernelReg(people.y, x, "c", bw="cv_ls", rng=1).fit(grid), 1)
    print(f"N = 2,000: statsmodels {peer:.2f} s")
    for design in DESIGNS:
        own = smooth_seconds(study(2000, design).data, 10)
        print(f"  {design}: {own:.4f} s, {peer / own:.0f} times faster")


def against_kernsmooth():
    people = study(MILLION, "random")
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "values"), Path(folder, "peer.R")
        np.r_[people.data.x, people.y].tofile(path)
        script.write_text(KERNSMOOTH)
        peer = float(subprocess.check_output(["Rscript", script, path]))
    print(f"N = 1,000,000: KernSmooth {peer:.2f} s")
    for design in DESIGNS:
        times = [smooth_seconds(study(10**power, design).data) for power in (3, 4, 5, 6)]
        growth = ", ".join(f"{ratio:.1f}" for ratio in np.divide(times[1:], times[:-1]))
        print(f"  {design}: {times[-1]:.2f} s, {times[-1] / peer:.2f} of its time")
        print(f"    each tenfold step from N = 1,000 takes {growth} times as long")


def memory():
    print("Peak memory of a whole process, N = 1,000,000")
    methods = {"random": ("marginal", "two-stage"), "homogeneous": ("average", "product")}
    for design in DESIGNS:
        for method in methods[design]:
            kilobytes = subprocess.check_output([sys.executable, "-c", MEMORY, design, method])
            print(f"  {method}: {int(kilobytes) / 1e6:.2f} GB")


def awkward(n_people, design, fault):
    """Pools of 4, but for many people in one pool, or x at 21 values with half on one."""
    rng = np.random.default_rng(1)
    x, pool = rng.uniform(0, 10, n_people), np.arange(n_people) // 4
    if fault == "ties":
        x = np.where(rng.random(n_people) < 0.5, 4, (2 * x).round() / 2)
    elif fault == "one huge pool":
        pool[n_people // 4 : 3 * n_people // 4] = n_people
    elif fault == "a tenth in one pool":
        pool[n_people // 4 : n_people // 4 + n_people // 10] = n_people
    x, pool = np.sort(x) if design == "homogeneous" else x, np.unique(pool, return_inverse=True)[1]
    value = np.bincount(pool, np.sin(x) + rng.normal(size=n_people)) / np.bincount(pool)
    return pb.PooledData(x, pool, value[pool], design=design)


def one_huge_pool():
    print("N = 1,000,000, with a tenth of them in one pool")
    for design in DESIGNS:
        usual = smooth_seconds(awkward(MILLION, design, "ordinary"), 2)
        huge = smooth_seconds(awkward(MILLION, design, "a tenth in one pool"), 1)
        print(f"  {design}: {huge:.2f} s, {huge / usual:.1f} times the time for pools of 4")


def growth_on_awkward_data():
    print("Seconds at N = 10,000 and at N = 100,000")
    methods = dict.fromkeys(["marginal", "two-stage"], "random")
    for method, design in (methods | dict.fromkeys(["average", "product"], "homogeneous")).items():
        for kernel in KERNELS:
            cells = []
            for fault in ("ordinary", "one huge pool", "ties"):
                small, large = (
                    smooth_seconds(awkward(n, design, fault), 1, method=method, kernel=kernel)
                    for n in (10_000, 100_000)
                )
                cells.append(f"{fault} {small:.2f}, {large:.2f} (x{large / small:.1f})")
            print(f"  {method:9} {kernel:12} {' | '.join(cells)}", flush=True)


if __name__ == "__main__":
    run_parts(
        __doc__,
        statsmodels=against_statsmodels,
        kernsmooth=against_kernsmooth,
        huge_pool=one_huge_pool,
        memory=memory,
        awkward=growth_on_awkward_data,
    )
