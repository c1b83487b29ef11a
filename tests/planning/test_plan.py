import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pooled_bayes as pb
from pooled_bayes.cli.main import main
from pooled_bayes.planning.assignment import even_pools, fewest_pools

AGES = np.linspace(20, 80, 60)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=5), st.integers(1, 9), st.integers(0, 9))
def test_pools_keep_to_budget_size_strata_and_order(people, max_size, spare):
    rng = np.random.default_rng(1)
    stratum = rng.permutation(np.repeat(np.arange(len(people)), people))
    x = rng.integers(20, size=stratum.size).astype(float)
    budget = min(fewest_pools(stratum, max_size) + spare, x.size)
    table = pd.DataFrame({"x": x, "stratum": stratum})
    pools = table.groupby(even_pools(x, stratum, budget, "homogeneous", rng)).agg(
        size=("x", "size"),
        low=("x", "min"),
        high=("x", "max"),
        stratum=("stratum", "first"),
        strata=("stratum", "nunique"),
    )
    assert list(pools.index) == list(range(budget))
    assert pools["size"].max() <= max_size
    assert (pools["strata"] == 1).all()
    for _, own in pools.sort_values(["low", "high"]).groupby("stratum"):
        assert np.ptp(own["size"]) <= 1
        assert np.all(own["high"].to_numpy()[:-1] <= own["low"].to_numpy()[1:])


def test_the_sheet_leads_back_to_a_study():
    people = pd.DataFrame(
        {"age": AGES, "vial": [f"S{n}" for n in range(60)], "sex": ["f", "m"] * 30}
    )
    plan = pb.plan_pools(
        people["age"], max_size=4, strata=people["sex"], ids=people["vial"], seed=1
    )
    sheet = plan.sheet
    assert list(sheet) == ["pool", "vial", "age", "sex", "pool_size", "share"]
    assert list(sheet.set_index("vial").loc[people["vial"], "pool"]) == list(plan.pool)
    assert "60 people in 16 homogeneous pools of 3 to 4, within 2 strata" in repr(plan)
    assert not sheet.query("sex == 'f'")["age"].is_monotonic_increasing
    assays = sheet.groupby("pool", as_index=False).agg(value=("age", "mean"))
    data = pb.read_pools(
        sheet, assays=assays, x="age", response="value", pool="pool", pool_size="pool_size"
    )
    assert (data.n_people, data.n_pools) == (60, 16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_assays": None}, "budget `n_assays`"),
        ({"n_assays": 2.5}, "whole number"),
        ({"n_assays": 4}, "at least 5"),
        ({"max_size": 2}, "need 30 pools of at most 2"),
        ({"strata": np.arange(60) // 3}, "in 20 strata need 20 pools"),
        ({"strata": [None, *"a" * 59]}, "'stratum' is missing in row 0"),
        ({"strata": pd.Series(["a"] * 60, name="pool")}, "two columns called 'pool'"),
        ({"ids": [0, *range(59)]}, "repeats 0 in rows 0, 1"),
        ({"x": np.r_[AGES, np.nan]}, "missing in row 60"),
        ({"x": np.ones(60)}, "does not vary"),
        ({"design": "sorted"}, "`design`"),
        ({"sd": 0}, "above zero"),
        ({"sd": "wide"}, "must be a number"),
        ({"sd": 1, "curve": lambda x: x[:3]}, "one finite number for each x"),
        ({"assay_sd": 1}, "needs `sd`"),
        ({"sd": 1, "assay_cv": 0.1}, "Give `curve`"),
        ({"sd": 1, "curve": 5, "assay_cv": 8}, "fraction"),
        ({"earlier": "fit.nc"}, "result of `fit`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.plan_pools(**{"x": AGES, "n_assays": 10, **options})


def test_the_command_plans_and_compares(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2020-01-01", periods=120, freq="3D")
    pd.DataFrame({"drawn": days, "id": [f"{n:03}" for n in range(120)]}).to_csv(
        "p.csv", index=False
    )
    line = (
        "plan p.csv --x drawn --id id --n-assays 30 --sd 2 --sizes 4 --seed 1 --out plan "
        "--curve 2020-01-01=1,2020-06-01=9,2020-12-01=3"
    )
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert "120 people in 30 homogeneous pools of 4" in capsys.readouterr().out
    sheet = pd.read_csv("plan/sheet.csv", dtype=str).set_index("id")
    assert sheet.loc["001", "drawn"] == "2020-01-04"
    table = pd.read_csv("plan/comparison.csv").set_index(["design", "max_size"])
    expected = pd.read_csv("plan/expected.csv")
    (planned,) = table.loc[table["planned"], "width"]
    assert planned == pytest.approx((expected["upper"] - expected["lower"]).mean())
    # Sorted pools lose little, and random pools of 4 keep about a quarter of the people.
    assert table.loc[("homogeneous", 4), "relative_width"] == pytest.approx(1.15, abs=0.03)
    assert table.loc[("random", 4), "relative_width"] == pytest.approx(2, abs=0.4)
    assert (tmp_path / "plan/comparison.png").stat().st_size > 10_000

    with pytest.raises(SystemExit, match="2"):
        main([*line.split(), "--overwrite", "--sd", "20=1,70"])
    assert "--sd must be a number" in capsys.readouterr().err
