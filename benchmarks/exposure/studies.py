"""Simulated and real people with a pooled exposure, and logistic regression on known exposures."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

POPULATION = 100_000


def simulated(rng, term, slope, intercept, size=POPULATION):
    """A lognormal exposure `x` that rises with age, and an outcome `y` that follows both."""
    age, male = rng.integers(20, 80, size), rng.integers(2, size=size)
    x = np.exp(0.015 * (age - 50) + 0.2 * male + 0.7 * rng.normal(size=size))
    dose = np.log2(x) if term.startswith("log2") else x
    y = rng.random(size) < expit(intercept + slope * dose + 0.02 * (age - 50) + 0.3 * male)
    return pd.DataFrame({"y": 1.0 * y, "x": x, "age": age, "male": male})


def sample_by_outcome(rng, people, n):
    """As many cases as controls."""
    return people.groupby("y").sample(n // 2, random_state=rng).reset_index(drop=True)


def sample_matched(rng, people, n):
    """Cases, and as many controls of each sex and decade of age."""
    cases, controls = people[people.y == 1].sample(n // 2, random_state=rng), people[people.y == 0]
    strata = controls.groupby([controls.age // 10, "male"])
    counts = cases.groupby([cases.age // 10, "male"]).size()
    matched = [strata.get_group(key).sample(k, random_state=rng) for key, k in counts.items()]
    return pd.concat([cases, *matched], ignore_index=True)


def without_effect(rng, people):
    """The exposures shuffled among people of one age and sex."""
    return people.assign(x=people.groupby(["age", "male"]).x.transform(rng.permutation))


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


def logistic(people, column, term, weight=1.0):
    """The maximum likelihood slope of the exposure in `column`, and its standard error."""
    dose = np.log2(people[column]) if term.startswith("log2") else people[column]
    design = np.c_[dose, np.ones(len(people)), people.age - 50, people.male]
    found = np.zeros(4)
    for _ in range(12):
        chance = expit(design @ found)
        covariance = np.linalg.inv((design.T * (weight * chance * (1 - chance))) @ design)
        found += covariance @ design.T @ (weight * (people.y.to_numpy() - chance))
    return found[0], np.sqrt(covariance[0, 0])
