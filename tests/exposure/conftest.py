"""A small case-control study whose exposure was measured in pools."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pooled_bayes as pb


@pytest.fixture(scope="session")
def study():
    """Pools of four within outcome. The log odds ratio of `x` is 0.5, and `own` is each one's."""
    rng, n = np.random.default_rng(1), 20_000
    people = pd.DataFrame({"age": rng.integers(4, 15, n) * 5.0, "sex": rng.choice(["f", "m"], n)})
    people["own"] = np.exp(0.015 * (people["age"] - 45) + rng.normal(0, 0.6, n))
    people["y"] = 1 * (rng.random(n) < expit(-4 + 0.5 * people["own"] + 0.02 * people["age"]))
    people = people.groupby("y").sample(240, random_state=rng).reset_index(drop=True)
    people["pool"] = people.index // 4
    people["x"] = people.groupby("pool")["own"].transform("mean")
    people["z"] = 0.5 * people["own"] + rng.normal(size=len(people))
    # Members of a pool are not neighbours, so that a mistake in their order shows.
    return people.sample(frac=1, random_state=rng).reset_index(drop=True)


@pytest.fixture(scope="session")
def state(study):
    def model(formula="y ~ x + age + sex", table=study, **options):
        options = {"exposure": "x ~ age + sex", "exposure_family": "lognormal"} | options
        return pb.Model(formula, table, pool="pool", **options)

    return model
