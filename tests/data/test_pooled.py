import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.pooled import mix

nan = np.nan
STUDY = {"x": [1, 2, 3, 4, 5, 6], "pool": list("aabbcc"), "response": [1, 1, 2, 2, 3, 3]}


def pooled(**changes):
    return pb.PooledData(**STUDY | changes)


def test_volumes_are_normalised_within_the_pool():
    data = pooled(pool=list("aaabbb"), response=[1, 1, 1, 2, 2, 2], share=[50, 50, 100, 1, 1, 3])

    assert_allclose(data.share, [0.25, 0.25, 0.5, 0.2, 0.2, 0.6])
    assert_allclose(mix(data, data.x), [2.25, 5.4])
    assert_allclose(mix(data, np.array([data.x, -data.x])), [[2.25, 5.4], [-2.25, -5.4]])


def test_a_value_may_stand_on_one_row_of_its_pool():
    assert_array_equal(pooled(response=[1, nan, nan, 2, 3, 3]).response, STUDY["response"])


def test_a_pool_without_a_value_is_left_out_with_its_people():
    with pytest.warns(pb.PooledBayesWarning, match=r"1 pool \(2 people\).*pool 'b'"):
        data = pooled(response=[1, 1, nan, nan, 3, 3])

    assert (data.n_people, data.n_pools, data.n_pools_dropped) == (4, 2, 1)
    assert_array_equal(data.person, [0, 1, 4, 5])


def test_dropping_a_person_drops_the_whole_pool():
    with pytest.warns(pb.PooledBayesWarning, match="'x' is missing.*pool 'a'"):
        data = pooled(x=[1, nan, 3, 4, 5, 6], missing="drop")

    assert_array_equal(data.x, [3, 4, 5, 6])


@pytest.mark.parametrize(
    "pool",
    [
        ["p2", "p2", "p10", "p10", "p1", "p1"],
        ["007", "007", "7", "7", "7.0", "7.0"],
        [9.5, 9.5, -1, -1, 0, 0],
        pd.Categorical(list("aabbcc"), categories=list("zcba")),
    ],
)
def test_any_labels_give_the_same_pools(pool):
    data = pooled(pool=pool)

    assert_array_equal(data.pool_index, [0, 0, 1, 1, 2, 2])
    assert list(data.pool) == list(pool)


def test_replicates_are_averaged():
    data = pooled(replicates={"second": [2, 2, nan, nan, nan, 5]})

    assert_allclose(data.pool_value, [1.5, 2, 4])


def test_the_data_are_a_copy_that_cannot_be_changed():
    x = np.arange(6.0)
    data = pooled(x=x)
    x[0] = 99

    assert data.x[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        data.x[0] = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": [], "pool": [], "response": []}, "no rows"),
        ({"x": [4] * 6}, "Every value of 'x' is 4"),
        ({"pool": [1] * 6, "response": [1] * 6}, "only one pool"),
        ({"x": [1, 2, nan, 4, 5, 6]}, "'x' is missing in row 2"),
        ({"x": [1, 2, np.inf, 4, 5, 6]}, "not a finite number in row 2"),
        ({"x": [1, 2, "old", 4, 5, 6]}, "row 2: 'old'"),
        ({"response": [1, 2, 3]}, "one entry for each of the 6 rows"),
        ({"response": [1, 1, 2, 2.5, 3, 3]}, "pool 'b' disagree"),
        ({"pool": ["a", "a", None, "b", " ", "c"]}, "'pool' is missing in rows 2, 4"),
        ({"pool": [1, "1", 2, 2, 3, 3]}, "as a number and as text"),
        ({"share": [1, 0, 1, 1, -1, 1]}, "rows 1, 4.*above zero"),
        ({"weight": [1, 1, 1, nan, 1, 1]}, "'weight' is missing in row 3"),
        ({"below_limit": [0, 0, 2, 2, 0, 0]}, "is 2.0 in pool 'b'"),
        ({"below_limit": [1] * 6, "response": [nan, nan, 2, 2, 3, 3]}, "detection limit"),
        ({"covariates": [1, 2, 3, 4, 5, 6]}, "DataFrame or a dict"),
        ({"design": "randm"}, "Did you mean 'random'"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(pb.InputError, match=message):
        pooled(**changes)
