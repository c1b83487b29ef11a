"""The reader and the container behind a formula, and the layouts that both readers take."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.pooled import as_pools
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.reading import read_rows, read_study

MUSSELS = pd.DataFrame(
    {
        "pool": [1, 2, 1, 2],
        "year": [2005, 2005, 2010, 2010],
        "n": [5, 25, 5, 25],
        "y": ["<0.5", 2.0, 3.0, ">100"],
        "site": pd.Categorical(["north", "east", "north", "east"], ["west", "north", "east"]),
        "day": ["2005-03-01", "2005-04-01", "2010-03-01", "2010-04-01"],
        "mg/dL": ["007", "7", None, "10"],
    }
)
ROLES = {"response": "y", "pool": ["year", "pool"], "size": "n"}


def test_a_row_that_is_a_pool_stays_one_row():
    pools = read_study(MUSSELS, columns=["year", "site", "day"], **ROLES)

    assert (pools.n_rows, pools.n_people, pools.n_pools) == (4, 60, 4)
    assert_array_equal(pools.count, [5, 25, 5, 25])
    assert_allclose(pools.share, [0.2, 0.04, 0.2, 0.04])
    assert_array_equal(pools.pool_labels, ["2005 / 1", "2005 / 2", "2010 / 1", "2010 / 2"])
    assert_array_equal(pools.pool_value, [0.5, 2, 3, 100])
    assert_array_equal(pools.pool_below_limit, [True, False, False, False])
    assert_array_equal(pools.pool_above_limit, [False, False, False, True])
    assert pools.table["year"].dtype == float
    assert list(pools.table["site"].cat.categories) == ["north", "east"]
    assert pools.table["day"][1] == pd.Timestamp("2005-04-01")


def test_optional_columns_cost_no_pool_and_draw_no_complaint():
    table = MUSSELS.assign(odd=[[1], [2], [3], [4]], typo=["1", "2", "3", "x"])
    optional = ["mg/dL", "absent", "odd", "typo"]

    pools = read_study(
        table, columns=[], optional_columns=optional, kinds={"mg/dL": "label"}, **ROLES
    )

    assert list(pools.table) == ["mg/dL"]
    assert list(pools.table["mg/dL"].cat.categories) == ["007", "7", "10"]
    assert pools.table["mg/dL"].isna().tolist() == [False, False, True, False]


def test_the_study_comes_back_whole_from_netcdf(tmp_path):
    asked = {
        "columns": ["year", "site", "day"],
        "optional_columns": ["mg/dL"],
        "kinds": {"mg/dL": "label"},
    }
    pools = read_study(MUSSELS, weight="n", **asked, **ROLES)
    pools.to_dataset().to_netcdf(tmp_path / "pools.nc", engine="h5netcdf")

    back = Pools.from_dataset(xr.load_dataset(tmp_path / "pools.nc", engine="h5netcdf"))

    pd.testing.assert_frame_equal(back.table, pools.table)
    np.testing.assert_equal(vars(back) | {"table": 0}, vars(pools) | {"table": 0})


def test_pooled_data_become_pools():
    covariates = {"x": list("vuvu"), "bmi": [20, 21, 22, 23]}
    data = pb.PooledData(
        range(4), list("aabb"), [1, 1, 2, 2], group=[10, 9] * 2, covariates=covariates
    )

    table = as_pools(data).table

    assert list(table) == ["x", "group", "covariate:x", "covariate:bmi"]
    assert list(table["group"].cat.categories) == ["9", "10"]
    assert list(table["covariate:x"]) == list("vuvu")


def test_new_rows_are_typed_like_the_study():
    like = read_study(MUSSELS, columns=["year", "n", "day"], kinds={"year": "label"}, **ROLES).table

    rows = read_rows({"year": [2010.0, "2005"], "n": "1,5", "day": "31 Jan 2007"}, like)

    assert rows.dtypes.equals(like.dtypes)
    assert rows.iloc[0].tolist() == ["2010", 1.5, pd.Timestamp("2007-01-31")]
    for change, message in [
        ({"year": 2007}, "'2007' in row 0.*levels: '2005', '2010'"),
        ({"n": None}, "'n' is missing in row 0"),
        ({"day": 2007}, "not a date"),
        ({"n": [1, 2], "year": [2005] * 3}, "of one length"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            read_rows({"year": 2005, "n": 1, "day": "2007-01-31"} | change, like)
    with pytest.raises(pb.InputError, match="no column 'n'"):
        read_rows(io.StringIO("year,day\n2005,2007-01-31\n"), like)


@pytest.mark.parametrize("pool", [["year", "pool"], None])
def test_one_row_a_pool_gives_members_who_share_its_covariates(pool):
    data = pb.read_pools(MUSSELS, x="year", response="y", pool=pool, pool_size="n", group="site")

    assert_array_equal(data.pool_size, [5, 25, 5, 25])
    assert_array_equal(data.x, np.repeat([2005, 2010], 30))
    assert_array_equal(data.group, np.repeat(["north", "east"] * 2, [5, 25, 5, 25]))
    assert_array_equal(data.person, range(60))
    assert_allclose(np.bincount(data.pool_index, data.share), 1)


def test_totals_of_a_row_that_is_a_pool_are_divided_by_its_size():
    assert_allclose(
        read_study(MUSSELS, columns=[], totals=True, **ROLES).pool_value, [0.1, 0.08, 0.6, 4]
    )


def test_a_pool_never_passes_for_one_person_silently():
    roles = {"x": "year", "response": "y", "pool": ["year", "pool"]}
    with pytest.warns(pb.PooledBayesWarning, match="one person.*give `pool_size`"):
        pb.read_pools(MUSSELS, **roles)

    assert pb.read_pools(MUSSELS, **roles, pool_size=1).n_people == 4


def test_people_never_pass_for_pools_silently():
    people = MUSSELS.loc[MUSSELS.index.repeat(MUSSELS["n"])]

    with pytest.warns(pb.PooledBayesWarning, match="name the column of pool labels"):
        read_study(people, response="y", columns=[], size="n")


def test_labels_that_start_again_get_the_remedy():
    with pytest.raises(pb.InputError, match=r'disagree.*pool=\["year", "pool"\]'):
        pb.read_pools(MUSSELS, x="year", response="y", pool="pool")


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_repeated_row_among_rows_that_are_pools_drops_nothing(missing):
    with pytest.raises(pb.InputError, match="several rows for pool '2005 / 1'") as caught:
        read_study(MUSSELS.iloc[[0, 0, 1, 2, 3]], columns=[], missing=missing, **ROLES)

    assert "drop" not in str(caught.value)


@pytest.mark.parametrize("size", [0, 2.5, -1, 1e9])
def test_an_impossible_size_names_its_pool(size):
    with pytest.raises(pb.InputError, match=r"pool '2010 / 1'.*whole number"):
        read_study(MUSSELS.assign(n=[5, 5, size, 5]), columns=[], **ROLES)


def test_two_tables_are_joined_on_several_columns():
    people = pd.DataFrame({"year": [1, 1, 2, 2], "pool": list("aaaa"), "age": [20, 30, 40, 50]})
    assays = pd.DataFrame({"cycle": [2.0, 1.0], "vial": ["A", "A"], "y": [7, 3]})
    joined = {"assays": assays, "pool": ["year", "pool"], "assay_pool": ["cycle", "vial"]}

    assert_array_equal(
        pb.read_pools(people, x="age", response="y", **joined).response, [3, 3, 7, 7]
    )


def test_groups_are_crossed_and_their_labels_cannot_collide():
    table = MUSSELS.assign(a=["u / v", "u", "u", "u"], b=["w", "v / w", "w", "w"])

    data = pb.read_pools(table, x="year", response="y", pool=None, pool_size=1, group=["a", "b"])

    assert_array_equal(data.group, ["'u / v' / w", "u / 'v / w'", "u / w", "u / w"])
