from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

GRID = [-1.5, -0.5, 1.0]
QUICK = {"grid": GRID, "n_resamples": 40}


def test_a_resample_is_the_estimate_from_whole_pools():
    # Three pools can be resampled in only ten ways.
    x, share = np.array([0, 4, 1, 2, 5, 3, 6.0]), np.array([1, 2, 1, 1, 3, 1, 4.0])
    pool, value = np.array([0, 0, 1, 1, 1, 2, 2]), np.array([1.0, 10, 100])
    data = pb.PooledData(x, pool, value[pool], share=share, design="homogeneous")
    bands = pb.bootstrap(data, degree=0, kernel="uniform", bandwidth=9, grid=[2], seed=1)
    possible = {round((a + b + c) / 3, 6) for a in value for b in value for c in value}
    assert set(bands.resampled.values.round(6).ravel()) == possible


@pytest.mark.parametrize(("method", "design"), [("marginal", "random"), ("average", "homogeneous")])
def test_the_spread_agrees_with_the_sandwich(method, design):
    data = pb.simulate("D1", n_people=3000, design=design, seed=1).data
    options = {"method": method, "bandwidth": 0.3, "grid": GRID}
    bands, direct = pb.bootstrap(data, seed=1, **options), pb.smooth(data, **options)
    assert_allclose(bands.estimate, direct.estimate)
    assert_allclose(bands.sd, direct.sd, rtol=0.15)


def test_plain_limits_are_quantiles_and_the_others_hold_them():
    data = pb.simulate(seed=2).data
    plain = pb.bootstrap(data, interval="plain", level=0.9, seed=1, **QUICK)
    aware = pb.bootstrap(data, level=0.9, seed=1, **QUICK)
    assert_allclose([plain.lower, plain.upper], np.quantile(plain.resampled, [0.05, 0.95], axis=0))
    inside = (plain.simultaneous_lower <= plain.resampled) & (
        plain.resampled <= plain.simultaneous_upper
    )
    assert inside.all("x").mean() >= 0.9
    rising = [aware.simultaneous_lower, aware.lower, plain.lower, plain.upper, aware.upper]
    assert (np.diff([*rising, aware.simultaneous_upper], axis=0) >= 0).all()


def test_simultaneous_bands_cover_the_whole_curve():
    grid, covered, pointwise = np.linspace(-1.9, 1.9, 25), [], []
    for seed in range(40):
        study = pb.simulate("D2", size=3, seed=seed)
        bands = pb.bootstrap(study.data, bandwidth=0.6, grid=grid, n_resamples=60, seed=seed)
        truth = study.truth(grid)
        covered.append(
            ((bands.simultaneous_lower < truth) & (truth < bands.simultaneous_upper)).all()
        )
        pointwise.append(((bands.lower < truth) & (truth < bands.upper)).all())
    assert np.mean(covered) >= 0.85 > np.mean(pointwise)


def test_only_the_seed_changes_the_result():
    rng = np.random.default_rng(0)
    # Rounding makes many pools agree in their value and in some of their members.
    x, pool = rng.integers(-2, 3, 300), np.arange(300) // 3
    columns = {"x": x, "response": rng.integers(0, 3, 100)[pool]}
    columns |= {"share": rng.integers(1, 3, 300), "weight": rng.integers(1, 4, 300)}
    order = rng.permutation(300)
    data = pb.PooledData(pool=pool, **columns)
    shuffled = pb.PooledData(
        pool=[f"p{99 - j}" for j in pool[order]], **{k: v[order] for k, v in columns.items()}
    )
    options = {"bandwidth": 2.5, **QUICK}
    bands = pb.bootstrap(data, seed=1, **options)
    with ThreadPoolExecutor(2) as executor:
        fresh = np.random.default_rng(1)
        assert bands.identical(pb.bootstrap(data, seed=fresh, executor=executor, **options))
    assert_allclose(
        pb.bootstrap(shuffled, seed=1, **options).resampled, bands.resampled, atol=1e-10
    )
    assert not np.allclose(pb.bootstrap(data, seed=2, **options).resampled, bands.resampled)


def test_an_empty_window_stays_nan_and_spoils_no_other():
    x = np.r_[np.arange(60), 200 + np.arange(60)] / 10
    data = pb.form_pools(x, np.sin(x), size=3, design="homogeneous", seed=1)
    with pytest.warns(pb.PooledBayesWarning, match="NaN at 12"):
        bands = pb.bootstrap(data, bandwidth=1, grid=[3, 12], n_resamples=40, seed=1)
    assert np.isfinite(bands.sel(x=3).to_dataarray()).all()
    assert np.isnan(bands.sel(x=12).to_dataarray()).all()


def test_too_few_pools_to_resample_is_said():
    data = pb.form_pools(np.arange(6), [1, 3, 2, 7, 5, 5], size=2, design="homogeneous", seed=1)
    with pytest.warns(pb.PooledBayesWarning, match="too many resamples"):
        bands = pb.bootstrap(data, bandwidth=9, grid=[2], seed=1)
    assert np.isnan(bands.lower).all()


@pytest.mark.parametrize(
    "options", [{"n_resamples": 10}, {"method": "latent"}, {"executor": 2}, {"seed": -1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(pb.InputError, match=next(iter(options))):
        pb.bootstrap(pb.simulate(seed=1).data, **options)
