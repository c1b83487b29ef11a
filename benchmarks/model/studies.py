"""Pooled studies of a real population, whose means and percentiles are known."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

# The defaults' constants were chosen on the first analytes, and never on the second.
TUNED = ("lead", "cholesterol", "crp", "cotinine", "testosterone", "mep")
HELD_OUT = ("mercury", "triglycerides", "pfos")
CUTS = [20, 40, 60]
AGES = np.arange(13.0, 80, 3)
PEOPLE = 2000


def data_file(name):
    return Path(os.environ["POOLED_BAYES_DATA"], "data", name)


@cache
def population(analyte):
    """Everyone in NHANES 2005-2018 with a value, which is `y`."""
    people = pd.read_csv(data_file("nhanes_people.csv.gz"), usecols=["age", "sex", analyte])
    people = people.dropna().rename(columns={analyte: "y"})
    return people.assign(band=np.searchsorted(CUTS, people["age"], side="right"))


@cache
def truth(analyte):
    """A row for each cell, in a table's order, and a column for each statistic."""
    cells = population(analyte).groupby(["sex", "band"])["y"]
    found = {
        "mean": cells.mean(),
        "geometric_mean": cells.agg(lambda y: np.exp(np.log(y).mean())),
        "median": cells.median(),
        **{f"p{percent}": cells.quantile(percent / 100) for percent in (95, 5, 99)},
    }
    return pd.DataFrame(found)


@cache
def true_ratios(analyte):
    """Men over women in each age band, with both reweighted to the ages of everyone in it."""

    def statistics(own):
        weight = (own["of_age"] / own["of_age_and_sex"]).to_numpy()
        p95 = np.quantile(own["y"], 0.95, weights=weight, method="inverted_cdf")
        return pd.Series({"mean": np.average(own["y"], weights=weight), "p95": p95})

    people = population(analyte)
    people = people.assign(
        of_age=people.groupby("age")["y"].transform("size"),
        of_age_and_sex=people.groupby(["age", "sex"])["y"].transform("size"),
    )
    cells = people.groupby(["sex", "band"]).apply(statistics)
    return cells.loc["male"] / cells.loc["female"]


def study(analyte, size, strata, rng):
    """People drawn with replacement, and pooled within `strata`. `y` becomes the pool's value."""
    everyone = population(analyte)
    groups = [group for _, group in everyone.groupby(strata)] if strata else [everyone]
    ends = np.round(np.cumsum([0, *map(len, groups)]) / len(everyone) * PEOPLE / size).astype(int)
    drawn = [
        group.iloc[rng.integers(len(group), size=size * n_pools)]
        for group, n_pools in zip(groups, np.diff(ends), strict=True)
    ]
    people = pd.concat(drawn, ignore_index=True).assign(pool=np.arange(PEOPLE) // size)
    return people.assign(y=people.groupby("pool")["y"].transform("mean"))


@cache
def true_curve(analyte):
    """The mean at `AGES`: a local line through everyone, with a normal kernel of sd 2 years."""
    age, y = population(analyte)[["age", "y"]].to_numpy().T
    return np.array([np.polyfit(age - a, y, 1, w=np.exp(-((age - a) ** 2) / 16))[1] for a in AGES])
