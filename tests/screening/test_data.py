"""Group tests from arrays and from files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pooled_bayes as pb
from pooled_bayes.screening import PoolTests, read_tests

COLUMNS = {"pool": "tube", "pool_result": "pcr", "retest": "own"}
# A negative pool, and positive ones retested in full, in part and not at all.
SPECIMENS = pd.DataFrame(
    {
        "tube": ["7", "7", "007", "007", "007", "p2", "p2", "p10", "p10"],
        "pcr": [0, 0, 1, 1, 1, 1, 1, 1, 1],
        "own": [None, None, 1, 0, 1, 0, None, None, None],
        "age": np.arange(9.0),
    }
)
POOLS = {
    "007": (3, True, 3, 2),
    "7": (2, False, 0, -1),
    "p10": (2, True, 0, -1),
    "p2": (2, True, 1, 0),
}


def by_label(tests):
    hits = np.nan_to_num(tests.retest_positives, nan=-1)
    rows = zip(tests.size, tests.positive, tests.retested, hits, strict=True)
    return dict(zip(tests.pool, rows, strict=True))


@pytest.mark.parametrize(
    ("yes", "no"),
    [
        ("pos", "neg"),
        ("Positive", "NEGATIVE"),
        ("Y", "N"),
        ("TRUE", "FALSE"),
        ("1", "0"),
        ("detected", "not detected"),
    ],
)
def test_results_are_read_however_they_are_typed(tmp_path, yes, no):
    words = {1: yes, 0: no}
    typed = SPECIMENS.assign(pcr=SPECIMENS["pcr"].map(words), own=SPECIMENS["own"].map(words))
    typed.sample(frac=1, random_state=1).to_csv(tmp_path / "tests.csv", index=False)

    assert by_label(read_tests(tmp_path / "tests.csv", **COLUMNS)) == POOLS
    assert by_label(PoolTests.from_specimens(typed["tube"], typed["pcr"], typed["own"])) == POOLS


def test_one_row_a_pool_gives_the_same_tests():
    table = pd.DataFrame(POOLS, index=["n", "pcr", "tried", "found"]).T.reset_index()
    table["found"] = table["found"].where(table["found"] >= 0)

    tests = read_tests(
        table, pool="index", pool_result="pcr", size="n", retest_positives="found", retested="tried"
    )

    assert by_label(tests) == POOLS
    assert (tests.n_people, tests.n_pools, tests.n_tests) == (9, 4, 8)
    assert read_tests(table, pool_result="pcr", size=5).n_people == 20


def test_a_pool_result_may_be_given_once():
    once = SPECIMENS.assign(pcr=SPECIMENS["pcr"].mask(SPECIMENS["tube"].duplicated()))

    assert by_label(read_tests(once, **COLUMNS)) == POOLS


def test_retest_counts_of_negative_pools_are_ignored():
    tests = PoolTests(size=[3, 3, 3], positive=[False, False, True], retest_positives=[-1, 9, 2])

    assert_array_equal(tests.retest_positives, [np.nan, np.nan, 2])
    assert PoolTests(3, [0, 1], [None, None]).retest_positives is None


def test_a_positive_retest_in_a_negative_pool_is_warned_of():
    stray = SPECIMENS.assign(own=[1, 0, *SPECIMENS["own"][2:]])

    with pytest.warns(pb.PooledBayesWarning, match="pool is negative"):
        assert by_label(read_tests(stray, **COLUMNS)) == POOLS


def test_pools_without_a_result_or_a_covariate_are_left_out():
    table = SPECIMENS.assign(pcr=[None, None, *SPECIMENS["pcr"][2:]])
    table.loc[5, "age"] = np.nan

    with pytest.raises(pb.InputError, match="'age' is missing in row 5"):
        read_tests(table, **COLUMNS, x="age")
    with pytest.warns(pb.PooledBayesWarning, match="Left out"):
        tests = read_tests(table, **COLUMNS, x="age", missing="drop")

    assert by_label(tests) == {label: POOLS[label] for label in ("007", "p10")}
    assert tests.n_pools_dropped == 2
    assert_array_equal(tests.x, [2, 3, 4, 7, 8])


def test_rows_that_may_be_pools_are_warned_of():
    with pytest.warns(pb.PooledBayesWarning, match="give `size`"):
        read_tests(SPECIMENS.drop_duplicates("tube"), pool="tube", pool_result="pcr")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"retest_positives": [0, 5]}, "'retest_positives' is 5.* in pool 'b'"),
        ({"retest_positives": [0, 3], "retested": [0, 2]}, "'retest_positives' is 3.* pool 'b'"),
        ({"retested": [0, 2]}, "'retest_positives' is blank in pool 'b'"),
        ({"retest_positives": [0, 1], "retested": [0, 5]}, "'retested' is 5.* pool 'b'"),
        ({"size": [0, 4]}, "'size' is 0.* in pool 'a'"),
        ({"size": [4, 2.5]}, "'size' is 2.5 in pool 'b'"),
        ({"size": [4, 4, 4]}, "each of the 2 rows"),
        ({"positive": [0, 2]}, "'positive' is 2 in row 1"),
        ({"positive": ["neg", "unclear"]}, "unclear"),
        ({"positive": [None, None]}, "No pool has a result"),
        ({"positive": []}, "no rows"),
        ({"pool": ["a", "a"]}, "several rows for pool 'a'"),
    ],
)
def test_impossible_pools_are_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        PoolTests(**{"size": 4, "positive": [0, 1], "pool": ["a", "b"]} | options)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SPECIMENS.assign(pcr=[0, 1] + [1] * 7), COLUMNS, "pool '7' disagree"),
        (SPECIMENS, COLUMNS | {"size": 2}, "pool '007', but the rows number 3"),
        (SPECIMENS, {"pool_result": "pcr"}, "neither layout"),
        (SPECIMENS.drop_duplicates("tube"), COLUMNS | {"size": 3}, "neither layout"),
    ],
)
def test_inconsistent_tables_are_refused(table, options, message):
    with pytest.raises(pb.InputError, match=message):
        read_tests(table, **options)
