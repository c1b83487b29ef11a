"""Specimens that are in several tests."""

from html import unescape
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.inference.likelihood import ResponseLikelihood
from pooled_bayes.inference.stack import library
from pooled_bayes.model.observation.base import Summary
from tests.screening.protocols import study

KNOWN = {"sensitivity": 0.95, "specificity": 0.98}
BY_KIND = {
    "test_kind": "kind",
    "sensitivity": {"pool": (17, 20), "single": 0.97},
    "specificity": (45, 50),
}
SMALL = ["halving", "repeats", "3 by 3", "2 by 4 with a master", "3 by 3 without retests", "any"]


def model_of(table, formula="result ~ age", **options):
    return pb.Model(formula, table, pool="test", specimen="id", family="binary", **options)


def small(protocol):
    if protocol != "any":
        table = study(protocol, 6, prevalence=0.2, pool=(0.8, 0.9))
        return table.assign(kind=table["kind"].where(table["test"] > 0, "single"))
    rng = np.random.default_rng(1)
    test, own = np.nonzero(rng.random((42, 7)) < 0.45)
    table = pd.DataFrame({"test": test, "id": 7 * (test // 7) + own})
    kind = np.where(np.bincount(test) > 2, "pool", "single")
    return table.assign(
        result=rng.integers(2, size=42)[test], kind=kind[test], age=table["id"] % 11
    )


def enumerated(table, risk, sensitivity, specificity):
    """Every set of statuses of these specimens, with its probability jointly with the results."""
    statuses = pd.DataFrame(product([0, 1], repeat=len(risk)), columns=risk.index)
    joint = (statuses * risk + (1 - statuses) * (1 - risk)).prod(axis=1)
    for _, test in table.groupby("test"):
        some = statuses[test["id"]].any(axis=1)
        positive = np.where(some, sensitivity[test["kind"].iloc[0]], 1 - specificity)
        joint *= positive if test["result"].iloc[0] else 1 - positive
    return statuses, joint


@pytest.mark.parametrize("protocol", SMALL)
def test_the_likelihood_and_the_statuses_are_those_of_enumeration(protocol):
    table = small(protocol)
    spec = model_of(table, **BY_KIND)._spec
    observation, ids = spec.observation, spec.pools.table["id"].astype(int).to_numpy()
    predictor = np.random.default_rng(2).normal(-1, 1, (1, len(spec.rows)))
    values = {"logit_sensitivity_pool": np.array([[1.2]]), "logit_specificity": np.array([[2.0]])}
    risk = pd.Series(expit(predictor[0, spec.row]), ids)
    rows, many = Summary(predictor), np.repeat(predictor, 4000, axis=0)

    each, total = (
        observation.pointwise(rows, values)[0],
        observation.total_log_likelihood(observation.members, rows, values, spec.powers),
    )
    chances = pd.Series(observation.expected_individuals(predictor, values), ids)
    drawn = observation.individuals(np.random.default_rng(3), many, None, values)

    assert_allclose(total, each.sum())
    for block, own in enumerate(spec.pools.pool_index == np.c_[: spec.pools.n_pools]):
        accuracy = {"pool": expit(1.2), "single": 0.97}, expit(2.0)
        statuses, joint = enumerated(table[table["id"].isin(ids[own])], risk[own], *accuracy)
        assert each[block] == pytest.approx(np.log(joint.sum()), abs=1e-9)
        pairs = (statuses.T * joint) @ statuses / joint.sum()
        assert_allclose(chances[own], np.diag(pairs), atol=1e-9)
        assert_allclose(drawn[:, own].T @ drawn[:, own] / 4000, pairs, atol=0.035)


@pytest.mark.parametrize("protocol", SMALL)
def test_the_derivatives_are_those_of_differences(protocol):
    spec = model_of(small(protocol), dilution=protocol != "3 by 3 without retests", **BY_KIND)._spec
    observation, likelihood, rng = (
        spec.observation,
        ResponseLikelihood(spec),
        np.random.default_rng(1),
    )
    point = np.r_[rng.normal(0, 0.3, spec.size), spec.hyperprior.mean][None]
    steps, step = 1e-5 * np.eye(point.size), 1e-5 * rng.normal(size=len(spec.rows))
    predictor, values = rng.normal(-1, 1, step.size), spec.values(spec.hyperprior.mean)

    up, down = (likelihood(*np.split(point + s, [spec.size], axis=1)) for s in (steps, -steps))
    gradient = np.hstack(likelihood.gradient(*np.split(point, [spec.size], axis=1))[1:])[0]
    above, below = (
        observation.summarise(spec.members, predictor + s, 0, values).location
        for s in (step, -step)
    )

    assert_allclose(gradient, (up - down) / 2e-5, atol=1e-5)
    jacobian = observation.jacobians(predictor, 0, values)[0]
    assert_allclose(jacobian @ step, (above - below) / 2, atol=1e-10)


def with_retests(table):
    """The same study with a row for each specimen, as if no pool but the first had been tested."""
    people = table.drop_duplicates("id").set_index("id")
    return people.assign(own=table[table["kind"] == "single"].set_index("id")["result"])


def test_two_stages_are_retests():
    table = study("two stages", 60, prevalence=0.1)
    options = {"pool": "test", "retest": "own", "family": "binary", **KNOWN}
    specs = (
        model_of(table, **KNOWN)._spec,
        pb.Model("result ~ age", with_retests(table), **options)._spec,
    )
    theta = np.random.default_rng(1).normal(size=(3, 2))

    assert_allclose(*(ResponseLikelihood(spec)(theta, np.zeros((3, 0))) for spec in specs))


def test_three_stages_given_as_retests_fail_the_check():
    people = with_retests(study("three stages", 150))
    model = pb.Model("result ~ 1", people, pool="test", retest="own", family="binary", **KNOWN)

    family = model.fit(1, draws=100, progress=False).check().family

    assert family.passed is False
    assert "`specimen`" in family.text


def test_retests_of_members_picked_at_random_pass_the_check():
    people = with_retests(study("two stages", 800, prevalence=0.1))
    people["own"] = people["own"].where(people.index % 5 < 2)
    model = pb.Model("result ~ 1", people, pool="test", retest="own", family="binary", **KNOWN)

    family = model.fit(1, draws=100, progress=False).check().family

    assert family.passed
    assert "retested only some" in family.finding


@pytest.mark.parametrize(("protocol", "n_blocks"), [("three stages", 150), ("5 by 5", 120)])
def test_a_fit_finds_the_truth_and_answers_everything(protocol, n_blocks, tmp_path):
    table = study(protocol, n_blocks, slope=0.3)
    model_of(table, **KNOWN).fit(1, draws=100, progress=False).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")

    at_50, slope = fit.predict([50.0]), fit.coefficients().sel(term="age")
    assert abs(at_50["estimate"] - 0.05) < 3 * at_50["sd"] < 0.02
    assert abs(slope["estimate"] - 0.03) < 3 * slope["sd"] < 0.025
    assert fit.check().passed
    assert fit.table()["n_people"].item() == 3000
    assert fit.loo().sizes["pool"] == n_blocks
    found = fit.probabilities()
    truth = table.drop_duplicates("id").set_index("id")["status"][found["specimen"].astype(int)]
    assert np.mean((found["probability"] - truth.to_numpy()) ** 2) < 0.012
    assert "specimen='id'" in unescape(fit.report(tmp_path / "r.html").read_text("utf-8"))


def test_accuracy_is_learnt_by_kind():
    table = study("5 by 5", 160, pool=(0.8, 0.98), single=(0.97, 0.98))
    options = {"sensitivity": {"pool": "estimate", "single": 0.97}, "specificity": "estimate"}

    fit = model_of(table, "result ~ 1", test_kind="kind", **options).fit(
        1, draws=100, progress=False
    )

    for name, truth in (("sensitivity_pool", 0.8), ("specificity", 0.98)):
        found = fit.summarize(name)
        assert abs(found["estimate"] - truth) < 3 * found["sd"] < 0.12


@pytest.mark.slow
def test_the_built_model_has_the_same_likelihood():
    model = model_of(small("3 by 3"), **BY_KIND)
    fit, built = model.fit(1, draws=10, progress=False), model.build()
    draws = fit.idata.posterior.isel(chain=0, draw=0)
    given = {built[name]: draws[name].to_numpy() for name in map(str, built.free_RVs)}
    total = (
        built["further_tests"] + library("pymc").logp(built["pool_value"], built["measured"]).sum()
    )

    found = total.eval(given, mode="FAST_COMPILE")

    assert found == pytest.approx(float(fit.idata.log_likelihood["pool_value"][0, 0].sum()))


@pytest.mark.study
def test_nuts_agrees_on_arrays():
    model = model_of(study("5 by 5", 40), sensitivity=(19, 20), specificity=0.98)
    nuts = {"inference": "nuts", "chains": 2, "tune": 300, "draws": 1000}

    quick, exact = (model.fit(1, progress=False, **how).coefficients() for how in ({}, nuts))

    assert np.abs((quick["estimate"] - exact["estimate"]) / exact["sd"]).max() < 0.2
    assert_allclose(quick["sd"], exact["sd"], rtol=0.15)


def test_a_blank_leaves_out_its_whole_block():
    table = study("three stages", 20, prevalence=0.2)
    table["age"] = table["age"].where(table["id"] != 3)

    with pytest.warns(pb.PooledBayesWarning, match="Left out"):
        pools = model_of(table, missing="drop", **KNOWN)._spec.pools

    assert (pools.n_pools, pools.n_people) == (19, 380)


def tangled():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": np.arange(9000) // 3, "test": rng.integers(600, size=9000)})
    return table.drop_duplicates().assign(result=lambda t: t["test"] % 2, age=lambda t: t["id"] % 9)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: tangled(), KNOWN, "too many ways"),
        (lambda t: t, {}, "contradict each other"),
        (lambda t: pd.concat([t, t[:1]]), KNOWN, "lists specimen.* twice"),
        (lambda t: t.assign(age=t["test"]), KNOWN, "'age' differs between the tests"),
        (lambda t: t.assign(kind=t["id"]), BY_KIND, "'kind' differs within"),
        (lambda t: t, {**BY_KIND, "test_kind": None}, "name the column of those kinds"),
        (lambda t: t, {**BY_KIND, "specificity": {"pool": 1}}, "an entry for each kind"),
        (lambda t: t, {**KNOWN, "retest": "status"}, "takes no `retest`"),
        (lambda t: t, {**KNOWN, "clustering": True}, "takes no retests"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(pb.InputError, match=message):
        model_of(change(study("halving", 40, pool=(0.8, 0.8))), **options)
