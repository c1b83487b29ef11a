import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from pooled_bayes.smoothing.kernels import KERNELS

every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


@every_kernel
def test_a_kernel_is_a_density_within_its_reach(kernel):
    assert_allclose(quad(kernel, -kernel.reach, kernel.reach)[0], 1)
    assert kernel(min(kernel.reach * 1.001, 50)) == 0


@every_kernel
@pytest.mark.parametrize(("order", "power"), [(0, 2), (1, 1), (2, 1), (4, 1), (2, 6)])
def test_moments_match_quadrature(kernel, order, power):
    expected = quad(lambda t: t**order * kernel(t) ** power, -kernel.reach, kernel.reach)[0]
    assert_allclose(kernel.moment(order, power), expected, atol=1e-8)


@every_kernel
@pytest.mark.parametrize("order", [1, 2, 3])
def test_derivatives_match_differences(kernel, order):
    t, step = np.array([-1.5, -0.7, -0.2, 0.4, 0.9]), 1e-6
    rise = kernel.derivative(t + step, order - 1) - kernel.derivative(t - step, order - 1)
    assert_allclose(kernel.derivative(t, order), rise / (2 * step), atol=1e-6)
