"""The pools' exact log-likelihood and its gradient, in NumPy, for many draws at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.builtins import tuple as make_tuple
from autograd.extend import defvjp, primitive
from autograd.scipy import special as autograd_special
from autograd.tracer import getval
from scipy.sparse import csr_array
from scipy.special import log_ndtr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model import lookup
from pooled_bayes.model.members import Convolving, Members, selection
from pooled_bayes.model.observation.base import Observation, Summary, Values
from pooled_bayes.model.specification import DISPERSION, Specification

# Rows times draws in one array, so that it stays near the processor's cache.
_AT_ONCE = 200_000
# The sd over the posterior of an error in the whole log-likelihood that is let be. Its linear part
# can move one mean, often σ's, by so many sds. The rest spreads over many, and may be larger.
_NEGLIGIBLE, _TOLERATED = 0.05, 0.3
# With fewer people, less is tolerated in proportion. Convolving then costs little, and a few draws
# can miss the far parts of a wide posterior.
_MANY_PEOPLE = 2000


class Likelihood(ABC):
    """With survey weights. Its methods take a row of θ and of φ for each draw.

    Attributes
    ----------
    spec : Hierarchy
    observation : Observation
        How the pools were read.
    table_error : ndarray
        The gradient, in θ and then φ, of what it adds to the log-likelihood that found the mode.
    is_costly : bool
        Whether it takes so long that no more draws should be weighed than are needed.
    """

    spec: Any
    observation: Observation
    table_error: Floats
    is_costly = False

    @abstractmethod
    def __call__(self, theta: Floats, phi: Floats) -> Floats:
        """The log-likelihood."""

    @abstractmethod
    def gradient(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood, and its gradients in θ and in φ."""

    def refined(self, theta: Floats, phi: Floats) -> "Likelihood":
        """Itself, or another if that is needed to be exact near these draws of the posterior."""
        return self


class ResponseLikelihood(Likelihood):
    """That of a pooled response. Its `observation` may refine the specification's table.

    Attributes
    ----------
    evaluated, added
        What its methods use: `observation` and zeros, or else the table and `table_error`.
    """

    spec: Specification

    def __init__(self, spec: Specification) -> None:
        self.spec, self.observation, self.evaluated = spec, spec.observation, spec.observation
        self.table_error = self.added = np.zeros(spec.mean.size + spec.hyperprior.mean.size)

    def refined(self, theta: Floats, phi: Floats) -> "ResponseLikelihood":
        """The table's error is often nearly linear over the posterior, most of all with many pools.
        The table and that linear term then stand in for the slower observation."""
        if not self.observation.tabulated:
            return self
        spec, other, unknowns = self.spec, copy(self), np.c_[theta, phi]
        observation, errors = self.observation.refined(spec.rows_at(theta, phi), spec.values(phi))
        errors, quicker = errors @ spec.powers, observation.has_quick_table
        if observation is self.observation or (quicker and not np.std(errors) > _NEGLIGIBLE):
            return self
        other.observation = other.evaluated = observation
        center = theta.mean(axis=0, keepdims=True), phi.mean(axis=0, keepdims=True)
        exact, tabulated = (np.hstack(each.gradient(*center)[1:])[0] for each in (other, self))
        other.table_error = np.nan_to_num(exact - tabulated)
        tolerated = _TOLERATED * min(spec.pools.n_people / _MANY_PEOPLE, 1)
        if quicker and np.std(errors - unknowns @ other.table_error) <= tolerated:
            other.evaluated, other.added = self.observation, other.table_error
        return other

    def __call__(self, theta: Floats, phi: Floats) -> Floats:
        spec, ops = self.spec, self.observation.members
        step = max(_AT_ONCE // max(ops.shape), 10)
        parts = [(theta[k : k + step], phi[k : k + step]) for k in range(0, len(theta), step)]
        totals = [self._of_rows(ops, spec.rows_at(*part), spec.values(part[1])) for part in parts]
        return np.concatenate([np.zeros(0), *totals]) + np.c_[theta, phi] @ self.added

    def _of_rows(self, ops: Any, rows: Summary, values: Values) -> Any:
        """From each distinct row's law, by any class of `Members`."""
        total = self.evaluated.total_log_likelihood(ops, rows, values, self.spec.powers)
        return total + ops.math.ravel(self.observation.auxiliary(ops, values))

    def gradient(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats, Floats]:
        spec, ops = self.spec, Differentiable.of(self.observation.members)

        def total(given: tuple[Any, Any, Any]) -> Any:
            return self._of_rows(ops, Summary(given[0], given[1]), spec.values(given[2]))

        pull_back, value = make_vjp(total)((*spec.rows_at(theta, phi)[:2], phi))
        by_predictor, by_dispersion, by_phi = pull_back(np.ones(len(phi)))
        if spec.dispersion:
            by_phi[:, spec.where[DISPERSION]] += by_dispersion @ spec.dispersion_design
        both = np.c_[spec.mean.free_gradient(by_predictor), by_phi] + self.added
        value += np.c_[theta, phi] @ self.added
        return value, both[:, : spec.mean.size], both[:, spec.mean.size :]


@primitive
def with_derivative(
    result: Floats, pull_back: Callable[[Floats], tuple[Any, ...]], inputs: Any
) -> Floats:
    """The `result` of a function of `inputs` that works out its own derivatives."""
    return result


defvjp(with_derivative, lambda _, result, pull_back, inputs: pull_back, argnums=[2])


def _summed_to(gradient: Floats, like: Any) -> Any:
    """Undo the broadcasting of `like`."""
    if gradient.shape == np.shape(like):
        return gradient
    gradient = gradient.sum(axis=tuple(range(gradient.ndim - np.ndim(like))))
    ones = tuple(axis for axis, size in enumerate(np.shape(like)) if size == 1)
    return gradient.sum(axis=ones, keepdims=True)


class Differentiable(Members):
    """The same operations on autograd's arrays."""

    math = anp

    def total(self, values: Any, power: float = 1) -> Any:
        return self.product(self.matrix(power), values)

    def product(self, matrix: csr_array, values: Any) -> Any:
        return with_derivative((matrix @ getval(values).T).T, lambda g: (matrix.T @ g.T).T, values)

    def take(self, values: Any, index: Ints) -> Any:
        return self.product(selection(index), values)

    def special(self, name: str, values: Any) -> Any:
        return getattr(autograd_special, name)(values)

    def softplus(self, values: Any) -> Any:
        whole = 1 + np.exp(np.minimum(getval(values), 700.0))
        result = np.maximum(np.log(whole), getval(values))
        return with_derivative(result, lambda g: g - g / whole, values)

    def log_ndtr(self, score: Any) -> Any:
        z = getval(score)
        result = log_ndtr(z)
        return with_derivative(
            result, lambda g: g * np.exp(-result - (z**2 + np.log(2 * np.pi)) / 2), score
        )

    def normal_score(self, table: Floats, *arguments: Any) -> tuple[Any, Any]:
        given = [getval(each) for each in arguments]
        found = lookup.score_with_derivatives(table, *given)

        def pull_back(g: Floats) -> tuple[Any, ...]:
            each = found[1:, 0] * g[0] + found[1:, 1] * g[1]
            return tuple(map(_summed_to, each, given))

        both = with_derivative(found[0], pull_back, make_tuple(arguments))
        return both[0], both[1]

    def convolve(self, convolution: Convolving, *arguments: Any) -> Any:
        given = [getval(each) for each in arguments]
        likelihood, jacobian = convolution(*given, gradient=True)

        def pull_back(g: Floats) -> tuple[Any, ...]:
            # In a sum over pools with no weights, g is 1 throughout.
            by_entry = 1.0 if np.all(g == 1) else g[:, convolution.pool]
            return tuple(
                _summed_to(jacobian[:, k] * by_entry, like) for k, like in enumerate(given)
            )

        return with_derivative(likelihood, pull_back, make_tuple(arguments))
