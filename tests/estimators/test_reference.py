"""The values that the program of Wang, Mou, Li and Huang gives.

The simulated study in `reference/` is 600 people from their design D2. The PFHxS study is read from
the outside data.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

pytestmark = pytest.mark.filterwarnings("ignore:The .* estimator (is|assumes)")


@pytest.fixture(params=["simulated", "pfhxs"])
def read(request):
    committed = request.param == "simulated"
    folder = Path(__file__).parent if committed else request.getfixturevalue("outside")
    return lambda kind: pd.read_csv(folder / "reference" / f"{request.param}_{kind}.csv")


def pooled(people, design):
    if design == "none":
        return pb.PooledData(people.x, np.arange(len(people)), people.y)
    return pb.PooledData(people.x, people[f"{design}_pool"], people[f"{design}_mean"])


def test_every_estimate_matches(read):
    people = read("input")
    settings = read("estimates").groupby(["design", "method", "kernel", "bandwidth"])
    assert len(settings) >= 24
    for (design, method, kernel, bandwidth), rows in settings:
        bands = pb.smooth(
            pooled(people, design),
            method="auto" if method == "individual" else method,
            kernel=kernel,
            bandwidth=bandwidth,
            grid=rows.x,
        )
        assert_allclose(bands.estimate, rows.estimate, rtol=0, atol=1e-9, err_msg=method)


def test_every_criterion_matches(read):
    people, rows = read("input"), read("cv")
    actual = [
        pb.select_bandwidth(
            pooled(people, row.design),
            method=row.method,
            kernel=row.kernel,
            trim=0,
            candidates=[row.bandwidth],
        ).criterion.item()
        for row in rows.itertuples()
    ]
    assert_allclose(actual, rows.mean_squared_pool_residual, rtol=0, atol=1e-9)
