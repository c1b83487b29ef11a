"""The building blocks against the closed form and literal densities. One graph is compiled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb
from pooled_bayes.inference.nuts import sampler
from pooled_bayes.inference.nuts.operations import pm
from pooled_bayes.inference.stack import library


def standard(data, **options):
    with pb.Blocks(data) as blocks:
        curve = blocks.curve()
        blocks.observe(curve(data.x), blocks.variance())
    return blocks.sample(seed=1, **options)


@pytest.fixture(scope="module")
def rebuilt(study):
    return standard(study.data, chains=2, tune=300, draws=500)


@pytest.fixture(scope="module")
def small():
    """Unequal shares, because equal ones would hide a missing weight."""
    rng = np.random.default_rng(1)
    x, z = rng.uniform(0, 1, (2, 40))
    y, share = np.exp(x + rng.normal(0, 0.3, 40)), rng.uniform(1, 3, 40)
    return pb.form_pools(x, y, size=2, seed=1, share=share, covariates={"z": z})


def evaluate(model, outputs, seed=1):
    """The tensors at a random point of the sampler's space, without compiling them."""
    rng, inputs = np.random.default_rng(seed), model.value_vars
    function = library("pytensor").function(
        inputs, model.replace_rvs_by_values(outputs), mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return function(*(rng.normal(size=value.type.shape) for value in inputs))


@pytest.mark.filterwarnings("ignore:The leave-one-out")
@pytest.mark.slow
def test_the_standard_blocks_give_the_standard_posterior(rebuilt, exact):
    for question in ("predict", "quantiles"):
        arguments = {"predict": [exact.bands.x], "quantiles": []}[question]
        found, expected = (getattr(fit, question)(*arguments) for fit in (rebuilt, exact))
        assert np.abs((found.estimate - expected.estimate) / expected.sd).max() < 0.3
        assert_allclose(found.sd, expected.sd, rtol=0.2)
    assert rebuilt.loo().attrs["elpd"] == pytest.approx(exact.loo().attrs["elpd"], abs=1.5)
    assert set(exact._posterior.variables) <= set(rebuilt.idata.posterior.data_vars)


@pytest.mark.slow
def test_the_result_checks_plots_and_saves(rebuilt, tmp_path):
    rebuilt.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")

    assert repr(loaded) == repr(rebuilt)
    assert loaded.check().agreement.passed
    assert loaded.check().exactness.passed is None
    assert loaded.plot().lines


@pytest.mark.slow
def test_other_data_in_other_units_reuse_the_compiled_graph(rebuilt, study):
    other = pb.simulate("D2", n_people=300, size=3, seed=2).data
    other = pb.PooledData(other.x + 50, other.pool, 1000 * other.response + 7)
    before = set(sampler._compiled)

    result = standard(other, chains=1, tune=150, draws=100, grid=[50.5])

    assert set(sampler._compiled) == before
    assert abs(result.bands.estimate - 1000 * study.truth(0.5) - 7) < 4 * result.bands.sd


def test_curves_and_mixing_match_literal_formulas(small):
    z, heights = small.covariates["z"].to_numpy(), np.array([1.0, 4.0, 2.0])
    with pb.Blocks(small) as blocks:
        line = blocks.interpolated(blocks.given(heights), 3)(small.x, by=z)
        outputs = [line, blocks.mix(line), blocks.term("bend", z)(z)]

    found, mixed, bend = evaluate(blocks.model, outputs)

    expected = z * np.interp(small.x, np.linspace(small.x.min(), small.x.max(), 3), heights)
    assert_allclose(found, expected)
    pools = [small.pool_index == pool for pool in range(small.n_pools)]
    assert_allclose(mixed, [np.average(expected[p], weights=small.share[p]) for p in pools])
    assert abs(bend.mean()) < 1e-9 * bend.std()


def test_individuals_have_their_own_density_on_the_pools_constraint(small):
    with pb.Blocks(small) as blocks:
        mean, sd = pm.Flat("mean"), pm.math.exp(pm.Flat("log_sd", shape=small.n_people) / 3)
        people = blocks.individuals(mean, sd**2, lambda u: -2 * pm.math.log(1 + u**2 / 3))
    model, gaps = blocks.model, []
    outputs = [people, mean, sd, model["_deviation"], model["pool_value"].owner.inputs[-1].sum()]

    for seed in range(3):
        y, level, scale, deviation, potential = evaluate(model, outputs, seed)
        assert_allclose(np.bincount(small.pool_index, small.share * y), small.pool_value)
        # In a pool of two, one direction of the deviations is free. The other is idle, and keeps
        # its normal prior. The change to (free part, pool value) divides by the pool's sd.
        weight = small.share * scale
        pool_sd = np.sqrt(np.bincount(small.pool_index, weight**2))
        idle = np.bincount(small.pool_index, weight * deviation) / pool_sd
        literal = stats.t(3).logpdf((y - level) / scale).sum() - np.log(pool_sd).sum()
        literal += stats.norm.logpdf(idle).sum()
        gaps.append(potential + stats.norm.logpdf(deviation).sum() - literal)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(
    ("shape", "valid"), [((), True), (3, True), (20, False), (40, False), ((20, 2), False)]
)
def test_loo_is_withheld_when_pools_may_have_unknowns_of_their_own(small, shape, valid):
    with pb.Blocks(small, family="lognormal") as blocks:
        pm.Normal("_effect_raw", shape=shape)
        z = blocks.covariate("z")
        blocks.observe(blocks.curve()(small.x) + blocks.term("bend", z)(z), blocks.variance())

    assert blocks._has_local_unknowns() is not valid


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_observe_has_the_familys_likelihood_and_pools_can_be_drawn(small, family):
    with pb.Blocks(small, family=family, assay_cv=0.1) as blocks:
        blocks.observe(blocks.given(small.x), 0.04)
    variable, reading = blocks.model["pool_value"], blocks._spec.observation
    pool = reading.summarise(reading.members, small.x, np.full(40, np.log(0.04)), {})

    density = pm.logp(variable, small.pool_value).eval(mode="FAST_COMPILE")
    drawn = pm.draw(variable, 300, random_seed=1, mode="FAST_COMPILE")

    assert_allclose(density, reading.log_likelihood(reading.members, pool, {}))
    assert_allclose(drawn.mean(axis=0), reading.family.link.inverse(pool.location), atol=0.1)


def test_weights_and_replicates_enter_the_density(small):
    again = (small.pool_value * np.resize([0.9, 1.1], 20))[small.pool_index]
    options = {"weight": 1 + small.x, "replicates": {"again": again}}
    data = pb.PooledData(small.x, small.pool, small.response, **options)
    with pb.Blocks(data, family="lognormal") as blocks:
        blocks.observe(pm.Flat("level") + blocks.given(data.x), 0.04)
    model, spec, reading = blocks.model, blocks._spec, blocks._spec.observation
    likelihood = model.logp([model["pool_value"], model["survey_weights"], model["_auxiliary"]])

    found, level, cv = evaluate(model, [likelihood, model["level"], model["assay_cv"]])

    values = {"log_assay_variance": np.log(np.log1p([cv**2]))}
    pool = reading.summarise(spec.members, level + data.x, np.full(40, np.log(0.04)), values)
    literal = spec.powers @ reading.log_likelihood(spec.members, pool, values)
    assert found == pytest.approx(literal + reading.auxiliary(spec.members, values)[0])


def test_what_pymc_cannot_draw_is_refused_with_the_reason(small):
    with pb.Blocks(small) as blocks:
        heights = blocks.curve()(small.x)
        blocks.individuals(0.0, 1.0, lambda u: -(u**2))

    for variable, reason in (
        (heights, "prior_predictive"),
        (blocks.model["pool_value"], "observe"),
    ):
        with pytest.raises(pb.InputError, match=reason):
            pm.draw(variable, mode="FAST_COMPILE")


def observed(blocks):
    blocks.observe(blocks.curve()(blocks.covariate("z")), 1.0)


MISTAKES = {
    "no main curve": lambda b: b.sample(),
    "never meets the pools": lambda b: (b.curve(), b.sample()),
    "ignores the covariates": lambda b: (b.curve(), b.observe(0.0, 1.0), b.sample()),
    "needs the name": lambda b: (observed(b), pm.Normal("coefficients"), b.sample()),
    "only once": lambda b: (observed(b), b.observe(0.0, 1.0)),
    "already has its main curve": lambda b: (b.curve(), b.interpolated(b.given([1, 2]), 2)),
    "already has a term": lambda b: [b.term("a", b.covariate("z")) for _ in range(2)],
    "cannot be named": lambda b: b.term("curve", b.covariate("z")),
    "each of the 40 people": lambda b: b.term("a", [1, 2, 3]),
    "must vary": lambda b: b.term("a", np.ones(40)),
    "covariate": lambda b: b.covariate("height"),
    "not a tensor": lambda b: b.curve()(pm.Normal("true_x", shape=40)),
    "`by` has 2 values": lambda b: b.curve()([0.1, 0.2, 0.3], by=[1, 2]),
    "a row for each person": lambda b: b.curve(averaged=([0, 1], np.ones((3, 2)))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_before_sampling(small, message):
    with pb.Blocks(small) as blocks, pytest.raises(pb.InputError, match=message):
        MISTAKES[message](blocks)


@pytest.mark.parametrize("options", [{"family": "lognormal"}, {"assay_sd": 0.1}])
def test_individuals_need_exact_pools(small, options):
    with pb.Blocks(small, **options) as blocks, pytest.raises(pb.InputError, match="`observe`"):
        blocks.individuals(0.0, 1.0, lambda u: -(u**2))


def test_groups_are_refused(small):
    data = pb.PooledData(small.x, small.pool, small.response, group=small.pool_index % 2)

    with pytest.raises(pb.InputError, match="no curve for each `group`"):
        pb.Blocks(data)
