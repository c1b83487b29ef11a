"""The posterior's time and memory, as ratios to peers in the same run.

python -m benchmarks.curves.speed

Each job runs in a fresh process. The NUTS jobs run twice, so that the second finds PyTensor's disk
cache warm; their times include compiling but not importing.
"""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pooled_bayes as pb
from benchmarks.mgcv import fit_mgcv
from pooled_bayes.data.pooled import mix
from pooled_bayes.inference.stack import library


def fresh(job, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(job, *arguments).result()


def closed_form(n_people):
    data = pb.simulate("D2", n_people=n_people, seed=1).data
    pb.fit(pb.simulate(seed=1).data, inference="closed-form", seed=1)
    start = time.perf_counter()
    _ = pb.fit(data, inference="closed-form", seed=1).bands
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def nhanes(**columns):
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    library("pymc"), library("nutpie")
    table = pb.datasets.nhanes_pooled("2015-2016", "pcb153")
    return pb.read_pools(
        table, x="age", response="pcb153", pool="pool", share="volume_share", **columns
    )


def straight_line(clock=time.perf_counter):
    data, pm = nhanes(), library("pymc")
    age, value = mix(data, data.x), data.pool_value
    age, value = (age - age.mean()) / age.std(), (value - value.mean()) / value.std()
    start = clock()
    with pm.Model():
        line = pm.Normal("line", 0, 5, shape=2)
        sd = pm.HalfNormal("sd", 5) * np.sqrt(mix(data, data.share))
        pm.Normal("value", line[0] + line[1] * age, sd, observed=value)
        pm.sample(nuts_sampler="nutpie", chains=4, random_seed=1, progressbar=False, quiet=True)
    return clock() - start


def posterior(family):
    data = nhanes(**({} if family == "normal" else {"group": "sex", "weight": "survey_weight"}))
    start = time.perf_counter()
    result = pb.fit(data, family=family, seed=1, progress=False)
    _ = result.bands
    return time.perf_counter() - start, result.check()


def main():
    peer = fit_mgcv([pb.simulate("D2", n_people=100_000, seed=1).data], np.linspace(-2, 2, 101))[0]
    (small, _), (large, memory) = fresh(closed_form, 100_000), fresh(closed_form, 1_000_000)
    print(f"closed form, N = 100,000: {small:.2f} s; mgcv {peer.seconds:.2f} s")
    print(f"closed form, N = 1,000,000: {large:.2f} s ({large / small:.1f} times), {memory:.2f} GB")
    line = [fresh(straight_line) for _ in range(2)][-1]
    default, check = [fresh(posterior, "normal") for _ in range(2)][-1]
    print(
        f"NUTS: {default:.1f} s; a straight line {line:.1f} s ({default / line:.1f} times)", check
    )
    lognormal, check = fresh(posterior, "lognormal")
    print(f"lognormal by sex, weighted: {lognormal:.1f} s ({lognormal / default:.1f} times)", check)


if __name__ == "__main__":
    main()
