"""Distinct labels stay distinct, and what a formula says of a column outranks its type."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb

GENOTYPES = ["AA", "Aa", "aa", "GG"]


def model(formula, labels, dtype=None, **options):
    """Each label has pools whose mean is its position."""
    position = np.arange(12 * len(labels)) % len(labels)
    y = position + np.random.default_rng(1).normal(0, 0.01, position.size)
    table = pd.DataFrame({"g": pd.Series(np.array(labels, object)[position], dtype=dtype), "y": y})
    return pb.Model(formula, table, size=5, family="normal", dispersion="~ 1", **options)


def means(model, labels):
    return model.fit(1, "laplace", draws=50).predict({"g": labels}).estimate


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ C(g)", "y ~ (1 | g)"])
@pytest.mark.parametrize("how", [{"dtype": "category"}, {"exact_labels": True}])
def test_genotypes_are_kept_apart(formula, how):
    assert_allclose(means(model(formula, GENOTYPES, **how), GENOTYPES), range(4), atol=0.02)


@pytest.mark.parametrize("labels", [GENOTYPES, ["St", "St.", "x"], ["10²", "102", "x"]])
def test_a_merge_is_announced(labels):
    with pytest.warns(pb.PooledBayesWarning, match="taken for one label.*`exact_labels`"):
        model("y ~ g", labels)


def test_another_spelling_predicts_only_if_it_names_one_level():
    fit = model("y ~ g", GENOTYPES, "category").fit(1, "laplace", draws=50)

    assert_allclose(fit.predict({"g": ["gg"]}).estimate, 3, atol=0.02)
    with pytest.raises(pb.InputError, match="has not seen"):
        fit.predict({"g": ["aA"]})


def test_pools_whose_labels_differ_in_case_get_their_own_assays():
    people = pd.DataFrame({"age": [20, 30, 40], "vial": ["a", "A", "b"]})
    assays = pd.DataFrame({"vial": ["A", "a", "b"], "pcb": [2.0, 1, 3]})
    roles = {"x": "age", "response": "pcb", "pool": "vial", "pool_size": 1}

    data = pb.read_pools(people, assays=assays, exact_labels=True, **roles)

    assert_array_equal(data.pool_value, [1, 2, 3])


@pytest.mark.parametrize(
    "labels",
    [
        ["R", "U"],
        ["MN", "ND"],
        ["0", "1", "2", "3+"],
        ["20-59", "<20"],
        ["1.1", "1.10", "1.2"],
        ["007", "7", "8"],
        ["1", "2", "unknown"],
        [2**53, 2**53 + 1, 2**53 + 2],
        [10**15 + 1, 10**15 + 2],
    ],
    ids=str,
)
@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ factor(g)", "y ~ (1 | g)"])
def test_a_factor_is_read_as_labels(formula, labels):
    assert_allclose(means(model(formula, labels), labels), range(len(labels)), atol=0.02)


@pytest.mark.parametrize("labels", [["R", "U"], ["MN", "ND"]])
def test_words_are_labels_even_if_one_could_qualify_a_number(labels):
    assert_allclose(means(model("y ~ g", labels), labels), [0, 1], atol=0.02)


def test_a_compared_level_makes_its_column_a_factor():
    assert_allclose(means(model("y ~ I(g == '3+')", ["2", "3+"]), ["2", "3+"]), [0, 1], atol=0.02)


def test_a_factor_of_numbers_can_still_be_cut_in_a_table():
    fit = model("y ~ C(g)", [2005, 2007, 2009], int).fit(1, "laplace", draws=50)

    assert list(fit.table(bins={"g": [2008]}, statistics="mean")["n_pools"]) == [24, 12]


def test_a_smooth_or_a_cycle_reads_a_category_as_numbers_or_dates():
    months = [f"2020-{month:02}-15" for month in range(1, 13)]

    assert "s(g)" in str(model("y ~ s(g)", list(range(10, 22)), "category"))
    assert "period 365.24" in str(model("y ~ cyclic(g)", months, "category"))


def test_crossed_labels_with_commas_stay_distinct():
    table = pd.DataFrame({"a": ["x, y", "x", "z"] * 9, "b": ["z", "y, z", "z"] * 9})
    table["y"] = np.arange(27) % 3 + np.random.default_rng(1).normal(0, 0.01, 27)

    fit = pb.Model("y ~ (1 | a:b)", table, size=5, family="normal").fit(1, "laplace", draws=50)

    assert_allclose(fit.predict(table.head(3)).estimate, [0, 1, 2], atol=0.02)
    assert len(set(fit.summarize("(1 | a:b)")["group"].to_numpy())) == 3
