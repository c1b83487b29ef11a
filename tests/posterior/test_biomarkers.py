"""Quick seeded versions of the biomarker benchmark, and what each feature refuses."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pooled_bayes as pb
from benchmarks.curves import biomarker_truths as truths
from benchmarks.curves.fitting import covered
from pooled_bayes.answers.distributions import average_persons_quantiles
from pooled_bayes.data.pooled import mix
from pooled_bayes.model.curve import CurveSpecification

GRID, DRAWS = truths.GRID, ("chain", "draw")
SAMPLER = {"chains": 1, "draws": 300, "tune": 150, "progress": False}


def fitted(feature, family, seed=0, **options):
    case = feature(np.random.default_rng(seed), family)
    return case, pb.fit(case.data, grid=GRID, seed=seed, **{**case.options, **SAMPLER, **options})


def approximated(feature, family):
    """NUTS would compile a graph for each feature. The graphs' densities have their own tests."""
    return fitted(feature, family, inference="laplace")


def assert_recovers(bands, truth):
    errors = ((bands.estimate - truth) / bands.sd).to_numpy()
    assert np.abs(errors).max() < 3.5
    assert np.median(bands.sd / truth) < 0.12


@pytest.mark.study
@pytest.mark.parametrize(
    "feature", [truths.known_error, truths.covariates, truths.groups, truths.surveyed]
)
def test_closed_form_bands_cover(feature):
    fits = [fitted(feature, "normal", seed, inference="closed-form") for seed in range(12)]

    # Twelve replications know the coverage to about 3%.
    assert np.mean([covered(result.bands, case.mean) for case, result in fits]) > 0.87
    assert fits[0][1].check().passed


@pytest.mark.slow
def test_weights_remove_the_surveys_bias_and_widen_the_bands():
    fits = [fitted(truths.surveyed_apart, "normal", k, inference="closed-form") for k in range(8)]
    case, data = fits[0][0], fits[0][0].data
    plain = pb.PooledData(data.x, data.pool, data.response, share=data.share)
    unweighted = pb.fit(plain, inference="closed-form", grid=GRID, seed=1).bands

    estimate = np.mean([result.bands.estimate for _, result in fits], axis=0)
    assert estimate.mean() == pytest.approx(case.mean.mean(), rel=0.02)
    assert (unweighted.estimate / case.mean).mean() > 1.1
    # Weights that say nothing of the response can only cost precision.
    noise = np.random.default_rng(1).lognormal(0, 0.8, data.n_pools)[data.pool_index]
    idle = pb.PooledData(data.x, data.pool, data.response, weight=noise)
    wider = pb.fit(idle, inference="closed-form", grid=GRID, seed=1).bands
    assert (wider.sd / unweighted.sd).mean() > 1.15


def test_weighted_bands_have_the_sandwich_variance_where_heavy_pools_scatter_more():
    rng = np.random.default_rng(1)
    x, heavy = rng.random(4000), np.arange(4000) < 400
    y = rng.normal(5, np.where(heavy, 3, 0.5))
    data = pb.form_pools(x, y, 2, seed=1, strata=heavy, weight=np.where(heavy, 9.0, 1.0))

    powers = CurveSpecification(data).powers

    # A flat curve's posterior variance is the weighted mean square over the sum of the powers.
    weight, squares = mix(data, data.weight), (data.pool_value - 5) ** 2
    sandwich = np.sum(weight**2 * squares) / weight.sum() ** 2
    kish = np.average(squares, weights=weight) * np.sum(weight**2) / weight.sum() ** 2
    assert np.average(squares, weights=powers) / powers.sum() == pytest.approx(sandwich, rel=0.1)
    assert kish < 0.65 * sandwich


def test_equal_weights_and_noiseless_pools_leave_the_powers_sound(study):
    x, pool = study.data.x, study.data.pool
    equal = pb.PooledData(x, pool, study.data.response, weight=np.full(x.size, 7.0))
    weight = 1.0 + study.data.pool_index % 3

    assert_allclose(CurveSpecification(equal).powers, 1)
    flat = CurveSpecification(pb.PooledData(x, pool, 0 * x, weight=weight)).powers
    assert flat.mean() == pytest.approx(weight.mean() ** 2 / np.mean(weight**2), rel=0.03)


def test_filling_in_the_limit_costs_accuracy_that_censoring_keeps():
    case, result = approximated(truths.censored_gentle, "normal")
    filled = pb.fit(case.others["versions"]["filled"], inference="closed-form", grid=GRID, seed=0)

    errors = [np.mean((fit.bands.estimate - case.mean) ** 2) for fit in (result, filled)]

    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(
    "estimate",
    [
        partial(pb.fit, inference="closed-form", draws=10),
        partial(pb.smooth, method="latent"),
        partial(pb.smooth, method="latent", adaptive=False),
    ],
)
def test_weights_that_the_shares_do_not_follow_are_warned_of(study, estimate):
    weight = np.random.default_rng(1).lognormal(0, 1, study.data.n_people)
    data = pb.PooledData(study.data.x, study.data.pool, study.data.response, weight=weight)

    with pytest.warns(pb.PooledBayesWarning, match="corrects for the survey in part"):
        estimate(data)


@pytest.fixture(scope="module")
def lognormal():
    return fitted(truths.plain, "lognormal")


@pytest.mark.slow
def test_lognormal_gives_the_mean_and_the_lower_median(lognormal):
    case, result = lognormal

    assert_recovers(result.bands, case.mean)
    assert_recovers(result.median(), case.median)
    assert (result.bands.simultaneous_lower > 0).all()
    assert_allclose(mix(case.data, result.individuals()[0].to_numpy()) / case.data.pool_value, 1)
    check = result.check()
    assert (check.exactness.passed, check.agreement.passed) == (None, True)
    assert check.family.passed


@pytest.mark.slow
def test_lognormal_likelihood_integrates_each_pools_unknowns_out(lognormal):
    case, result = lognormal
    data, rng = case.data, np.random.default_rng(1)
    draw = {"chain": 0, "draw": 7}
    location, above = np.log(
        average_persons_quantiles(result._posterior, norm.cdf([0, 1]), data.x).sel(draw).to_numpy()
    )
    sd = above - location
    found = result.idata.log_likelihood["pool_value"].sel(draw).to_numpy()
    fours = np.flatnonzero(data.pool_size == 4)

    for pool in fours[np.argsort(found[fours])[[0, 1, 40, 80, -1]]]:
        # The last member takes up what the others leave of the pool's total.
        m, s = location[data.pool_index == pool], sd[data.pool_index == pool]
        rest = 4 * data.pool_value[pool] - rng.lognormal(m[:3], s[:3], (1_000_000, 3)).sum(axis=1)
        rest = rest[rest > 0]
        literal = 4 * np.sum(norm.pdf(np.log(rest), m[3], s[3]) / rest) / 1_000_000
        assert found[pool] == pytest.approx(np.log(literal), abs=0.05)


@pytest.mark.filterwarnings("ignore:The leave-one-out")
@pytest.mark.slow
def test_loo_and_the_predictive_check_prefer_the_true_family(lognormal):
    case, result = lognormal
    normal = pb.fit(case.data, inference="closed-form", seed=1)

    table = pb.compare({"normal": normal, "lognormal": result})

    assert list(table.index) == ["lognormal", "normal"]
    assert -40 < table.loc["normal", "difference"] < 0
    assert result.predictive_check().p_value.min() > 0.01
    assert result.plot_predictive().get_ylabel() == "response"


def test_known_assay_error_is_not_taken_for_the_individuals_spread():
    case, result = approximated(truths.known_error, "lognormal")

    assert_recovers(result.bands, case.mean)
    assert_recovers(result.median(), case.median)
    true_values = mix(case.data, result.individuals()[0].to_numpy())
    assert 0.15 < np.log(true_values).std(axis=0).mean() < 0.25


@pytest.mark.parametrize(
    ("family", "name", "true"), [("normal", "assay_sd", 8), ("lognormal", "assay_cv", 0.25)]
)
def test_replicates_tell_the_assay_error(family, name, true):
    case, result = approximated(truths.replicated, family)

    assert_recovers(result.bands, case.mean)
    assert_recovers(result.summarize(name), true)
    assert "learnt from replicates" in str(result)


# Nearly all pools of the young are hidden, so a normal curve may well run below zero there.
@pytest.mark.filterwarnings("ignore:The normal family puts")
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_censored_pools_are_below_their_limits_and_the_curve_is_recovered(family):
    case, result = approximated(truths.censored, family)
    data = case.data

    true_values = mix(data, result.individuals()[0].to_numpy())

    assert covered(result.bands, case.mean) > 0.7
    assert np.abs((result.bands.estimate - case.mean) / result.bands.sd).max() < 3.5
    assert (true_values[:, data.pool_below_limit] < data.pool_value[data.pool_below_limit]).all()
    assert_allclose((true_values / data.pool_value)[:, ~data.pool_below_limit], 1)
    assert (result.idata.log_likelihood["pool_value"][..., data.pool_below_limit] <= 0.1).all()
    assert result.check().agreement.passed


@pytest.mark.filterwarnings("ignore:.*its lowest value")
def test_skewed_pools_that_the_normal_family_would_make_negative_are_warned_of():
    rng = np.random.default_rng(1)
    data = pb.form_pools(rng.random(240), rng.lognormal(0, 1.5, 240), 2, seed=1)
    censored = truths.limited(data, np.quantile(data.pool_value, 0.3))["censored"]

    with pytest.warns(pb.PooledBayesWarning, match=r'of the 36 pools.*family="lognormal"'):
        pb.fit(censored, seed=1, inference="laplace")


@pytest.mark.study
def test_sampled_groups_and_covariates_match_their_closed_form():
    rng = np.random.default_rng(1)
    data = truths.groups(rng, "normal").data
    bmi = rng.normal(27, 4, data.n_people)
    response = (data.pool_value + mix(data, 2 * (bmi - 27)))[data.pool_index]
    data = pb.PooledData(data.x, data.pool, response, group=data.group, covariates={"bmi": bmi})

    result = pb.fit(data, grid=GRID, seed=1, **SAMPLER)

    assert result.bands.estimate.dims == ("group", "x")
    assert result.check().exactness.passed
    assert abs(result.summarize("effect").estimate.item() - 2) < 1.2
    assert result.difference(group=("m", "f"), grid=[38]).lower.item() > 0


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Left out")
def test_lognormal_pcb_by_sex_with_survey_weights(nhanes):
    data = nhanes(group="sex", weight="survey_weight")

    result = pb.fit(data, family="lognormal", seed=1, chains=2, draws=300, tune=300)

    check = result.check()
    assert check.sampler.figures["divergences"] == 0
    assert check.agreement.passed
    both = result.predict([20, 40, 60, 80]).estimate.mean("group")
    assert_allclose(both, [18, 61, 217, 349], rtol=0.25)


@pytest.mark.parametrize(
    ("feature", "options", "message"),
    [
        (truths.plain, {"family": "lognormal", "inference": "closed-form"}, 'inference="nuts"'),
        (truths.plain, {"assay_cv": 0.1, "inference": "closed-form"}, "`assay_cv`"),
        (truths.plain, {"assay_cv": 8}, "0.08 for 8%"),
        (truths.plain, {"assay_sd": -1}, "`assay_sd`"),
        (truths.censored, {"inference": "closed-form"}, "detection limit"),
        (truths.censored, {"latent": "sampled", "inference": "laplace"}, 'latent="auto"'),
        (truths.replicated, {"inference": "closed-form"}, "replicates"),
    ],
)
def test_unsupported_combinations_are_refused_with_the_remedy(feature, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.fit(feature(np.random.default_rng(0), "lognormal").data, **options)


def test_a_value_of_zero_under_the_lognormal_family_points_to_below_limit():
    data = pb.PooledData(np.arange(12), list("aabbccddeeff"), np.repeat([1, 0, 2, 3, 4, 5], 2))

    with pytest.raises(pb.InputError, match=r"pools 'b'.*`below_limit`"):
        pb.fit(data, family="lognormal")


@pytest.mark.parametrize("column", ["constant", "age", "pool mean zero"])
def test_a_covariate_that_the_pools_cannot_identify_is_refused(study, column):
    data = study.data
    noise = np.random.default_rng(1).normal(size=data.n_people)
    values = {"constant": 0 * noise, "age": 12 * data.x}.get(
        column, noise - mix(data, noise)[data.pool_index]
    )

    with pytest.raises(pb.InputError, match=r"'z'.*Leave it out"):
        pb.fit(pb.PooledData(data.x, data.pool, data.response, covariates={"z": values}))
