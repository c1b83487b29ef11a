"""The pools' exact log-likelihood and its gradient, in NumPy, for many draws at once."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.builtins import tuple as make_tuple
from autograd.extend import defvjp, primitive
from autograd.tracer import getval
from scipy.sparse import csr_array
from scipy.special import log_ndtr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model import tabulated
from pooled_bayes.model.convolution import Convolution
from pooled_bayes.model.members import Members, selection
from pooled_bayes.model.observation.base import Observation, Summary, Values
from pooled_bayes.model.specification import DISPERSION, Specification

# Rows times draws in one array, so that it stays near the processor's cache.
_AT_ONCE = 200_000


class Likelihood:
    """With survey weights. Its methods take a row of θ and of φ for each draw."""

    def __init__(self, spec: Specification, observation: Observation | None = None) -> None:
        self.spec, self.observation = spec, observation or spec.observation

    def refined(self, theta: Floats, phi: Floats) -> "Likelihood":
        """Itself, or a slower one if that is needed to be exact near these draws of the
        posterior."""
        spec = self.spec
        if not self.observation.tabulated:
            return self
        rows, values = spec.rows_at(theta, phi), spec.values(phi)
        observation = self.observation.refined(rows, values, spec.powers)
        return self if observation is self.observation else Likelihood(spec, observation)

    def __call__(self, theta: Floats, phi: Floats) -> Floats:
        spec, ops = self.spec, self.observation.members
        step = max(_AT_ONCE // (len(spec.rows) + spec.pools.n_pools), 4)
        parts = [(theta[k : k + step], phi[k : k + step]) for k in range(0, len(theta), step)]
        totals = [self.of_rows(ops, spec.rows_at(*part), spec.values(part[1])) for part in parts]
        return np.concatenate([np.zeros(0), *totals])

    def of_rows(self, ops: Any, rows: Summary, values: Values) -> Any:
        """From each distinct row's law, by any class of `Members`."""
        total = self.observation.total_log_likelihood(ops, rows, values, self.spec.powers)
        return total + ops.math.ravel(self.observation.auxiliary(ops, values))

    def gradient(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood, and its gradients in θ and in φ."""
        spec, ops = self.spec, _Differentiable.of(self.observation.members)

        def total(given: tuple[Any, Any, Any]) -> Any:
            return self.of_rows(ops, Summary(given[0], given[1]), spec.values(given[2]))

        pull_back, value = make_vjp(total)((*spec.rows_at(theta, phi)[:2], phi))
        by_predictor, by_dispersion, by_phi = pull_back(np.ones(len(phi)))
        if spec.dispersion:
            by_phi[:, spec.where[DISPERSION]] += by_dispersion @ spec.dispersion_design
        return value, spec.mean.free_gradient(by_predictor), by_phi


@primitive
def _known(result: Floats, pull_back: Callable[[Floats], tuple[Any, ...]], inputs: Any) -> Floats:
    """The `result` of a function of `inputs` that works out its own derivatives."""
    return result


defvjp(_known, lambda _, result, pull_back, inputs: pull_back, argnums=[2])


def _summed_to(gradient: Floats, like: Any) -> Any:
    """Undo the broadcasting of `like`."""
    gradient = gradient.sum(axis=tuple(range(gradient.ndim - np.ndim(like))))
    ones = tuple(axis for axis, size in enumerate(np.shape(like)) if size == 1)
    return gradient.sum(axis=ones, keepdims=True)


class _Differentiable(Members):
    """The same operations on autograd's arrays."""

    math = anp

    def total(self, values: Any, power: float = 1) -> Any:
        return self.product(self.matrix(power), values)

    def product(self, matrix: csr_array, values: Any) -> Any:
        return _known((matrix @ getval(values).T).T, lambda g: (matrix.T @ g.T).T, values)

    def take(self, values: Any, index: Ints) -> Any:
        return self.product(selection(index), values)

    def log_ndtr(self, score: Any) -> Any:
        z = getval(score)
        result = log_ndtr(z)
        return _known(result, lambda g: g * np.exp(-result - (z**2 + np.log(2 * np.pi)) / 2), score)

    def normal_score(self, table: Floats, *arguments: Any) -> tuple[Any, Any]:
        given = [getval(each) for each in arguments]
        *by_pool, shape = (np.array(each, float, order="C") for each in np.broadcast_arrays(*given))
        found = [
            tabulated.score_and_jacobian(table.ravel(), *each)
            for each in zip(*by_pool, shape, strict=True)
        ]
        score, log_derivative, jacobian = map(np.array, zip(*found, strict=True))
        jacobian = jacobian.reshape(*score.shape, len(given), 2)

        def pull_back(g: Floats) -> tuple[Any, ...]:
            each = jacobian[..., 0] * g[0, ..., None] + jacobian[..., 1] * g[1, ..., None]
            return tuple(_summed_to(each[..., k], like) for k, like in enumerate(given))

        both = _known(np.array([score, log_derivative]), pull_back, make_tuple(arguments))
        return both[0], both[1]

    def convolve(self, convolution: Convolution, *arguments: Any) -> Any:
        given = [getval(each) for each in arguments]
        likelihood, jacobian = convolution(*given, gradient=True)

        def pull_back(g: Floats) -> tuple[Any, ...]:
            each = jacobian * np.repeat(g, np.diff(convolution.starts), axis=-1)[:, None]
            return each[:, 0], each[:, 1], _summed_to(each[:, 2], given[2])

        return _known(likelihood, pull_back, make_tuple(arguments))
