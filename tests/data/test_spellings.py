"""Limits, qualifiers, result words and calendar codes as laboratories write them; safe advice."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pooled_bayes as pb

ROLES = {"x": "x", "response": "y", "pool": None, "pool_size": 5}


def read(y=(1, 2, 3), *, options=None, **columns):
    table = pd.DataFrame({"x": range(len(y)), "y": y} | columns)
    return pb.read_pools(table, **ROLES, **options or {})


@pytest.mark.parametrize(
    "cell",
    [
        *("ND<0.50", "ND (<0.5)", "nd(0.5)", "N.D. < 0,5", "BLQ<0.5", "<LOD (0.5)", "<LOQ=0.5"),
        *("ND (LOD = 0.5)", "0.5 U", "0.5U", "<0.5 UJ", "<0.5 (ND)", "less than 0.5", "(<0.5)"),
    ],
)
def test_a_non_detect_states_its_limit(cell):
    data = read([cell, "2", "1.2 J"])

    assert_array_equal(data.pool_value, [0.5, 2, 1.2])
    assert_array_equal(data.pool_below_limit, [True, False, False])


@pytest.mark.parametrize("cell", [">100", "> 100", "≥100", ">=1e2", ">ULOQ (100)", "ALQ>100"])
def test_a_value_above_a_limit(cell):
    data = read([cell, "<1", 3])

    assert_array_equal(data.pool_value, [100, 1, 3])
    assert_array_equal(data.pool_above_limit, [True, False, False])
    assert_array_equal(data.pool_below_limit, [False, True, False])


@pytest.mark.parametrize(
    "cell", ["ND>5", ">5 U", "<>5", "<", "ND5", "5 D", "<5-10", ">ULOQ", ">LOD"]
)
def test_what_could_mean_several_things_is_refused_and_never_discarded(cell):
    with pytest.raises(pb.InputError, match="row 0") as caught:
        read([cell, 2, 3])

    assert "na_values" not in str(caught.value)


def test_unambiguous_flags_are_read():
    data = read(
        range(1, 8), flag=["<", "U", "BLQ", "J", "", "=", ">"], options={"below_limit": "flag"}
    )

    assert_array_equal(data.pool_below_limit, [1, 1, 1, 0, 0, 0, 0])
    assert_array_equal(data.pool_above_limit, [0, 0, 0, 0, 0, 0, 1])


def test_two_columns_of_flags():
    options = {"below_limit": "low", "above_limit": "high"}

    data = read(low=[1, 0, 0], high=["no", "no", "yes"], options=options)

    assert_array_equal(data.pool_above_limit - 1.0 * data.pool_below_limit, [-1, 0, 1])
    with pytest.raises(pb.InputError, match="pool 0"):
        read(low=[1, 0, 0], high=[1, 0, 0], options=options)


def test_other_codes_are_given_in_an_option():
    columns = {"y": [1, 2, "3 q", "trace", 5], "flag": ["D", "<", "", "", "X"]}
    codes = {"D": "below", "Q": "below", "Trace": "below", "X": "measured"}

    with pytest.raises(pb.InputError, match=r"'D', 'Q'.*codes="):
        read(flag=["<", "D", "Q"], options={"below_limit": "flag"})
    with pytest.warns(pb.PooledBayesWarning, match="so 3 was taken"):
        data = read(**columns, options={"below_limit": "flag", "codes": codes})
    assert_array_equal(data.pool_below_limit, [1, 1, 1, 1, 0])


def test_result_words():
    def tests(word, **options):
        table = pd.DataFrame({"result": [word] * 2 + ["Negative"] * 18})
        return pb.screening.read_tests(table, pool_result="result", size=5, **options)

    assert (tests("Confirmed").positive.sum(), tests("Confirmed").n_pools) == (2, 20)
    assert tests("WNV", codes={"wnv": "positive"}).positive.sum() == 2
    with pytest.raises(pb.InputError, match=r'codes=\{"WNV": "MEANING"\}'):
        tests("WNV")


def test_classes_written_with_signs_are_categories():
    data = read(band=["<50", "≥50", "<50"], options={"covariates": "band"})

    assert list(data.covariates["band"][::5]) == ["<50", "≥50", "<50"]


@pytest.mark.parametrize(
    ("x", "order", "last"),
    [
        ([202151, 202152, 202201], "yw", "2022-01-03"),
        (["2021-W51", "2021W52", "2022-w01"], None, "2022-01-03"),
        (["2021-51", "2021-52", "2022-01"], "yw", "2022-01-03"),
        ([202111, 202112, 202201], "ym", "2022-01-01"),
        (["2021Q4", "Q1 2022", "2022-Q2"], None, "2022-04-01"),
        ([2021364, 2021365, 2022001], "yd", "2022-01-01"),
    ],
)
def test_calendar_codes_become_dates(x, order, last):
    data = read(x=x, options={"date_order": order})

    assert data.x[-1] == np.datetime64(last).astype(int)
    assert np.ptp(np.diff(np.unique(data.x))) <= 2


WEEKS = [202151, 202152, 202201, 202202]


@pytest.mark.parametrize(
    "make",
    [
        lambda: read([1, 2, 3, 4], x=WEEKS),
        lambda: pb.PooledData(WEEKS, [1, 1, 2, 2], [1, 1, 2, 2]),
        lambda: pb.clustered.ClusteredData(WEEKS, [1, 2, 3, 4], [1, 1, 2, 2]),
        lambda: pb.screening.PoolTests.from_specimens([1, 1, 2, 2], [0, 0, 1, 1], x=WEEKS),
    ],
)
def test_year_weeks_taken_as_numbers_are_reported(make):
    with pytest.warns(pb.PooledBayesWarning, match='202152 to 202201 counts as 49.*"yw"'):
        make()


def test_an_odd_column_does_not_change_the_decimal_mark():
    text = 'pool,x,y\n"1,2",1,1.250\n"1,3","2,5",2.375\n'
    roles = {"x": "x", "response": "y", "pool": "pool", "pool_size": 2}

    assert pb.read_pools(io.StringIO(text.replace("2,5", "2")), **roles).pool_value[0] == 1.25
    with pytest.warns(pb.PooledBayesWarning, match="another column has the other decimal mark"):
        assert pb.read_pools(io.StringIO(text), **roles).pool_value[0] == 1.25


GAPS = [np.nan, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("make", "loss"),
    [
        (lambda: read(range(6), z=[1, *[None] * 5], options={"covariates": "z"}), "5 of the 6"),
        (lambda: read(["<1", 2, 3, 4, 5, 6], x=GAPS), "every pool below the limit"),
        (
            lambda: pb.screening.PoolTests.from_specimens(range(6), [1, 0, 0, 0, 0, 0], x=GAPS),
            "every positive pool",
        ),
        (lambda: pb.clustered.ClusteredData([np.nan] * 6, range(6), [1, 2] * 3), "6 of the 6"),
    ],
)
def test_dropping_is_not_advised_where_it_would_lose_what_matters(make, loss):
    with pytest.raises(pb.InputError, match=f"would lose {loss}") as caught:
        make()

    assert "drop" not in str(caught.value)


def test_dropping_is_advised_for_a_few_and_dropping_all_is_an_error():
    with pytest.raises(pb.InputError, match='missing="drop"'):
        read(range(6), x=GAPS)
    with pytest.raises(pb.InputError, match="no pool to use"):
        read(x=[np.nan] * 3, options={"missing": "drop"})
    with (
        pytest.raises(pb.InputError, match="No row is complete"),
        pytest.warns(pb.PooledBayesWarning),
    ):
        pb.clustered.ClusteredData([np.nan] * 4, range(4), [1, 2] * 2, missing="drop")
