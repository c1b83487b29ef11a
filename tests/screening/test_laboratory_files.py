"""Counts of pools, and Ct values."""

import io

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb

COUNTS = pd.DataFrame(
    {"region": list("aabb"), "n": [10, 25, 10, 5], "pools": [3, 0, 4, 2], "positive": [1, 0, 3, 0]}
)


def counted(table=COUNTS, **options):
    options = {"size": "n", "n_pools": "pools", "family": "binary", **options}
    return pb.Model("positive ~ region", table, **options)


def results(cells, **options):
    text = "tube;ct\n" + "\n".join(f"{k};{cell}" for k, cell in enumerate(cells))
    options = {"pool": "tube", "size": 5, "family": "binary", "ct_cutoff": 38, **options}
    return pb.Model("ct ~ 1", io.StringIO(text), **options)._spec.pools.pool_value.tolist()


def test_a_row_that_counts_pools_stands_for_each_of_them():
    fit = counted().fit(1, draws=50, progress=False)

    pools = fit.data
    assert pools.pool_size.tolist() == [10] * 7 + [5] * 2
    assert pools.pool_value.tolist() == [1, 0, 0, 1, 1, 1, 0, 0, 0]
    assert pools.person.tolist() == [0] * 3 + [2] * 4 + [3] * 2
    assert fit.table("region")[["n_pools", "n_positive"]].to_numpy().tolist() == [[3, 1], [6, 3]]


def test_one_row_is_enough():
    model = pb.Model("positive ~ 1", COUNTS[2:3], size=10, n_pools="pools", family="binary")

    assert model._spec.pools.pool_value.tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"positive": [4, 0, 3, 0]}, {}, "must count the positive ones.* row 0"),
        ({"pools": [3, 0, np.nan, 2]}, {}, "must count pools.* row 2"),
        ({}, {"size": None}, "needs `size`"),
        ({}, {"pool": "region"}, "takes no `pool`"),
        ({}, {"family": "auto"}, 'family="binary"'),
        ({"positive": [1, 0, 3, 2]}, {"n_pools": None}, "`n_pools`"),
    ],
)
def test_counts_that_cannot_be_read_are_refused(change, options, message):
    with pytest.raises(pb.InputError, match=message):
        counted(COUNTS.assign(**change), **options)


def test_a_ct_is_positive_up_to_the_cut_off():
    positive, negative = (
        ["21,5", "38", "<15", "pos"],
        ["38,1", "", "Undetermined", "N/A", "0", ">40"],
    )

    assert results([*positive, *negative]) == [1] * 4 + [0] * 6


def test_a_ct_that_is_declared_missing_is_not_negative():
    with pytest.warns(pb.PooledBayesWarning, match="Left out 1 pool"):
        assert results(["30", "invalid", "", "31"], codes={"invalid": "missing"}) == [1, 0, 1]


def test_a_ct_may_stand_beside_only_one_member():
    people = pd.DataFrame({"tube": [1, 1, 2, 2], "ct": [np.nan, 30.2, np.nan, np.nan]})

    model = pb.Model("ct ~ 1", people, pool="tube", family="binary", ct_cutoff=38)

    assert model._spec.pools.pool_value.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("invalid", {}, "invalid"),
        (">35", {}, "either side of the cut-off"),
        ("", {"ct_cutoff": None}, "give `ct_cutoff`"),
        ("Undetermined", {"ct_cutoff": None, "family": "auto"}, "and `ct_cutoff`"),
    ],
)
def test_ct_values_that_cannot_be_read_are_refused(cell, options, message):
    with pytest.raises(pb.InputError, match=message):
        results(["21.5", "30.2", cell], **options)


def test_ct_values_under_a_continuous_family_draw_a_warning():
    with pytest.warns(pb.PooledBayesWarning, match="looks like Ct values"):
        results([21.5, 30.2, 33.1, 27.4], ct_cutoff=None, family="normal")
