"""The check's search for a missing term."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pooled_bayes as pb
from benchmarks.model.terms import FORMULA, MISSING, fitted, study
from pooled_bayes.checks.candidates import candidates
from pooled_bayes.checks.score_test import ScoreTest
from pooled_bayes.checks.terms import check_terms


def terms_part(formula, table, family="normal", **options):
    return check_terms(fitted(formula, table, family, **options)._posterior)


@pytest.mark.parametrize("term", MISSING)
def test_a_missing_term_is_named_and_pasting_it_mends_the_check(term):
    shape, whole = MISSING[term]
    table = study(np.random.default_rng(1), "normal", lambda people: 1.2 * shape(people))

    part = terms_part(FORMULA, table)

    assert part.passed is False
    assert term in part.advice.split(", and check")[0]
    assert terms_part(whole, table).passed


def test_the_information_is_that_of_the_marginal_normal_model():
    table = study(np.random.default_rng(2), "normal", n_pools=60)
    posterior = fitted(f"{FORMULA} + (1 | site)", table, "normal", dispersion="~ 1")._posterior
    spec, phi = posterior.spec, np.median(posterior.parameters.phi, axis=0)
    mixing = spec.members.matrix(1).toarray()
    design = mixing @ spec.mean.row_design @ spec.mean.transform.toarray()
    blocks = [block.precision(phi) for block in spec.blocks]
    prior = block_diag(*(np.diag(each) if each.ndim == 1 else each for each in blocks))
    noise = np.exp(spec.log_dispersion(phi)[0]) / 4 * np.eye(60)
    precision = np.linalg.inv(noise + design @ np.linalg.solve(prior, design.T))
    term, test = next(candidates(spec)), ScoreTest(posterior)

    pooled = spec.members.matrix(1) @ term.design
    information = test._information(pooled.sorted_indices())

    assert_allclose(information, pooled.T @ precision @ pooled.toarray(), atol=1e-4)
    residuals = spec.pools.pool_value - mixing @ spec.mean(spec.mean.prior_mean)
    assert_allclose(test._gradient, precision @ residuals, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", pytest.param("binary", marks=pytest.mark.study)])
def test_p_values_are_not_too_small_when_nothing_is_missing(family):
    p_values = []
    for seed in range(30):
        table = study(np.random.default_rng(seed), family, n_pools=200)
        posterior = fitted("y ~ s(age) + sex + race + bmi + year", table, family)._posterior
        test = ScoreTest(posterior)
        p_values += [test.p_value(term) for term in candidates(posterior.spec)]

    assert 0.04 < np.mean(np.array(p_values) < 0.1) < 0.14
    assert np.mean(np.array(p_values) < 0.01) < 0.025


def test_the_only_trap_with_positive_pools_is_not_taken_for_a_class_of_the_results():
    pool = np.arange(80)
    table = pd.DataFrame({"positive": pool < 5, "trap": pool // 8})

    model = pb.Model("positive ~ 1", table, size=10, family="binary")

    assert list(model._stated.pools.groupings) == ["trap"]


def test_one_wild_pool_calls_for_no_term():
    table = study(np.random.default_rng(3), "lognormal")
    table.loc[table["pool"] == 5, "y"] *= 200

    assert terms_part(FORMULA, table, "lognormal").passed


@pytest.mark.parametrize("from_file", [False, True])
def test_columns_that_can_be_labels_are_kept_as_groups(from_file, tmp_path):
    pool = np.arange(80)
    table = pd.DataFrame({"y": np.sin(pool), "x": np.cos(pool) ** 2, "n": 3 + pool % 9})
    table = table.assign(site=[f"s{k % 10}" for k in pool], few=pool % 3, reading=pool % 10 / 7)
    table = table.assign(gaps=table["site"].mask(pool == 3), many=pool // 2, day=pool // 8)
    table["year"], table["decile"] = 2005 + 2 * (pool % 3), pd.qcut(table["y"], 10, labels=False)
    table.to_csv(tmp_path / "pools.csv", index=False)
    source = tmp_path / "pools.csv" if from_file else table

    pb.Model("y ~ x", source, size="n").fit(1, draws=10).save(tmp_path / "fit.nc")

    groupings = pb.load(tmp_path / "fit.nc")._posterior.spec.pools.groupings
    assert {name: list(codes) for name, codes in groupings.items()} == {
        "site": list(pool % 10),
        "day": list(pool // 8),
        "year": list(pool % 3),
    }


@pytest.mark.parametrize(
    ("analyte", "more", "remedy"),
    [
        ("pcb153", " + (1 | year)", "Replace s(age, by=sex) with s(age, by=sex:race)"),
        ("pbde47", "", "Add + (1 | year)"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_six_cycles_of_real_pools(analyte, more, remedy):
    formula = f"{analyte}_lipid ~ s(age, by=sex) + race + year{more}"
    table = pb.datasets.nhanes_pooled("all", analyte)

    for weight in (None, "survey_weight")[: 1 + (analyte == "pbde47")]:
        part = terms_part(formula, table, "lognormal", share="volume_share", weight=weight)
        assert remedy in part.advice


def test_an_outlier_below_its_limit_is_not_said_to_have_been_read():
    table = study(np.random.default_rng(3), "lognormal").assign(below=lambda t: t["pool"] == 5)
    table.loc[table["below"], "y"] /= 200
    model = pb.Model(FORMULA, table, pool="pool", family="lognormal", below_limit="below")

    check = model.fit(1, "laplace", draws=50, progress=False).check()

    assert "Pool 5 is below its limit of" in " ".join(str(check).split())
