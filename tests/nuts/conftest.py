"""A small study, and graphs that are evaluated without being compiled."""

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.data.reading import read_study
from pooled_bayes.inference.stack import library
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.formulas.building import specify
from pooled_bayes.model.formulas.parsing import column_kinds, parse


@pytest.fixture(scope="session")
def table():
    """Forty pools of three with unequal shares, some of them beyond a limit."""
    rng, pool = np.random.default_rng(1), np.arange(120) // 3
    people = pd.DataFrame({"pool": pool, "site": (pool % 8).astype(str), "g": pool % 3})
    people[["x", "z", "share", "weight"]] = rng.uniform(1, 2, (120, 4))
    people["g"] = people["g"].map(dict(enumerate("abc")))
    y = np.exp(np.sin(3 * people["x"]) + rng.normal(0, 0.3, 8)[pool % 8] + rng.normal(0, 0.5, 120))
    value = np.bincount(pool, people["share"] * y) / np.bincount(pool, people["share"])
    low, high = np.quantile(value, [0.1, 0.9])
    return people.assign(
        y=value[pool],
        again=(value * rng.lognormal(0, 0.1, 40))[pool],
        clipped=value.clip(low, high)[pool],
        below=(value < low)[pool],
        above=(value > high)[pool],
        positive=(value > np.median(value))[pool],
        retest=np.where((value > high)[pool], y > high, np.nan),
    )


@pytest.fixture(scope="session")
def stated(table):
    def state(text, family="normal", reading=(), **columns):
        formula = parse(text)
        named = {
            "response": formula.response,
            "columns": formula.columns,
            "kinds": column_kinds(formula),
        }
        pools = read_study(table, pool="pool", share="share", **named, **columns)
        return specify(pools, formula, FAMILIES[family], pb.Priors(), **dict(reading))[0]

    return state


@pytest.fixture(scope="session")
def interpreted():
    def function(inputs, outputs):
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        return library("pytensor").function(inputs, outputs, **options)

    return function
