import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb


@pytest.fixture(scope="package")
def people():
    """Lognormal people in pools of 4 within sex and site, with unequal survey weights."""
    rng, n = np.random.default_rng(1), 800
    table = pd.DataFrame({"pool": np.arange(n) // 4, "age": rng.integers(20, 80, n)})
    table["sex"] = np.where(table["pool"] % 2, "male", "female")
    table["site"] = np.array(["north", "south", "west"])[table["pool"] // 2 % 3]
    table["weight"] = np.where(table["site"] == "west", 3.0, 1.0)
    mean = np.exp(table["age"] / 40 + 0.4 * (table["sex"] == "male") + (table["site"] == "west"))
    own = mean * rng.lognormal(-0.18, 0.6, n)
    return table.assign(y=own.groupby(table["pool"]).transform("mean"))


@pytest.fixture(scope="package")
def fit(people):
    options = {"pool": "pool", "weight": "weight", "family": "lognormal", "dispersion": "~ sex"}
    return pb.Model("y ~ age + sex + site", people, **options).fit(1, "laplace", draws=250)
