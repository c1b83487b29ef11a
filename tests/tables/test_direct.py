"""Each cell's mean from its own pools."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pooled_bayes as pb


def test_a_cell_has_the_weighted_mean_of_its_pools_if_they_are_its_own_and_measured():
    rng, pool = np.random.default_rng(1), np.arange(96) // 2
    people = pd.DataFrame(
        {"pool": pool, "g": np.array(list("abcd"))[pool // 12], "low": pool == 13}
    )
    people = people.assign(y=rng.lognormal(size=48)[pool], w=rng.uniform(1, 2, 48)[pool])
    people.loc[95, "g"] = "c"
    model = pb.Model("y ~ g", people, pool="pool", weight="w", below_limit="low")
    fit = model.fit(1, "laplace", draws=50, progress=False)

    table = fit.table("g", statistics=["mean", "median"]).set_index(["statistic", "g"])

    expected = [np.average(people.y[:24], weights=people.w[:24]), np.nan, np.nan, np.nan]
    assert_allclose(table.loc["mean", "direct_mean"], expected)
    assert table.loc["median", "direct_mean"].isna().all()
    assert "direct_mean" not in fit.table(statistics="mean")
