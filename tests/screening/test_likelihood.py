"""The likelihood and its derivatives, against enumeration of every true status."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pooled_bayes.screening import PoolTests
from pooled_bayes.screening.cells import Layout
from pooled_bayes.screening.characteristics import characteristics
from pooled_bayes.screening.likelihood import Likelihood
from tests.screening import literal

LAYOUT = Layout.planned({1: (2, {0: 0.5, 1: 0.5}), 4: (7, {0: 0.2, 2: 0.3, 4: 0.5})})
CELLS = list(
    zip(*(getattr(LAYOUT.cells, n) for n in ("size", "positive", "retested", "hits")), strict=True)
)
THETAS = [
    (0.1, 0.9, 0.8),
    (0.03, 1, 0.84),
    (0.2, 0.7, 1),
    (0.05, 1, 1),
    (1e-9, 1, 1),
    (0, 0.9, 0.95),
    (1, 0.9, 0.95),
    (0, 1, 1),
    (1, 1, 1),
]


def enumerated(theta):
    """Each cell's probability, and its gradient by a complex step."""
    steps = np.array(theta) + 1e-30j * np.eye(3)
    found = np.array([[literal.cell(step, *cell) for step in steps] for cell in CELLS])
    return found[:, 0].real, found.imag / 1e-30


@pytest.mark.parametrize("theta", THETAS)
def test_probability_and_score_match_enumeration(theta):
    probability = np.array([literal.cell(theta, *cell) for cell in CELLS])
    possible, gradient = probability > 0, enumerated(theta)[1]

    found = LAYOUT.cells.at(np.array(theta, dtype=float))

    assert_allclose(np.exp(found.log_probability), probability, rtol=1e-10, atol=1e-90)
    expected = gradient[possible] / probability[possible, None]
    # Rounding errors follow a gradient's length, which is 1e9 at a prevalence of 1e-9.
    length = np.linalg.norm(expected, axis=1, keepdims=True)
    assert_allclose(found.score[possible] / length, expected / length, atol=1e-12)


def test_information_matches_enumeration():
    probability, gradient = enumerated(THETAS[0])
    expected = (gradient.T * LAYOUT.exposure / probability) @ gradient

    assert_allclose(LAYOUT.information(np.array(THETAS[0])), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("size", "n_pools", "errors"),
    [(5, 1000, [7.323, 52.607, 11.404]), (10, 500, [5.772, 41.889, 7.942])],
)
def test_standard_errors_have_their_check_values(size, n_pools, errors):
    tests = PoolTests(size, [1] + [0] * (n_pools - 1), [1] * n_pools)

    information = Likelihood(tests).information(np.array([0.05, 0.95, 0.95]))

    assert_allclose(1000 * np.sqrt(np.linalg.inv(information).diagonal()), errors, atol=5e-4)


@given(st.tuples(*[st.floats(0, 1)] * 3), st.integers(1, 400))
def test_outcomes_sum_to_one(theta, size):
    layout = Layout.planned({size: (1, {size: 0.5, size // 2: 0.5})})

    assert layout.expected(np.array(theta)).sum() == pytest.approx(1, abs=1e-9)


def test_tallied_likelihood_is_the_printed_one_plus_validation(mixed):
    thetas = np.array([[0.1, 0.9, 0.8], [0.2, 0.8, 0.99]])
    p, se, sp = thetas.T
    expected = literal.log_likelihood(p, se, sp, mixed) + 18 * np.log(se) + 2 * np.log(1 - se)

    assert_allclose(np.diff(Likelihood(mixed, (18, 20))(thetas)), np.diff(expected), rtol=1e-10)


def test_characteristics_match_enumeration():
    (p, se, sp), tests, calls = THETAS[0], 0, np.zeros((2, 2))
    for size, n_pools in ((1, 5), (3, 2)):
        for status, own, pool in product(*[list(product((0, 1), repeat=size))] * 2, (0, 1)):
            weight = n_pools * literal.joint(status, [p] * size, se, sp, pool, own)
            tests += weight * (1 + size * pool * (size > 1))
            for infected, retest in zip(status, own, strict=True):
                calls[infected, pool * (retest if size > 1 else 1)] += weight
    npv, ppv = calls.diagonal() / calls.sum(axis=0)

    found = characteristics(np.array(THETAS[0]), np.array([1, 3]), np.array([5.0, 2.0]))

    assert_allclose(found, [tests / 11, calls.trace() / 11, ppv, npv], rtol=1e-12)


def test_characteristics_match_table_4_3():
    found = characteristics(np.array([0.05, 0.95, 0.95]), np.array([10]), np.ones(1))

    assert_allclose(found, [0.511, 0.977, 0.713, 0.995], atol=5e-4)
