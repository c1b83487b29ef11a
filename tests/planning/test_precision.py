import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from benchmarks.planning.widths import simulated_widths
from pooled_bayes.data.studies import POPULATIONS
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.expected import ExpectedEvidence, Truth, expected_spec
from pooled_bayes.model.priors import Units
from pooled_bayes.planning.guess import make_guess
from pooled_bayes.planning.precision import CurvePrecision

LAYOUT = {"pool": "pool", "family": "normal"}
NO_GUESS = dict.fromkeys(["curve", "sd", "assay_sd", "assay_cv", "earlier"])


def test_expected_evidence_is_the_average_of_the_evidence():
    rng, pool = np.random.default_rng(1), np.arange(48) // 4
    table = pd.DataFrame({"x": rng.random(48), "pool": pool, "site": pool % 3})
    truth = Truth(np.sin(5 * table["x"].to_numpy()), rng.normal(-1, 0.5, 48))

    def spec(values):
        model = pb.Model("y ~ s(x) + (1|site)", table.assign(y=values[pool]), **LAYOUT)
        model._spec.set_units(Units(0.0, 1.0))
        return model._spec

    def evidence(spec):
        return Evidence.around(spec, np.zeros(spec.mean.size), phi)

    any_study = spec(rng.normal(size=12))
    phi = any_study.hyperprior.mean + 0.5 * rng.normal(size=any_study.hyperprior.mean.size)
    mean = np.bincount(pool, truth.predictor) / 4
    # These studies have exactly that mean and variance, and the log density is quadratic.
    steps = np.diag(np.sqrt(12 * np.bincount(pool, np.exp(truth.log_dispersion)) / 16))
    each = [evidence(spec(mean + step)).conditional(phi) for step in [*steps, *-steps]]

    found = ExpectedEvidence(evidence(expected_spec(any_study, truth)), phi).conditional(phi)

    assert any_study.nested is not None
    assert_allclose(found.log_density, np.mean([fit.log_density for fit in each]), rtol=1e-7)
    assert_allclose(found.mean, np.mean([fit.mean for fit in each], axis=0), atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*Every pool is positive")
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


def test_a_skewed_earlier_fit_gives_its_sd_on_the_responses_scale():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.random(1000), "y": rng.lognormal(1, 0.6, 1000)})
    earlier = pb.Model("y ~ x", table, size=1, family="lognormal").fit(seed=1, draws=50)
    guess, x = make_guess(table["x"].to_numpy(), **NO_GUESS | {"earlier": earlier}), np.array([0.5])
    assert_allclose([guess.curve(x), guess.sd(x)], [[table.y.mean()], [table.y.std()]], rtol=0.1)


def test_pooling_is_never_more_precise_than_measuring_everybody():
    x = np.linspace(0, 1, 320)
    # A flat curve leaves the most to the priors, whose units once shrank with the pools' spread.
    guess = make_guess(x, **NO_GUESS | {"curve": 0, "sd": 1})
    precision = CurvePrecision(x, guess, x[::20])
    unbounded = precision.own_sd(np.arange(320) // 16)
    assert unbounded.mean() > precision.alone.mean()
    assert np.all(precision.sd(np.arange(320) // 2) >= precision.alone)


def test_the_default_curve_comes_with_a_caution():
    x = np.linspace(0, 1, 20)
    assert "up to 4 times" in repr(pb.plan_pools(x, 20, sd=1))
    assert "times" not in repr(pb.plan_pools(x, 20, sd=1, curve=3))


def test_small_sorted_pools_lose_nothing_among_thousands():
    x = np.linspace(0, 1, 4200)
    alone, paired = (pb.plan_pools(x, max_size=size, seed=1).width for size in (1, 2))
    fewer = pb.plan_pools(x, max_size=4, seed=1).width
    assert [alone, paired] == pytest.approx([fewer, fewer], rel=0.06)


def test_the_width_follows_the_units():
    x = np.linspace(0, 1, 60)
    plain, scaled = pb.plan_pools(x, 20, seed=1), pb.plan_pools(50 * x + 20, 20, sd=1e3, seed=1)
    assert scaled.width == pytest.approx(1e3 * plain.width, rel=1e-3)
