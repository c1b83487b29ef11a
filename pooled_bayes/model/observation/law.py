"""What a pooled mean needs to know of the distribution of its members."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.model.links import Link
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.priors import Gaussian

# The logarithm of a probability that is zero. It is finite so that gradients are.
IMPOSSIBLE = -1e4


class ContinuousLaw(ABC):
    """One person is a pool of size one, so `score` and `quantile` give both laws, on the link
    scale.

    Attributes
    ----------
    gaussian : bool
        Whether a pool's value is normal and linear in the coefficients.
    assay_error : {"assay_sd", "assay_cv"}
        The kind of assay error that is constant on the link scale, and that replicates tell.
    """

    name: ClassVar[str]
    link: Link
    parameters: Mapping[str, Gaussian]
    gaussian: ClassVar[bool] = False
    assay_error: ClassVar[str]

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        """Its parameters as users know them. `values` also holds the "log_dispersion" of the
        average person."""
        return {name: values[name] for name in self.parameters}

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        """Undo `reported`."""
        return {name: reported[name] for name in self.parameters}

    @abstractmethod
    def mix(self, ops: Any, predictor: Any, log_dispersion: Any) -> Summary:
        """What each pool's law depends on."""

    @abstractmethod
    def jacobians(
        self, members: Members, predictor: Floats, log_dispersion: Floats
    ) -> tuple[csr_array, csr_array]:
        """The derivatives of `mix`'s location in each row's predictor, and likewise dispersion."""

    @abstractmethod
    def score(self, ops: Any, at: Any, pool: Summary, values: Values, noise: Any = 0.0) -> Any:
        """The normal score z of the link value `at`, and log dz/d`at`, with an assay's `noise`."""

    @abstractmethod
    def quantile(self, score: Any, pool: Summary, values: Values, noise: Any = 0.0) -> Floats:
        """The link value at a normal score."""

    @abstractmethod
    def noise(self, math: Any, pool: Summary, sd2: Any, cv2: Any) -> Any:
        """The variance on the link scale that an assay adds. None stands for no such error."""

    @abstractmethod
    def assay_size(self, math: Any, variance: Any) -> Any:
        """The `assay_error` that gives one measurement this variance on the link scale."""

    @abstractmethod
    def assay_variance(self, math: Any, size: Any) -> Any:
        """Undo `assay_size`."""

    @abstractmethod
    def unmix(
        self,
        rng: np.random.Generator,
        members: Members,
        people: Summary,
        values: Values,
        pooled: Floats,
    ) -> Floats:
        """Draw people's link values given their pools' true ones, for one row a person.

        Arrays have a row for each draw of the parameters.
        """

    @abstractmethod
    def rough_moments(self, math: Any, pool: Summary) -> tuple[Any, Any]:
        """About the mean and variance of a link value. They only set a sampler's coordinates."""

    @abstractmethod
    def hold(self, ops: Any, people: Summary, pooled: Any, normal: Any) -> tuple[Any, Any]:
        """People's link values that mix to `pooled`, from a number each that is near N(0, 1).

        With them comes what each pool adds to its members' log densities: the log Jacobian, and a
        standard normal density for the one direction of `normal` that is left idle.
        """

    def log_density(self, ops: Any, at: Any, people: Summary, values: Values) -> Any:
        """The log density of individuals' link values."""
        score, log_derivative = self.score(ops, at, people, values)
        return log_derivative - 0.5 * (score**2 + np.log(2 * np.pi))

    def log_densities(
        self, ops: Any, at: Floats, rows: csr_array, people: Summary, values: Values
    ) -> Any:
        """The same at many fixed values, for each of which `rows` picks one of the `people`.
        Their dispersion may be a scalar."""
        law = Summary(*(picked(ops, rows, part) for part in people[:2]))
        return self.log_density(ops, ops.given(at), law, values)


class PositiveLaw(ContinuousLaw):
    """One whose pools are tabulated, and can also be convolved."""

    @property
    @abstractmethod
    def transforms(self) -> Floats:
        """The table of `convolution`."""

    @abstractmethod
    def shape(self, math: Any, values: Values) -> Any:
        """The shape's place in its range, from 0 to 1."""


class Part(NamedTuple):
    """The people who follow one `law` of a `family`, and the logarithm of their share, which
    is None if they are everyone."""

    family: ContinuousLaw
    log_share: Any
    law: Summary


class TwoPartLaw(ABC):
    """People are in an `upper` part, or else in a `lower` one, which if None is zero.

    Attributes
    ----------
    center : float
        The logarithm of the pools' mean.
    starts : dict
        Values of its lower part's parameters from which the search for their mode may begin.
    """

    name: ClassVar[str]
    parameters: Mapping[str, Gaussian]
    upper: PositiveLaw
    lower: PositiveLaw | None = None
    center: float
    starts: ClassVar[dict[str, tuple[float, ...]]] = {}

    @abstractmethod
    def parts(self, math: Any, people: Summary, values: Values) -> list[Part]:
        """The upper part, and any lower one."""

    @abstractmethod
    def log_odds(self, location: Any, log_dispersion: Any, values: Values) -> Any:
        """Those of the upper part."""

    def separation(self, math: Any, location: Any, values: Values) -> Any:
        """The logarithm of the upper part's mean over the lower part's."""
        return np.inf

    def log_zero_share(self, math: Any, values: Values) -> Any:
        """The logarithm of the share of zeros among those who are not in the upper part."""
        if "logit_zero_share" not in values:
            return IMPOSSIBLE
        return log_sigmoid(math, values["logit_zero_share"])

    @abstractmethod
    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        """Its parameters as users know them."""

    @abstractmethod
    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        """Undo `reported`."""


def picked(ops: Any, rows: csr_array, values: Any) -> Any:
    """The entries that `rows` pick. A scalar parameter stands for them all, and stays one."""
    return values if not values.ndim or values.shape[-1] == 1 else ops.product(rows, values)


def log_sigmoid(math: Any, log_odds: Any) -> Any:
    return -math.logaddexp(0.0, -log_odds)


def log_sum_exp(math: Any, logs: Any) -> Any:
    """Over the first axis."""
    largest = math.max(logs, axis=0)
    return largest + math.log(math.sum(math.exp(logs - largest), axis=0))
