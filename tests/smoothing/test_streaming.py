"""The two-pass fits of large samples against the solver, which is tested against the formulas."""

from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pooled_bayes.smoothing import solver
from pooled_bayes.smoothing.kernels import KERNELS
from pooled_bayes.smoothing.sample import individual_sample
from pooled_bayes.smoothing.streaming import Stream

N_PEOPLE = 6000


def people(x, rng):
    """Groups of about 4 and one of 600, with unequal weights of which some are zero."""
    group = np.unique(np.maximum(rng.integers(0, 1500, x.size), 150), return_inverse=True)[1]
    weight = rng.choice([0, 0.5, 1, 3], x.size)
    return individual_sample(x, 1e3 + rng.normal(size=x.size), group=group, weight=weight)


@pytest.mark.parametrize("kernel", ["epanechnikov", "biweight", "triangular", "uniform"])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("derivative", "bandwidth", "shares"), [(0, 8, True), (1, 200, False)])
def test_every_part_of_the_fit_is_the_solvers(kernel, tied, derivative, bandwidth, shares):
    rng = np.random.default_rng(1)
    # Whole years put people on the windows' edges.
    sample = people(rng.uniform(1980, 2020, N_PEOPLE).round(0 if tied else 9), rng)
    points = np.array([2000, 1980, 2003.3, 2020])
    error = rng.normal(0, 1e-3, sample.n_groups)
    shared = (rng.normal(size=N_PEOPLE), error) if shares else None
    model = {"degrees": (1, 3), "derivative": derivative, "shared": shared, "misfit": 0.4}
    expected = solver.fit_local(sample, points, bandwidth, kernel=KERNELS[kernel], **model)

    stream = Stream(sample, KERNELS[kernel].shape, (1, 3), shared)
    actual = stream.fit(points, np.full(4, float(bandwidth)), derivative, 0.4)

    assert_allclose(actual, [astuple(fit) for fit in expected], rtol=1e-8, equal_nan=False)


def test_empty_and_singular_windows_are_left_to_the_solver(monkeypatch):
    rng = np.random.default_rng(1)
    sample = people(np.r_[rng.integers(0, 2, 3000), rng.uniform(10, 20, 3000)], rng)
    points = np.array([0.5, 5, 15, 22])

    def fit():
        fits = solver.fit_local(sample, points, 2.1, kernel=KERNELS["biweight"], degrees=(1, 3))
        return np.array([astuple(each) for each in fits])

    expected = fit()
    monkeypatch.setattr(solver, "_STREAMED", 0)

    assert np.isnan(expected[1, 0]).tolist() == [True, True, False, False]
    assert_allclose(fit(), expected, rtol=1e-9)
