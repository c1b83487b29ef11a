"""The default fit's time, beside that of a pooled response of the same size.

python -m benchmarks.exposure.speed [--studies 12] [--start 0] [--step 1]

Times are CPU seconds on one thread. With `--step 2`, two processes that start at 0 and at 1 share
the cases.
"""

import argparse
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.exposure import studies
from benchmarks.exposure.accuracy import ANALYTES, LOG, Design, source, study

WITHIN_4, PAIRS = Design("both", "within", 4), Design("both", "matched", 4, 1200)
ASSAY_CV = 0.1


class Case(NamedTuple):
    """`changed` names what is done to the table, in `table_of`."""

    design: Design
    term: str = LOG
    age: str = "age"
    changed: str = ""


CASES = [
    Case(Design("both", "within", 4, 600)),
    Case(Design("both", "random", 4, 600)),
    Case(Design("both", "random", 4)),
    *(Case(Design("both", "within", size)) for size in (2, 4, 8)),
    *(Case(WITHIN_4, term) for term in ("s(log(x))", f"{LOG} * male")),
    Case(WITHIN_4, age="s(age)"),
    *(
        Case(WITHIN_4, changed=name)
        for name in ("exact ages", "limit", "assay", "shares", "weights", "normal outcome")
    ),
    Case(Design("both", "within", 8), changed="exact ages"),
    *(Case(Design("both", "within", 4, 10_000), changed=name) for name in ("", "exact ages")),
    Case(PAIRS, "x"),
    Case(PAIRS, "x", age="s(age)"),
    Case(PAIRS, "x", changed="limit"),
]


def table_of(case, number):
    """With the arguments that describe its pools."""
    rng, design = np.random.default_rng([number, 2027]), case.design
    name = source(design, number)
    if design == PAIRS and name in ANALYTES:
        table = studies.real_pairs(rng, name, design.n_people // 2, design.size)
    else:
        table = study(rng, design, name, "x" if design == PAIRS else LOG)[0]
    noise, pool, limit = rng.normal(size=len(table)), table.pool, table.x.quantile(0.3)
    if case.changed == "exact ages":
        return table.assign(age=table.age + rng.random(len(table))), {}
    if case.changed == "limit":
        return table.assign(low=table.x < limit, x=table.x.clip(limit)), {"below_limit": "low"}
    if case.changed == "assay":
        return table.assign(x=table.x * np.exp(ASSAY_CV * noise[pool])), {"assay_cv": ASSAY_CV}
    if case.changed == "shares":
        volume = pd.Series(rng.uniform(1, 2, len(table)))
        mixed = (table.own * volume / volume.groupby(pool).transform("sum")).groupby(pool)
        return table.assign(volume=volume, x=mixed.transform("sum")), {"share": "volume"}
    if case.changed == "weights":
        return table.assign(weight=np.exp(noise / 2)), {"weight": "weight"}
    if case.changed == "normal outcome":
        people = table.assign(x=table.own, y=0.3 * np.log2(table.own) + noise)
        return studies.pooled(rng, people, design.size, within=False), {}
    return table, {}


def statements(case, number):
    """What makes the odds ratio's model, and the pooled response's. That has a smooth or a random
    effect wherever the first has."""
    (table, options), covariates = table_of(case, number), f"{case.age} + male"
    formula, peer = f"y ~ {case.term} + {covariates}", f"x ~ y + {covariates}"
    own, other = {"exposure": f"x ~ {covariates}"}, {}
    if case.term.startswith("s("):
        peer = "x ~ y + s(age) + male"
    if case.design == PAIRS:
        own["matched"], other["dispersion"] = "set", "~ 1"
        table["group"], peer = table["pool"] // 2, f"{peer} + (1 | group)"
        if table.groupby("set").age.nunique().max() == 1:
            formula = f"y ~ {case.term}"
    stated = partial(pb.Model, data=table, pool="pool", **options)
    return partial(stated, formula, **own), partial(stated, peer, **other)


def seconds_of(stated):
    """With whether the fit needed chains."""
    start = time.process_time()
    fit = stated().fit(1, progress=False)
    return time.process_time() - start, "chain_draws" in fit.options.get("laplace", ["chain_draws"])


def both_times(case, number):
    return np.ravel([seconds_of(each) for each in statements(case, number)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for option, default in (("--studies", 12), ("--start", 0), ("--step", 1)):
        parser.add_argument(option, type=int, default=default)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    both_times(CASES[0], 99)
    for case in CASES[given.start :: given.step]:
        own, chains, peer, _ = np.array([both_times(case, n) for n in range(given.studies)]).T
        print(
            f"{case.design[1:4]} {case[1:]}: {np.median(own):.2f} s against {np.median(peer):.2f} "
            f"s, {np.median(own) / np.median(peer):.1f} times; in all {own.sum() / peer.sum():.1f} "
            f"times; {chains.sum():.0f} with chains; at most {own.max():.0f} s",
            flush=True,
        )
