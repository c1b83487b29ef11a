import numpy as np
import pytest

import pooled_bayes as pb


@pytest.fixture(scope="session")
def make():
    """Clusters of unequal sizes in shuffled rows, with x and the errors correlated within them."""

    def make(seed=1, n_clusters=25, largest=9, extra=(), covariates=False):
        rng = np.random.default_rng(seed)
        sizes = np.r_[1, largest, rng.integers(2, largest, n_clusters - 2)]
        cluster = rng.permutation(np.repeat(np.arange(n_clusters), sizes))
        x = (0.3 * rng.random(n_clusters)[cluster] + rng.random(cluster.size)) / 1.3
        y = np.sin(4 * x - 2) + 0.3 * (
            rng.normal(size=n_clusters)[cluster] + rng.normal(size=x.size)
        )
        others = {"own": rng.random(x.size), "shared": rng.random(n_clusters)[cluster]}
        terms = {"z": 3 + x + rng.normal(size=x.size), "kind": rng.choice(["a", "b"], x.size)}
        if covariates:
            y += 0.5 * terms["z"] - (terms["kind"] == "b")
        regressors = {"x": x, **{name: others[name] for name in extra}}
        return pb.clustered.ClusteredData(
            regressors, y, cluster, covariates=terms if covariates else None
        )

    return make
