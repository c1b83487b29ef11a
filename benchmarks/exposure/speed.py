"""The default fit of 2,000 people in pools of 4, against a straight line in PyMC.

python -m benchmarks.exposure.speed [--parts simulated real]
"""

import time

import numpy as np

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.curves.speed import fresh, nhanes, straight_line
from benchmarks.exposure import studies


def timed(table, sampler):
    nhanes()  # imports PyMC, as for the peer
    start = time.process_time()
    model = pb.Model("y ~ log2(x) + age + male", table, pool="pool", exposure="x ~ age + male")
    fit = model.fit(1, "nuts", progress=False, **sampler)
    return time.process_time() - start, f"{fit}\n{fit.check()}"


def race(table):
    """CPU time in a fresh process, with compiling, once PyTensor's disk cache is warm."""
    first = fresh(timed, table, {"chains": 1, "tune": 10, "draws": 10})[0]
    print(f"A first run of 20 steps: {first:.0f} s", flush=True)
    before = fresh(straight_line, time.process_time)
    seconds, text = fresh(timed, table, {})
    line = min(before, fresh(straight_line, time.process_time))
    print(text, f"\nOwn values: {studies.logistic(table, 'own', 'log2(x)')}")
    print(f"{seconds:.0f} s; a straight line {line:.1f} s ({seconds / line:.1f} times)", flush=True)


def simulated():
    """A cohort in random pools."""
    rng = np.random.default_rng(1)
    people = studies.simulated(rng, "log2(x)", 0.5, intercept=-1, size=2000)
    race(studies.pooled(rng, people, 4, within=False))


def real():
    """Cases of diabetes and controls, with triglycerides in pools within outcome."""
    rng = np.random.default_rng(1)
    people = studies.sample_by_outcome(rng, studies.real("triglycerides"), 2000)
    race(studies.pooled(rng, people, 4, within=True))


if __name__ == "__main__":
    run_parts(__doc__, simulated=simulated, real=real)
