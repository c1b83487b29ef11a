"""No topic's choice of bandwidth depends on the units of x or y.

Evenly spaced x is the hard case: it makes the criterion flat, and puts people on windows' edges.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb


def pools(x, y, design="homogeneous"):
    return pb.form_pools(x, y, 3, design, 1)


def clusters(x, y):
    return pb.clustered.ClusteredData(x, y, np.arange(x.size) // 3)


TOPICS = {
    "average": lambda x, y, kernel: pb.smooth(pools(x, y), "average", kernel=kernel),
    "product": lambda x, y, kernel: pb.smooth(pools(x, y), "product", kernel=kernel),
    "marginal": lambda x, y, kernel: pb.smooth(pools(x, y, "random"), "marginal", kernel=kernel),
    "clustered": lambda x, y, kernel: pb.clustered.smooth(clusters(x, y), kernel=kernel),
    "density": lambda x, y, kernel: pb.density(pools(x, y), kernel=kernel),
}


@pytest.mark.parametrize("kernel", ["epanechnikov", "uniform"])
@pytest.mark.parametrize("topic", TOPICS)
@pytest.mark.parametrize(("n", "seed"), [(60, 0), (65, 5)])
@pytest.mark.filterwarnings("ignore:.*fewer than 4 pools")
def test_the_bandwidth_and_the_bands_follow_the_units(topic, kernel, n, seed):
    x = np.arange(n) / 10
    y = np.sin(x) + np.random.default_rng(seed).normal(0, 0.3, n)
    name = "quantiles" if topic == "density" else "upper"
    expected = TOPICS[topic](x, y, kernel)

    for x_unit, y_unit in [(1e4, 1), (7.3, 1), (1, 1e-6)]:
        actual = TOPICS[topic](x_unit * x, y_unit * y, kernel)

        assert_allclose(actual.attrs["bandwidth"] / x_unit, expected.attrs["bandwidth"], rtol=1e-7)
        assert_allclose(actual[name] / y_unit, expected[name], rtol=0, atol=1e-4)
