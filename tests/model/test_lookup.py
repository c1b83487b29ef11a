"""The compiled look-up of a pool's law, against SciPy's splines and against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from pooled_bayes.model import lookup, tabulated
from pooled_bayes.model.families.registry import FAMILIES

# More than one block of pools.
N_POOLS = 70


@pytest.fixture(params=["lognormal", "gengamma"])
def table(request):
    return FAMILIES[request.param].table


@pytest.fixture
def pools():
    """Scores that reach past the table's ends, and laws for two draws. Half have no noise."""
    rng, size = np.random.default_rng(1), (2, N_POOLS)
    noise = rng.uniform(0, 0.2, size) * (np.arange(N_POOLS) % 2)
    laws = rng.uniform(-4, 1, size), rng.uniform(0.1, 3, size), noise, np.array([[0.3], [0.7]])
    return rng.uniform(-7, 7, size), *laws


def spline(coefficients):
    """Over evenly spaced knots from 0 to 1, along the first axis."""
    n = len(coefficients) - 2
    return BSpline(np.arange(-3, n + 3) / (n - 1), coefficients, 3)


def literal_quantile(table, z, log_dispersion, log_size, noise, shape):
    scale, reach = np.exp(log_dispersion / 2), tabulated.REACH
    root = np.sqrt(log_size + tabulated.SIZE_OFFSET) - tabulated.SIZE_START
    found = spline(table)(shape) if len(table) > 1 else table[0]
    found = spline(found)(scale / (scale + 2) / tabulated.SCALE_END)
    found = spline(found)(root / (tabulated.SIZE_END - tabulated.SIZE_START))
    curve = spline(scale / np.exp(log_size / 2) * found[: tabulated.MEAN])

    def t(score):
        place = (score + reach) / (2 * reach)
        inside = np.clip(place, 0, 1)
        return curve(inside) + curve(inside, 1) * (place - inside)

    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    mean, sd = (np.average(t(nodes) * power, weights=weights) for power in (1, nodes))
    rest, variance = t(z) - mean - sd * z, sd**2 + noise
    return mean - noise / 2 + np.sqrt(variance) * z + rest * sd**2 / variance


def test_quantiles_are_those_of_the_literal_spline(table, pools):
    literal = np.vectorize(lambda *pool: literal_quantile(table, *pool))(*pools)

    assert_allclose(lookup.quantile(table, *pools), literal, atol=1e-4)


def test_the_score_undoes_the_quantile(table, pools):
    z, *laws = pools
    low, value, high = lookup.quantile(table, z + np.array([-1e-5, 0, 1e-5])[:, None, None], *laws)

    score, log_derivative = lookup.normal_score(table, value, *laws)

    assert_allclose(score, z, atol=1e-8)
    assert_allclose(log_derivative, np.log(2e-5 / (high - low)), atol=1e-5)


@pytest.mark.parametrize("k", range(5))
def test_the_derivatives_are_those_of_differences(table, pools, k):
    given = [lookup.quantile(table, *pools), *pools[1:]]

    def moved(step):
        return np.array(lookup.normal_score(table, *given[:k], given[k] + step, *given[k + 1 :]))

    found = lookup.score_with_derivatives(table, *given)

    assert_allclose(found[0], moved(0))
    assert_allclose(found[k + 1], (moved(1e-8) - moved(-1e-8)) / 2e-8, rtol=1e-3, atol=1e-4)


def test_the_samplers_form_takes_a_table_that_is_a_read_only_constant(table, pools):
    given, flat = [each[0] for each in pools], table.ravel().copy()
    flat.flags.writeable = False

    found = np.concatenate(lookup.score_and_jacobian(flat, *given))

    assert_allclose(found, lookup.score_with_derivatives(table, *given).ravel())
