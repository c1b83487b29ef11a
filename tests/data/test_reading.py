import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb

ROLES = {"x": "age", "response": "pcb", "pool": "vial"}
STUDY = """\
age,vial,pcb,again,ml,weight,sex,bmi,low
20,007,1.5,2.5,50,10,f,21.5,0
30,007,1.5,,150,20,m,30,0
40,7,0.5,,1,30,f,25,1
50,7,,,1,40,m,28,1
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.csv").write_text(STUDY)
    return tmp_path / "study.csv"


@pytest.mark.parametrize("load", [str, lambda path: pd.read_csv(path, dtype={"vial": str})])
def test_every_role_is_read_from_its_column(study, load):
    data = pb.read_pools(
        load(study),
        **ROLES,
        share="ml",
        weight="weight",
        covariates=["sex", "bmi"],
        group="sex",
        below_limit="low",
        replicates="again",
    )

    assert_array_equal(data.x, [20, 30, 40, 50])
    assert_array_equal(data.pool_labels, ["007", "7"])
    assert_allclose(data.pool_value, [2, 0.5])
    assert_allclose(data.share, [0.25, 0.75, 0.5, 0.5])
    assert_array_equal(data.weight, [10, 20, 30, 40])
    assert_array_equal(data.group, list("fmfm"))
    assert_array_equal(data.pool_below_limit, [False, True])
    assert data.covariates.to_dict("list") == {"sex": list("fmfm"), "bmi": [21.5, 30, 25, 28]}
    assert (data.names["x"], data.names["response"]) == ("age", "pcb")


def test_a_wrong_column_gets_the_nearest_name_and_the_list(study):
    with pytest.raises(pb.InputError, match=r"'pcb153'.*Did you mean 'pcb'.*'age', 'vial'.*'low'"):
        pb.read_pools(study, **ROLES | {"response": "pcb153"})


def test_a_message_names_the_line_of_the_file(study):
    study.write_text(STUDY.replace("40,7", ",7"))

    with pytest.raises(pb.InputError, match="'age' is missing in row 4"):
        pb.read_pools(study, **ROLES)


def test_a_missing_file_is_an_input_error(tmp_path):
    with pytest.raises(pb.InputError, match=r"Cannot read .*absent\.csv"):
        pb.read_pools(tmp_path / "absent.csv", **ROLES)


def test_the_nhanes_pools_are_read_whole(outside):
    path = outside / "data" / "nhanes_pooled_2015_2016.csv"
    roles = {"x": "age", "pool": "pool", "share": "volume_share"}

    complete = pb.read_pools(path, response="pbde47", **roles)
    with pytest.warns(pb.PooledBayesWarning, match="Left out 2 pools"):
        partial = pb.read_pools(path, response="pcb153", **roles)

    assert (complete.n_people, complete.n_pools, partial.n_pools) == (1989, 265, 263)
    assert (complete.pool_size.min(), complete.pool_size.max()) == (2, 8)
    assert_allclose(complete.share, pd.read_csv(path)["volume_share"], rtol=1e-9)
