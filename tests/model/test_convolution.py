"""The convolved likelihood of unlike members, against numerical integrals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import pooled_bayes as pb
from pooled_bayes.model.convolution import Convolution
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.observation.positive_mean import Convolved

LAWS = {
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=mean * np.exp(-(sd**2) / 2)),
    "gamma": lambda mean, sd: stats.gamma(sd**-2, scale=mean * sd**2),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("means", "sds"), [((0.9, 0.02), (0.3, 1.0)), ((0.1, 0.3), (1.4, 0.5)), ((2, 0.5), (0.8, 0.2))]
)
def test_two_members_have_the_integral_of_their_densities(name, means, sds):
    one, other = map(LAWS[name], means, sds)
    density = quad(lambda x: one.pdf(x) * other.pdf(1 - x), 0, 1, points=[0.9, 0.99])[0]
    below = quad(lambda x: one.cdf(1 - x) * other.pdf(x), 0, 1, points=[0.01, 0.1])[0]
    convolution = Convolution(FAMILIES[name].transforms, np.arange(0, 8, 2), np.array([0, -1, 1]))

    found = convolution(np.log([means * 3]), 2 * np.log([sds * 3]), 0.0)[0]

    assert_allclose(found[0], [density, below, 1 - below], rtol=0.01)


def test_many_gamma_members_of_one_scale_add_up_to_a_gamma():
    shapes, scale = np.random.default_rng(1).uniform(0.2, 4, 12), 0.05
    convolution = Convolution(FAMILIES["gamma"].transforms, np.array([0, 12]), np.zeros(1))

    found = convolution(np.log([shapes * scale]), -np.log([shapes]), 0.0)[0]

    assert_allclose(found, stats.gamma(shapes.sum(), scale=scale).pdf(1), rtol=0.01)


def test_an_assays_error_is_integrated_over():
    people = pd.DataFrame({"x": [0.0, 1] * 4, "pool": np.arange(8) // 2})
    people["y"] = np.repeat([0.6, 1.0, 2.0, 3.5], 2)
    model = pb.Model("y ~ 1", people, pool="pool", family="gamma", assay_cv=0.25)
    observation, variance = model._spec.observation, np.log1p(0.25**2)
    error = LAWS["lognormal"](1, np.sqrt(variance))
    literal = [
        quad(lambda e, y=y: stats.gamma(2, scale=0.75).pdf(y / e) / e * error.pdf(e), 0.1, 5)[0]
        for y in people["y"][::2]
    ]

    law = Summary(np.log([[1.5]]), np.zeros((1, 1)))
    found = Convolved(observation, np.ones(4, bool)).log_likelihood(observation.members, law, {})

    assert_allclose(found[0], np.log(literal), atol=0.01)
