import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb


def test_scores_rise_with_the_baseline_within_schools(outside):
    columns = {"x": "percentile", "response": "totalscore", "cluster": "school"}
    with pytest.warns(pb.PooledBayesWarning, match="491 rows"):
        data = pb.clustered.read_clusters(outside / "data/ddk2011.csv", **columns, missing="drop")
    grid = [10, 50, 90]

    kernel, spline = pb.clustered.smooth(data, grid=grid), pb.clustered.histospline(data, grid=grid)

    assert (data.n_rows, data.n_clusters) == (5304, 111)
    for bands in (kernel, spline):
        assert np.all(bands["lower"].data[1:] > bands["upper"].data[:-1])
    assert np.all(abs(kernel["estimate"] - spline["estimate"]) < 2 * kernel["sd"])
    naive = pb.clustered.smooth(data, grid=[50], interval="independent")
    assert kernel["sd"].sel(x=50) > 1.2 * naive["sd"].item()


def test_cd4_counts_fall_after_seroconversion(outside):
    table = pd.read_csv(outside / "data/macs_cd4.csv")
    columns = {"x": "time", "response": "cd4", "cluster": "person", "visit": "time"}
    data, grid = pb.clustered.read_clusters(table, **columns), [-1, 1, 4]
    fits = [pb.clustered.smooth(data, grid=grid)]
    fits += [pb.clustered.histospline(data, c, grid) for c in ("exchangeable", "autoregressive")]
    for bands in fits:
        assert np.all(bands["upper"].data[1:] < bands["estimate"].data[:-1])

    smokers = pb.clustered.read_clusters(table, **columns, covariates="packs_per_day")
    assert pb.clustered.histospline(smokers)["coefficient_lower"].item() > 0
