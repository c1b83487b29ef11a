"""The shortcuts that large models take give what the plain route does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import random_array

import pooled_bayes as pb
from pooled_bayes.inference.laplace import averaging, correction, diagnostic, mode
from pooled_bayes.smoothing.matrices import dense_product


def crossed(family, n_levels=25):
    rng = np.random.default_rng(1)
    a, b = rng.integers(0, n_levels, (2, 300))
    effects = rng.normal(0, 0.5, (2, n_levels))
    y = rng.normal(effects[0, a] + effects[1, b], 0.3)
    table = pd.DataFrame({"a": a, "b": b, "y": y if family == "normal" else np.exp(y)})
    return pb.Model("y ~ (1 | a) + (1 | b)", table, size=4, family=family)


def assert_alike(one, other):
    """The coefficients' posteriors, within their Monte Carlo error."""
    first, second = (fit._posterior.parameters.mean for fit in (one, other))
    assert np.abs((first.mean(axis=0) - second.mean(axis=0)) / first.std(axis=0)).max() < 0.25
    assert_allclose(first.std(axis=0), second.std(axis=0), rtol=0.15)


def test_a_dense_product_is_scipys():
    rng = np.random.default_rng(1)
    left, right = (random_array(s, density=0.3, format="csr", rng=rng) for s in ((9, 7), (7, 5)))

    assert_allclose(dense_product(left, right), left.toarray() @ right.toarray(), atol=1e-15)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_draws_made_ahead_are_those_of_kept_factorisations(family, monkeypatch):
    kept = crossed(family).fit(1, "laplace", progress=False)
    monkeypatch.setattr(averaging, "_MOST_KEPT", 0)

    ahead = crossed(family).fit(2, "laplace", progress=False)

    assert "chain_draws" not in ahead.options["laplace"]
    assert_alike(kept, ahead)


def test_chains_with_one_metropolis_move_sample_the_same_posterior(monkeypatch):
    weighed = crossed("lognormal").fit(1, "laplace", progress=False)
    monkeypatch.setattr(correction, "LARGE_COST", 0)
    monkeypatch.setattr(diagnostic, "MOST_MEMBER_SD", -1)

    chains = crossed("lognormal").fit(2, "laplace", progress=False)

    assert "chain_draws" in chains.options["laplace"]
    assert_alike(weighed, chains)


def test_the_information_on_a_variance_is_near_the_curvature():
    found = mode.find_mode(crossed("normal", n_levels=40)._spec)
    own = slice(found.evidence.spec.n_likelihood, None)

    information = found.evidence.prior_information(found.phi).diagonal()

    curvature = (found.normal.precision - found.evidence.spec.hyperprior.precision).diagonal()
    assert_allclose(information[own], curvature[own], rtol=0.15)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_search_that_stops_early_is_at_the_mode(family, monkeypatch):
    rng, pool = np.random.default_rng(1), np.arange(6000) // 4
    x = rng.random(pool.size)
    y = np.bincount(pool, rng.normal(5 + np.sin(5 * x), 0.2 + 0.6 * x))[pool] / 4
    table = pd.DataFrame({"x": x, "y": y, "pool": pool})
    spec = pb.Model("y ~ s(x)", table, pool="pool", family=family)._spec
    early = mode.find_mode(spec)
    monkeypatch.setattr(mode, "_SETTLED", 1e-5)

    late = mode.find_mode(spec)

    gap = early.phi - late.phi
    assert gap @ late.normal.precision @ gap < 0.3**2


@pytest.mark.parametrize(
    ("n_draws", "wanted"), [(400, 100), (1800, 400), (2000, 400), (8000, 1600)]
)
def test_the_effective_size_follows_the_draws_that_were_asked_for(n_draws, wanted):
    assert diagnostic.wanted_sizes(n_draws) == pytest.approx((wanted, wanted / 4))
