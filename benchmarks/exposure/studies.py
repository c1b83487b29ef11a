"""Simulated and real people with a pooled exposure, and logistic regression on known exposures."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

POPULATION = 100_000


def dose(x, term):
    return np.log2(x) if term.startswith("log2") else x


def simulated(rng, term, slope, intercept, size=POPULATION):
    """A lognormal exposure `x` that rises with age, and an outcome `y` that follows both."""
    age, male = rng.integers(20, 80, size), rng.integers(2, size=size)
    x = np.exp(0.015 * (age - 50) + 0.2 * male + 0.7 * rng.normal(size=size))
    y = rng.random(size) < expit(intercept + slope * dose(x, term) + 0.02 * (age - 50) + 0.3 * male)
    return pd.DataFrame({"y": 1.0 * y, "x": x, "age": age, "male": male})


def sample_by_outcome(rng, people, n, *, replace=False):
    """As many cases as controls. Where the truth is the fit to these `people` themselves, they must
    be drawn with replacement, and otherwise without."""
    drawn = people.groupby("y").sample(n // 2, replace=replace, random_state=rng)
    return drawn.reset_index(drop=True)


def matched(rng, n_sets, size, term, slope):
    """Pairs that share half of the exposure's log variance, in pools that keep the matching."""
    number = np.arange(2 * n_sets) // 2
    people = simulated(rng, term, slope, intercept=0, size=number.size).assign(set=number)
    shared = rng.normal(0, 0.5, n_sets)[number]
    own = rng.lognormal(0.015 * (people.age - 50) + 0.2 * people.male + shared, 0.5)
    risk = slope * dose(own, term) + 0.02 * people.age + 0.3 * people.male
    y = (risk + rng.gumbel(size=number.size)).groupby(number).rank().astype(int) - 1
    people = people.assign(y=y, own=own, pool=2 * (number // size) + y)
    return people.assign(x=people.groupby("pool").own.transform("mean"))


def real_pairs(rng, analyte, n_sets, size):
    """Cases, each with a control of their age and sex, in pools that keep the matching."""
    people, alike = real(analyte).sample(frac=1, random_state=rng), ["age", "male"]
    pair = people.groupby([*alike, people.groupby(["y", *alike]).cumcount()]).ngroup()
    chosen = rng.choice(np.flatnonzero(np.bincount(pair) == 2), n_sets, replace=False)
    people = people.assign(set=pd.Index(chosen).get_indexer(pair)).query("set >= 0")
    people = people.assign(own=people.x, pool=2 * (people.set // size) + people.y.astype(int))
    return people.assign(x=people.groupby("pool").own.transform("mean"))


def without_effect(rng, people):
    """The outcomes drawn anew from their logistic regression on age and sex alone. Shuffling the
    exposures would leave an effect, since neither they nor the real log odds are linear in age."""
    design = np.c_[np.ones(len(people)), people.age - 50, people.male]
    chance = expit(design @ _newton(design, people.y.to_numpy())[0])
    return people.assign(y=1.0 * (rng.random(len(people)) < chance))


@cache
def real(analyte):
    """Adults of NHANES with the analyte as `x` and diabetes as `y`."""
    people = pd.read_csv(Path(os.environ["POOLED_BAYES_DATA"]) / "data/nhanes_people.csv.gz")
    people = people.assign(x=people[analyte], y=people.diabetes, male=1 * (people.sex == "male"))
    return people.loc[people.age >= 20, ["y", "x", "age", "male"]].dropna()


def pooled(rng, people, size, *, within):
    """Random pools, within outcome or not. `x` becomes the pool's mean, and `own` keeps it."""
    people = people.sample(frac=1, random_state=rng).reset_index(drop=True)
    stratum = people.y.astype(int) * within
    pool = 2 * (people.groupby(stratum).cumcount() // size) + stratum
    return people.assign(pool=pool, own=people.x, x=people.x.groupby(pool).transform("mean"))


def measured(rng, sheet, everyone):
    """A plan's pools, whose members take the exposures of like people of the population."""
    alike = ["y", "age", "male"]
    values = dict(list(everyone.groupby(alike).x))
    own = [rng.choice(values[key]) for key in sheet[alike].itertuples(index=False, name=None)]
    return sheet.assign(x=pd.Series(own, sheet.index).groupby(sheet.pool).transform("mean"))


def logistic(people, column, term, weight=1.0):
    """The maximum likelihood slope of the exposure in `column`, and its standard error."""
    design = np.c_[dose(people[column], term), np.ones(len(people)), people.age - 50, people.male]
    found, covariance = _newton(design, people.y.to_numpy(), weight)
    return found[0], np.sqrt(covariance[0, 0])


def _newton(design, y, weight=1.0):
    found = np.zeros(design.shape[1])
    for _ in range(12):
        chance = expit(design @ found)
        covariance = np.linalg.inv((design.T * (weight * chance * (1 - chance))) @ design)
        found += covariance @ design.T @ (weight * (y - chance))
    return found, covariance
