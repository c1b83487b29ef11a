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


PEOPLE = pd.DataFrame({"age": [20, 30, 40, 50, 60, 70], "vial": ["a", "a ", "b", "b", "b", "c"]})
ASSAYS = pd.DataFrame({"vial": ["C", "b ", "a"], "pcb": [3, 6, 2], "size": [1, 3, 2]})


def test_people_are_joined_to_their_assays(tmp_path):
    book = tmp_path / "study.xlsx"
    with pd.ExcelWriter(book) as writer:
        PEOPLE.to_excel(writer, sheet_name="people")
        ASSAYS.rename(columns={"vial": "sample"}).to_excel(writer, sheet_name="lab")

    data = pb.read_pools(book, assays=book, assay_pool="sample", **ROLES, pool_size="size")

    assert_array_equal(data.response, [2, 2, 6, 6, 6, 3])


def test_people_without_an_assay_and_assays_without_people_are_reported():
    with pytest.warns(pb.PooledBayesWarning) as caught:
        data = pb.read_pools(PEOPLE.replace("b", "007"), assays=ASSAYS.replace("b ", "7"), **ROLES)

    assert "no assay for 3 people, in pool '007'. Leading zeros" in str(caught[0].message)
    assert "1 assay with no people in the DataFrame: pool '7'" in str(caught[1].message)
    assert_array_equal(data.response, [2, 2, 3])
    assert data.n_pools_dropped == 1


def test_totals_become_means_and_so_do_their_limits():
    assays = ASSAYS.assign(pcb=[3, "<6", 2], again=[5, None, 4])

    data = pb.read_pools(PEOPLE, assays=assays, **ROLES, totals=True, replicates="again")

    assert_array_equal(data.pool_value, [1.5, 2, 4])
    assert_array_equal(data.pool_below_limit, [False, True, False])


def test_a_flagged_stand_in_gives_way_to_the_limit():
    assays = ASSAYS.assign(pcb=[3, 0, None], low=["no", "<LOD", "Y"], lod=[0.1, 0.2, 0.3])

    data = pb.read_pools(PEOPLE, assays=assays, **ROLES, below_limit="low", detection_limit="lod")

    assert_array_equal(data.pool_value, [0.3, 0.2, 3])
    assert_array_equal(data.pool_below_limit, [True, True, False])


def test_a_pool_that_lacks_a_member_can_be_dropped():
    with pytest.warns(pb.PooledBayesWarning, match="pool 'b'"):
        data = pb.read_pools(
            PEOPLE.drop(index=2), assays=ASSAYS, **ROLES, pool_size="size", missing="drop"
        )

    assert_array_equal(data.x, [20, 30, 70])


@pytest.mark.parametrize(
    ("assays", "options", "message"),
    [
        (
            ASSAYS.assign(size=[1, 4, 2]),
            {"pool_size": "size"},
            "pool 'b': it is 4 for rows 2, 3, 4",
        ),
        (ASSAYS.assign(size=[1, 2, 2]), {"pool_size": "size", "missing": "drop"}, "pool 'b'"),
        (ASSAYS, {"pool_size": "members"}, "no column 'members'"),
        (pd.concat([ASSAYS, ASSAYS[2:].assign(pcb=9)]), {}, "'a' disagree on 'pcb': rows 2, 3"),
        (ASSAYS.assign(vial=[1, 2, 3]), {}, "No pool .* has an assay"),
        (ASSAYS.assign(pcb="<1", low=0), {"below_limit": "low"}, "says that it is not"),
        (ASSAYS.assign(low="negative"), {"below_limit": "low"}, "neither yes nor no"),
        (ASSAYS, {"totals": True, "share": "age"}, "can mean several things"),
        (None, {"assay_sheet": "lab"}, "Name that file too"),
        (ASSAYS, {"x": PEOPLE["age"]}, "given by its name"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(assays, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.read_pools(PEOPLE, assays=assays, **ROLES | options)
