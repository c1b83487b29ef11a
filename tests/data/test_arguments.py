"""Pandas inputs are aligned by their labels in every topic, and odd arguments are understood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb

X = pd.Series(np.arange(60) / 10)
POOL = pd.Series(np.arange(60) // 3)
Y = 2 + 3 * X
MEAN = Y.groupby(POOL).transform("mean")
LINE = {"kernel": "gaussian", "bandwidth": 1.0, "grid": [1, 5]}
TABLE = pd.DataFrame({"x": X, "pool": POOL, "y": MEAN})


def test_a_reversed_series_is_aligned():
    data = pb.PooledData(
        X, POOL, MEAN[::-1], covariates=pd.DataFrame({"z": X, "s": POOL.astype(str)})[::-1]
    )

    assert_array_equal(data.covariates["z"], X)
    assert_array_equal(data.covariates["s"], POOL.astype(str))
    line = pb.PooledData(X, POOL, MEAN[::-1])
    assert_allclose(pb.smooth(line, "average", **LINE)["estimate"], [5, 17])


def test_unrelated_indexes_go_by_position_with_a_warning():
    with pytest.warns(pb.PooledBayesWarning, match="'response' .* taken by position"):
        data = pb.PooledData(X, POOL, MEAN.set_axis(range(100, 160)))

    assert_array_equal(data.response, MEAN)


def test_every_topic_aligns():
    assert_allclose(pb.smooth_individuals(X, Y[::-1], **LINE)["estimate"], [5, 17])

    formed = pb.form_pools(X, Y[::-1], 3, "homogeneous", weight=Y[::-1])
    assert_allclose(formed.response, MEAN)
    assert_array_equal(formed.weight, Y)

    clusters = pb.clustered.ClusteredData(X, Y[::-1], POOL[::-1], covariates=(X**2)[::-1])
    assert_array_equal(
        [clusters.response, clusters.cluster, *clusters.covariates.T], [Y, POOL, X**2]
    )

    tests = pb.screening.PoolTests.from_specimens(POOL, (POOL < 2)[::-1], x=X[::-1])
    assert_array_equal(tests.positive, np.arange(20) < 2)
    assert_array_equal(tests.x, X)
    assert pb.screening.PoolTests(POOL + 1, (POOL < 1)[::-1]).positive[:3].all()

    sheet = pb.plan_pools(X, n_assays=20, ids=(10 * X).round()[::-1], seed=1).sheet
    assert_allclose(sheet["person"], 10 * sheet["x"])


def test_an_array_without_dimensions_is_its_number():
    data = pb.PooledData(X, POOL, MEAN)
    given = {"bandwidth": np.array(1.0), "level": np.array(0.9), "degree": np.array(1)}

    assert pb.smooth(data, **given).identical(pb.smooth(data, bandwidth=1.0, level=0.9, degree=1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: pb.read_pools(TABLE, x=None, response="y", pool="pool"),
        lambda: pb.read_pools(TABLE, x="x", response=None, pool="pool"),
        lambda: pb.read_pools(TABLE, x="x", response="y", pool=None),
        lambda: pb.clustered.read_clusters(TABLE, x=None, response="y", cluster="pool"),
        lambda: pb.clustered.read_clusters(TABLE, x="x", response="y", cluster=None),
        lambda: pb.screening.read_tests(TABLE, pool_result=None, pool="pool"),
        lambda: pb.PooledData(None, POOL, MEAN),
    ],
)
def test_a_column_given_as_none_is_named(call):
    with pytest.raises(pb.InputError, match=r"is (None|missing)\. (Give|Name)"):
        call()


def test_labels_over_several_columns_in_every_reader():
    table = pd.DataFrame({"year": [1, 1, 2, 2], "id": 7, "x": [1, 2, 3, 4], "y": [0, 0, 1, 1]})
    keys = ["year", "id"]

    assert pb.clustered.read_clusters(table, x="x", response="y", cluster=keys).n_clusters == 2
    assert pb.screening.read_tests(table, pool_result="y", pool=keys).n_pools == 2
    assert pb.PooledData(table["x"], table[keys], table["y"]).n_pools == 2
    with pytest.raises(pb.InputError, match=r'pool=\["year", "id"\]'):
        pb.screening.read_tests(table, pool_result="y", pool="id")
