import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from benchmarks.planning.widths import simulated_widths
from pooled_bayes.data.studies import POPULATIONS
from pooled_bayes.estimators.latent.evidence import Evidence
from pooled_bayes.estimators.latent.model import LatentModel, default_basis
from pooled_bayes.planning.guess import make_guess
from pooled_bayes.planning.precision import ExpectedEvidence

NO_GUESS = dict.fromkeys(["curve", "sd", "assay_sd", "assay_cv", "earlier"])


def test_expected_evidence_is_the_average_of_the_evidence():
    rng = np.random.default_rng(1)
    data = pb.simulate("D2", n_people=50, size=4, seed=1).data
    model, count = LatentModel(data, default_basis(data.x), pb.Priors()), data.n_pools
    mean, (variance, noise) = rng.normal(size=count), rng.uniform(0.05, 0.4, (2, count))
    phi = model.hyperprior.mean + 0.5 * rng.normal(size=model.hyperprior.mean.size)
    # These studies have exactly that mean and variance, and the log density is quadratic.
    steps = np.diag(np.sqrt(count * variance))
    each = [Evidence(model, mean + s, noise=noise).gradient(phi) for s in [*steps, *-steps]]

    density, slope = ExpectedEvidence(model, mean, variance, noise).gradient(phi)

    assert_allclose(density, np.mean([value for value, _ in each]), rtol=1e-8)
    assert_allclose(slope, np.mean([gradient for _, gradient in each], axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "design", "assay_sd"), [("peak", "homogeneous", 1.0), ("plateau", "random", 0.0)]
)
def test_the_width_is_within_15_percent_of_the_simulated_one(name, design, assay_sd):
    population, rng = POPULATIONS[name], np.random.default_rng(1)
    x = population.draw_x(rng, 500)
    plan = pb.plan_pools(
        x, 110, design=design, curve=population.mean, sd=population.sd, assay_sd=assay_sd, seed=1
    )
    widths = simulated_widths(population, x, plan.pool, assay_sd, 6, rng)
    assert plan.width == pytest.approx(widths.mean(), rel=0.15)


def test_an_earlier_fit_supplies_the_guesses():
    study = pb.simulate("puberty", design="homogeneous", seed=1)
    earlier = pb.fit(study.data, inference="closed-form", assay_sd=0.5, draws=250, seed=1)
    plan = pb.plan_pools(study.data.x, study.data.n_pools, earlier=earlier, seed=1)
    own = float((earlier.bands["upper"] - earlier.bands["lower"]).mean())
    assert plan.width == pytest.approx(own, rel=0.15)
    assert "curve as in the earlier fit; sd as in the earlier fit; assay_sd 0.5" in repr(plan)

    with pytest.warns(pb.PooledBayesWarning, match="stay level beyond"):
        guess = make_guess(np.array([4.0, 60.0]), **NO_GUESS | {"earlier": earlier, "sd": 7})
    assert_allclose(guess.sd(np.array([10.0])), 7)
    assert_allclose(guess.curve(np.array([60.0])), 16, atol=1.5)


def test_differences_between_earlier_groups_count_as_spread():
    rng = np.random.default_rng(1)
    x, sex = rng.uniform(0, 1, 400), rng.integers(2, size=400)
    data = pb.form_pools(x, 6 * sex + rng.normal(size=400), 2, seed=1, strata=sex, group=sex)
    earlier = pb.fit(data, inference="closed-form", draws=50, seed=1)
    guess = make_guess(x, **NO_GUESS | {"earlier": earlier})
    assert_allclose(guess.curve(x).mean(), 6 * sex.mean(), atol=0.2)
    assert_allclose(guess.sd(x).mean(), np.sqrt(1 + 9), rtol=0.1)


def test_pools_have_the_moments_of_simulated_ones():
    rng, x = np.random.default_rng(1), np.array([0.0, 1.0, 2.0, 3.0, 4.0])
    given = {"curve": {0: 10, 4: 30}, "sd": lambda x: 1 + x, "assay_sd": 0.5, "assay_cv": 0.1}
    guess = make_guess(x, **NO_GUESS | given)
    y = 10 + 5 * x + (1 + x) * rng.normal(size=(100_000, 5))
    true = np.c_[y[:, :2].mean(axis=1), y[:, 2:].mean(axis=1)]
    error = 0.5 * rng.normal(size=true.shape) + 0.1 * true * rng.normal(size=true.shape)
    moments = guess.of_pools(pb.PooledData(x, [0, 0, 1, 1, 1], np.zeros(5)))
    assert_allclose(moments, [true.mean(axis=0), true.var(axis=0), error.var(axis=0)], rtol=0.02)


def test_small_sorted_pools_lose_nothing_among_thousands():
    x = np.linspace(0, 1, 4200)
    alone, paired = (pb.plan_pools(x, max_size=size, seed=1).width for size in (1, 2))
    fewer = pb.plan_pools(x, max_size=4, seed=1).width
    assert [alone, paired] == pytest.approx([fewer, fewer], rel=0.06)


def test_the_width_follows_the_units():
    x = np.linspace(0, 1, 60)
    plain, scaled = pb.plan_pools(x, 20, seed=1), pb.plan_pools(50 * x + 20, 20, sd=1e3, seed=1)
    assert scaled.width == pytest.approx(1e3 * plain.width, rel=1e-3)
