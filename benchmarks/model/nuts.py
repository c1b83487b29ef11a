"""NUTS on the one model: its speed, its own check, and the Laplace approximation against it.

python -m benchmarks.model.nuts [--parts speed check real steep]
"""

import time

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.curves.speed import fresh, nhanes, straight_line
from pooled_bayes.inference.stack import diagnostic

ANALYTES = ("pcb153", "dde", "pbde47")
LAYOUT = {"pool": "pool", "share": "volume_share", "missing": "drop"}
# The individuals make each step dear. So many draws leave about 0.03 sd of error in a mean.
REFERENCE = {"latent": "sampled", "chains": 2, "tune": 300, "draws": 800, "progress": False}


def cycle(analyte):
    return pb.datasets.nhanes_pooled("2015-2016", analyte)


def twelve_groups(**sampler):
    nhanes()  # imports PyMC, as for the peer
    table, start = cycle("pcb153"), time.process_time()
    options = {"family": "lognormal", "weight": "survey_weight", **LAYOUT}
    model = pb.Model("pcb153 ~ s(age, by=sex:race)", table, **options)
    fit = model.fit(1, "nuts", progress=False, **sampler)
    return time.process_time() - start, fit.check().sampler


def short_run():
    return twelve_groups(chains=1, tune=20, draws=20)


def speed():
    """CPU time in a fresh process, with compiling, once PyTensor's disk cache is warm."""
    line = [fresh(straight_line, time.process_time) for _ in range(2)][-1]
    fresh(short_run)
    seconds, part = fresh(twelve_groups)
    print(f"12 groups: {seconds:.1f} s; a straight line {line:.1f} s ({seconds / line:.1f} times)")
    print(part.verdict, part.finding, flush=True)


def check():
    for analyte in ANALYTES:
        data = pb.read_pools(cycle(analyte), x="age", response=analyte, **LAYOUT)
        for seed in range(1, 6):
            part = pb.fit(data, family="lognormal", seed=seed, progress=False).check().sampler
            print(analyte, seed, part.verdict, part.finding, flush=True)


def compare(name, model, at):
    """The linear predictor at the rows `at`, and the rest: coefficients, σ and any shape."""
    laplace, nuts = model.fit(1, "laplace", draws=1000), model.fit(1, **REFERENCE)
    parts = {"means": [], "coefficients": [], "others": []}
    for fit in (laplace, nuts):
        draws, posterior = fit._posterior.variables, fit._posterior
        parts["means"].append(
            posterior.labelled(posterior.predictor_at(at), {"row": np.arange(len(at))})
        )
        parts["coefficients"].append(draws["coefficient"])
        parts["others"].append(draws[[n for n in ("sigma", "shape") if n in draws]].to_dataarray())
    found = []
    for label, (fast, exact) in parts.items():
        over = ("chain", "draw")
        gap = np.abs(fast.mean(over) - exact.mean(over)) / exact.std(over)
        ratio = fast.std(over) / exact.std(over)
        least = diagnostic("ess", exact.transpose(*over, ...)).min()
        found.append(
            f"{label} {gap.max():.2f} sd, {ratio.min():.2f}-{ratio.max():.2f} (ess {least:.0f})"
        )
    own, divergent = laplace.check().sampler, nuts.check().sampler.figures["divergences"]
    figures = {key: round(value, 2) for key, value in own.figures.items()}
    print(f"{name}: {'; '.join(found)}; {divergent} divergent; {own.verdict} {figures}", flush=True)


def real():
    cases = [(analyte, "lognormal") for analyte in ANALYTES] + [("pcb153", "gengamma")]
    for analyte, family in cases:
        formula = f"{analyte} ~ s(age, by=sex) + race"
        model = pb.Model(formula, cycle(analyte), family=family, **LAYOUT)
        people = model._spec.pools.table.sort_values("age")
        compare(f"{analyte}, {family}", model, people.iloc[:: len(people) // 20])


def steep():
    """Random pools on a curve that rises 55-fold, so that one member often holds most of a pool."""
    for sigma, size in ((0.3, 4), (0.6, 4), (1.0, 4), (1.6, 4), (0.6, 10), (1.0, 10)):
        rng, n = np.random.default_rng([size, int(10 * sigma)]), 600
        table = pd.DataFrame({"x": rng.uniform(0, 1, n), "pool": np.arange(n) // size})
        table["y"] = rng.lognormal(4 * table["x"] - sigma**2 / 2, sigma)
        table["y"] = table.groupby("pool")["y"].transform("mean")
        model = pb.Model("y ~ s(x)", table, pool="pool", family="lognormal")
        at = pd.DataFrame({"x": np.linspace(0.05, 0.95, 10)})
        compare(f"sigma {sigma}, pools of {size}", model, at)


if __name__ == "__main__":
    run_parts(__doc__, speed=speed, check=check, real=real, steep=steep)
