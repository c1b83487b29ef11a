"""The curvature from differences, and the approximation given one unknown."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.laplace.algebra import Quadratic
from pooled_bayes.inference.laplace.conditioned import has_long_tail
from pooled_bayes.inference.laplace.curvature import Differences, curvature_of
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import laplace_draws
from pooled_bayes.inference.laplace.expansion import Expansion, centred, expanded_mode
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.inference.likelihood import Likelihood
from pooled_bayes.model.exposure import Joint


@pytest.mark.parametrize("loosening", [0.0, 3.0])
def test_the_informed_directions_give_the_posterior_of_the_whole_hessian(state, study, loosening):
    table = study.assign(age=study["age"] + study.index % 5)
    found = JointMode.of(Joint.of(state("y ~ x + s(age)", table, exposure="x ~ s(age)")._spec))
    spec, fit, phi = found.likelihood.spec, found.peak.conditional, found.peak.phi
    differences = Differences.along(found.likelihood, phi, fit)
    quick = differences.at(fit.mean)

    def times(rows):
        gradients = found.likelihood.gradient(fit.mean + 1e-5 * np.r_[rows, -rows], phi[None])[1]
        up, down = np.split(gradients, 2)
        return (down - up) / 2e-5

    judged = (spec.judged(np.eye(spec.size)) - spec.judged(np.zeros((1, spec.size)))).T
    own, whole = (
        Expansion(spec, data).conditional(phi - loosening).variance(judged)
        for data in (quick, curvature_of(spec, times))
    )

    assert len(differences.measured) < spec.size / 3
    assert_allclose(np.sqrt(own), np.sqrt(whole), rtol=0.03)


def test_holding_an_entry_and_blending_are_literal():
    rng = np.random.default_rng(0)
    one, other = (
        Quadratic(
            rng.normal(),
            rng.normal(size=7),
            np.asfortranarray(np.tril(rng.normal(size=(4, 4)))),
            rng.normal(size=(3, 4)),
            rng.random(3),
        )
        for _ in range(2)
    )
    theta = rng.normal(size=(5, 7))

    assert_allclose(one.held(2, 0.7)(theta), one(np.where(np.arange(7) == 2, 0.7, theta)))
    assert_allclose(one.towards(other, 0.2)(theta), 0.8 * one(theta) + 0.2 * other(theta))


class Ridge(Likelihood):
    """θ's first entry follows tanh of the entry `held`, which the likelihood also favours. All the
    others are near zero."""

    is_costly, reach, sd = True, np.inf, 0.08

    def __init__(self, real):
        self.spec, self.observation, self.held = real.spec, real.observation, real.spec.least_normal

    def __call__(self, theta, phi):
        return self.gradient(theta, phi)[0]

    def gradient(self, theta, phi):
        bend, gaps = np.tanh(theta[:, self.held]), theta.copy()
        gaps[:, 0], gaps[:, self.held] = theta[:, 0] - bend, 0
        by_theta = -gaps / self.sd**2
        by_theta[:, self.held] = (1.5 - by_theta[:, 0]) * (1 - bend**2)
        return 1.5 * bend - np.sum(gaps**2, axis=1) / (2 * self.sd**2), by_theta, 0 * phi


def test_a_curved_ridge_is_drawn_as_quadrature_has_it(state):
    found = JointMode.of(Joint.of(state()._spec))
    ridge, phi = Ridge(found.likelihood), found.mode.phi
    spec, rng = ridge.spec, np.random.default_rng(0)
    start = np.zeros(spec.size), phi, curvature_of(spec, lambda rows: rows)
    mode = centred(expanded_mode(lambda theta: ridge, *start)[0], ridge)
    prior = ThetaPrior.at(spec, phi).added_to(np.zeros((spec.size, spec.size)), spec.size)
    values, variance = np.linspace(-6, 6, 1001), ridge.sd**2 + 1 / prior[0, 0]
    density = np.exp(1.5 * np.tanh(values) - values**2 / 2 - np.tanh(values) ** 2 / variance / 2)
    levels = [0.05, 0.5, 0.95]

    plain = laplace_draws(mode, 4000, rng, False, ridge)
    drawn = found._replace(mode=mode, likelihood=ridge).quick_draws(4000, rng, False)

    assert has_long_tail(mode, ridge, ridge.held)
    assert not has_long_tail(mode, ridge, 1)
    assert not diagnose(plain.figures, 4000).passed
    assert diagnose(drawn.figures, 4000).passed
    exact = np.interp(levels, np.cumsum(density) / density.sum(), values)
    assert_allclose(np.quantile(drawn.theta[:, ridge.held], levels), exact, atol=0.12)
