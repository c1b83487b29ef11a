"""The latent model's fast algebra against dense, literal formulas."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.estimators.latent.pure import pure_fit
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.kernels import KERNELS
from pooled_bayes.smoothing.roughness import Roughness


def literal_terms(basis, x):
    t = (x[:, None] - basis.knots) / basis.bandwidth
    weights = KERNELS[basis.kernel](t)
    return weights / weights.sum(1, keepdims=True), t[..., None] ** np.arange(basis.degree + 1)


def uneven_study(n=90, **columns):
    rng = np.random.default_rng(0)
    x, pool = rng.uniform(0, 5, n), rng.integers(0, n // 3, n)
    value = rng.normal(size=n) + np.sin(np.bincount(pool, x, n))
    return pb.PooledData(x, pool, value[pool], share=rng.uniform(1, 3, n), **columns)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("degree", "bandwidth"), [(0, 0.5), (1, 0.37), (2, 1.0), (3, 7.0)])
def test_basis_blends_the_polynomials(kernel, degree, bandwidth):
    x = np.r_[1, 6, np.random.default_rng(1).uniform(1, 6, 200)]
    basis = Basis.spanning(x, bandwidth, degree, kernel)
    weights, powers = literal_terms(basis, x[2:])

    assert_allclose(basis(x[2:]), (weights[..., None] * powers).reshape(200, -1), atol=1e-11)


def test_weighted_squares_split_into_curve_and_roughness():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 1, 80)
    basis = Basis.spanning(x, 0.23)
    points = np.r_[x, np.linspace(x.min(), x.max(), 200)]
    mass = np.r_[np.full(80, 0.9 / 80), np.full(200, 0.1 / 200)]
    y, beta = rng.normal(size=280), rng.normal(size=(basis.n_knots, 3))
    weights, powers = literal_terms(basis, points)
    local = mass @ np.sum(weights * (y[:, None] - np.sum(powers * beta, axis=2)) ** 2, axis=1)

    beta = beta.ravel()
    split = mass @ (y - basis(points) @ beta) ** 2 + beta @ Roughness(basis, x).matrix() @ beta

    assert split == pytest.approx(local, rel=1e-12)


def test_pools_of_one_give_the_local_polynomial_fit_at_each_knot():
    # On an even grid of the prior's own 200 points, its measure is the data's.
    x = np.linspace(0, 1, 200)
    y = np.random.default_rng(3).normal(np.sin(6 * x))
    basis = Basis.spanning(x, 0.2, 1)
    weights, powers = literal_terms(basis, x)
    expected = [
        np.linalg.lstsq(np.sqrt(w)[:, None] * p, np.sqrt(w) * y)[0]
        for w, p in zip(weights.T, powers.transpose(1, 0, 2), strict=True)
    ]

    fit = pure_fit(pb.PooledData(x, np.arange(200), y), y, np.ones(200), basis)

    assert_allclose(fit.coefficients, np.ravel(expected), atol=1e-10)


def test_pure_model_matches_the_reference_statement(outside):
    module = importlib.util.spec_from_file_location("r", outside / "reference" / "latent_curve.py")
    reference = importlib.util.module_from_spec(module)
    module.loader.exec_module(reference)
    table = pd.read_csv(outside / "reference" / "simulated_input.csv")
    x, pool, grid = table.x.to_numpy(), table.random_pool.to_numpy(), np.linspace(-1.5, 1.5, 7)
    data = pb.PooledData(x, pool, table.random_mean)
    means = table.groupby("random_pool").random_mean.first().to_numpy()
    evidence = []
    for share in (0.1, 0.23):
        mean, _, literal = reference.posterior(x, pool, means, grid, share)
        basis = Basis.spanning(x, share * np.ptp(x))
        evidence.append(pure_fit(data, data.pool_value, np.ones(200), basis).log_evidence - literal)
        bands = pb.smooth(data, "latent", bandwidth=basis.bandwidth, grid=grid, adaptive=False)
        assert_allclose(bands.estimate, mean, atol=1e-8)
    # Both are defined up to a constant, which the reference's flat prior makes the same for all h.
    assert evidence[0] == pytest.approx(evidence[1], abs=0.01)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("adaptive", [True, False])
def test_latent_smooth_recovers_the_curve_at_every_degree(degree, adaptive):
    study, grid = pb.simulate("D2", size=3, seed=2), np.linspace(-1.8, 1.8, 19)

    bands = pb.smooth(study.data, "latent", degree=degree, grid=grid, adaptive=adaptive)

    assert np.sqrt(np.mean((bands.estimate - study.truth(grid)) ** 2)) < (0.1 if degree else 0.15)
    assert np.mean(np.abs(bands.estimate - study.truth(grid)) < 2.5 * bands.sd) > 0.85


@pytest.mark.parametrize("adaptive", [True, False])
def test_a_noiseless_line_and_its_slope_are_exact_in_any_units(adaptive):
    step = np.arange(60)
    y = 2 + 3 * (step // 3 * 3 + 1) / 10
    data = pb.PooledData(1.7e9 + 8640 * step, step // 3, y)
    options = {"grid": 1.7e9 + 86400 * np.array([1, 3, 5]), "adaptive": adaptive}

    assert_allclose(pb.smooth(data, "latent", **options).estimate, [5, 11, 17], atol=1e-6)
    slope = pb.smooth(data, "latent", derivative=1, **options).estimate
    assert_allclose(86400 * slope, 3, atol=1e-5)


def test_too_few_pools_or_too_fine_a_bandwidth_are_refused():
    with pytest.raises(pb.InputError, match="at least 5 pools"):
        pb.smooth(pb.simulate(n_people=12, seed=1).data, "latent")
    with pytest.raises(pb.InputError, match=r"`bandwidth`.*too fine"):
        pb.smooth(uneven_study(), "latent", bandwidth=1e-4)
