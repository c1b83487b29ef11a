import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb


@pytest.fixture
def pools():
    """One row a pool of five, with nothing measured yet."""
    rng, n = np.random.default_rng(1), 200
    table = pd.DataFrame({"age": rng.uniform(12, 80, n), "bmi": rng.uniform(18, 35, n)})
    table["x"], table["male"] = rng.uniform(-2, 2, n), rng.random(n) < 0.5
    table["sex"], table["race"] = np.where(table["male"], "m", "f"), rng.choice(list("abc"), n)
    table["date"] = pd.Timestamp("2020-07-01") + pd.to_timedelta(rng.integers(0, 200, n), "D")
    return table


@pytest.fixture
def fitted():
    """Fit a formula to a table whose pools have this mean, and little noise."""

    def fit(formula, table, mean, **options):
        y = mean + np.random.default_rng(2).normal(0, 0.05, len(table))
        options = {"size": 5, "family": "normal", "dispersion": "~ 1", **options}
        return pb.Model(formula, table.assign(y=y), **options).fit(1, "laplace", draws=100)

    return fit
