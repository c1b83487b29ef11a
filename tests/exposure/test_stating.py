"""What a model with a pooled exposure reads, and what it refuses."""

import numpy as np
import pytest

import pooled_bayes as pb
from pooled_bayes.answers.confounding import unshared_covariates
from pooled_bayes.checks.set_based import agreement, reference
from pooled_bayes.estimators.set_based import set_based_logistic
from pooled_bayes.model.exposure import Joint


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ age", {}, "not a term of"),
        ("y ~ x", {"exposure": "x ~ y"}, "is the outcome"),
        ("y ~ x", {"family": "lognormal"}, "family"),
        ("y ~ x", {"exposure_family": "binary"}, "exposure_family"),
        ("y ~ x", {"weight": "age", "prevalence": 0.1}, "already restore"),
        ("y ~ x", {"family": "binomial"}, "Did you mean 'binary'"),
        ("y ~ x", {"exposure": "log(x) ~ age"}, 'exposure_family="lognormal"'),
        ("y ~ x", {"prevalence": 5}, "prevalence"),
        ("y ~ x", {"prevalence": "5%"}, "such as 0.1"),
        ("z ~ x", {"prevalence": 0.1}, "for a binary outcome"),
        ("y ~ x + strata(pool)", {}, "name the sets' column"),
        ("y ~ cut(x, 1, 2)", {}, "no one's class is known"),
        ("y ~ I(x / age)", {}, "as an interaction"),
        ("y ~ x + offset(log(x))", {}, "offset cannot"),
        ("y ~ s(x, age)", {}, "cannot hold the unknown"),
        ("y ~ log(x)", {"exposure_family": "normal"}, "may be negative"),
        ("y ~ x", {"exposure": None}, "belong to `exposure`"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(state, formula, options, message):
    with pytest.raises(pb.InputError, match=message):
        state(formula, **options)


@pytest.mark.parametrize("term", ["C(pair)", "(1 | pair)"])
def test_matched_sets_are_recognised(state, study, term):
    sets = study.assign(pair=study.groupby("y").cumcount() // 2)
    with pytest.raises(pb.InputError, match="conditional likelihood"):
        state(f"y ~ x + {term}", sets)


@pytest.mark.parametrize(
    ("y", "message"),
    [(np.zeros_like, "throughout"), (np.exp2, "Code it"), (lambda y: y.mask(y.index < 3, 9), "9")],
)
def test_a_badly_coded_outcome_is_refused(state, study, y, message):
    with pytest.raises(pb.InputError, match=message):
        state(table=study.assign(y=y(study["y"])))


def test_a_new_table_is_refused(state, study):
    with pytest.raises(pb.InputError, match="pooled exposure"):
        state().new_data(study)


def test_someone_without_an_outcome_still_counts_in_the_pool(state, study):
    words = study["y"].map({1: "case", 0: "no"}).where(study.index >= 30)

    joint = Joint.of(state(table=study.assign(y=words), codes={"case": "positive"})._spec)

    assert set(joint.exposure.pools.pool_size) == {4}
    assert joint.outcome.pools.pool_value.tolist() == study["y"][30:].tolist()


@pytest.mark.parametrize(
    ("formula", "exposure", "caution"),
    [
        ("y ~ x + age + sex", "x ~ sex", "outcome's formula has 'age' and"),
        ("y ~ x + sex", "x ~ age + sex", "exposure's formula has 'age',"),
        ("y ~ x + age", "x ~ s(age)", "exposure's formula has 's(age)',"),
        ("y ~ x + age", "x ~ age + I(age ** 2)", "exposure's formula has 'I(age"),
    ],
)
def test_a_covariate_of_one_formula_alone_is_named(state, formula, exposure, caution):
    (said,) = unshared_covariates(Joint.of(state(formula, exposure=exposure)._spec))

    assert caution in said


@pytest.mark.parametrize(
    ("formula", "n_cautions"),
    [
        ("y ~ x + age + sex", 1),
        ("y ~ x + s(age) + sex", 0),
        ("y ~ x + age + C(age // 20) + sex", 1),
    ],
)
def test_a_number_in_the_dispersion_needs_a_curve_in_the_outcome(state, formula, n_cautions):
    said = list(unshared_covariates(Joint.of(state(formula, dispersion="~ age + sex")._spec)))

    assert len(said) == n_cautions
    assert all("`dispersion` has 'age', and" in each for each in said)


def test_a_number_that_the_outcome_takes_as_a_factor_needs_no_curve(state):
    model = state("y ~ x + C(age // 20)", exposure="x ~ C(age // 20)", dispersion="~ C(age // 20)")

    assert not list(unshared_covariates(Joint.of(model._spec)))


def test_a_curve_in_the_outcome_covers_any_form_in_the_exposure(state):
    model = state("y ~ x + s(age)", exposure="x ~ log(age)")

    assert not list(unshared_covariates(Joint.of(model._spec)))


def test_that_caution_is_a_warning_of_the_fit_and_is_in_its_summary(state):
    with pytest.warns(pb.PooledBayesWarning, match="same way in both"):
        fit = state("y ~ x + sex").fit(1, "laplace", draws=25, progress=False)

    assert "same way in both" in " ".join(str(fit).split())


def test_the_reference_is_the_set_based_fit_and_a_far_posterior_fails(state, study):
    sums = study.assign(male=study["sex"] == "m").groupby("pool")[["x", "age", "male", "y"]].sum()
    estimate, sd = set_based_logistic(
        sums.to_numpy(float)[:, :3], sums["y"].to_numpy() > 0, np.full(120, 4)
    )
    joint = Joint.of(state()._spec)

    found = reference(joint)

    assert found.loc["x"].tolist() == pytest.approx([estimate[0], sd[0]])
    assert agreement(joint, found["estimate"] + sd[0]).passed
    assert agreement(joint, found["estimate"] + 4 * sd[0]).passed is False


def repooled(study, order):
    pool = order.rank(method="first").astype(int).sub(1) // 4
    return study.assign(pool=pool, x=study["own"].groupby(pool).transform("mean"))


@pytest.mark.parametrize("prevalence", [None, 0.1])
def test_only_pools_formed_within_outcome_take_the_case_control_likelihood(
    state, study, prevalence
):
    mixed = repooled(study, study.index.to_series())
    nearly = study.assign(y=study["y"].mask(study.index < 10, 1))

    assert Joint.of(state(table=nearly, prevalence=prevalence)._spec).by_outcome
    assert not Joint.of(state(table=mixed, prevalence=prevalence)._spec).by_outcome


def test_a_normal_outcomes_reference_is_least_squares_on_the_means(state, study):
    table = repooled(study, study.index.to_series())
    means = table.groupby("pool")[["x", "z"]].mean()

    found = reference(Joint.of(state("z ~ x", table)._spec))

    assert found.loc["x", "estimate"] == pytest.approx(np.polyfit(means["x"], means["z"], 1)[0])


def test_the_reference_says_where_it_is_not_valid(state, study):
    models = {
        "untransformed": state("y ~ log2(x)"),
        "differs within pools": state("y ~ x * age"),
        "Assay error": state(assay_cv=0.1),
        "within outcome": state(table=repooled(study, study.index.to_series())),
        "formed by the outcome": state("z ~ x", repooled(study, study["z"])),
    }
    for reason, model in models.items():
        with pytest.raises(pb.InputError, match=reason):
            reference(Joint.of(model._spec))
