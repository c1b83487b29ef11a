import numpy as np
import pytest

import pooled_bayes as pb


def _pools(x, y, sizes, design, error=0.0, **columns):
    """Pools whose sizes cycle through `sizes`; `error` is added to the first pools' values."""
    order = np.argsort(x) if design == "homogeneous" else np.arange(x.size)
    pool = np.empty(x.size, dtype=int)
    pool[order] = np.repeat(np.arange(x.size), np.resize(sizes, x.size))[: x.size]
    value = np.bincount(pool, y) / np.bincount(pool)
    value += np.resize(error, value.size)
    return pb.PooledData(x, pool, value[pool], design=design, **columns)


@pytest.fixture(scope="session")
def pools():
    return _pools


@pytest.fixture(scope="session")
def people():
    """Draw x uniform on [0, 1], and y normal about 2x with sd 1."""

    def draw(n, seed=0):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=n)
        return x, rng.normal(2 * x)

    return draw


@pytest.fixture(scope="session")
def pairs(pools, people):
    return pools(*people(2000), [2], "random", names={"x": "age", "response": "pfos"})
