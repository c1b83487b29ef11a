"""What every family provides, and what the continuous ones share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.links import Link
from pooled_bayes.model.observation.base import Observation, Summary, Values
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.priors import Gaussian, Priors
from pooled_bayes.model.statements import Reference, Statement
from pooled_bayes.validation import check_choice

if TYPE_CHECKING:
    from pooled_bayes.model.members import Members


class Family(ABC):
    """The law of one person's response, given the linear predictor and the log dispersion.

    A formula that takes `ops` serves NumPy and PyMC alike; see `Members`. Its `values` hold the
    scalar parameters by name, each with a last axis of length one in NumPy.

    Attributes
    ----------
    parameters : dict of Gaussian
        The priors of its own scalar parameters, such as a shape, on an unbounded scale.
    priors : Priors
        The default priors of the terms.
    balanced_priors : bool
        Whether a rare level of a factor has the same prior as a common one; see `Linear`.
    options : tuple of str
        The arguments of `Model` that `observe` takes.
    reads_words : bool
        Whether the response is a test's result, such as "pos" or "not detected".
    law, references
        How a methods paragraph names the distribution, if not by `name`, and what it cites. A
        subclass does not inherit `law`.
    """

    name: ClassVar[str]
    link: Link
    parameters: Mapping[str, Gaussian] = {}
    priors = Priors()
    balanced_priors: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = True
    options: ClassVar[tuple[str, ...]] = ("assay_sd", "assay_cv")
    reads_words: ClassVar[bool] = False

    def with_link(self, name: str) -> "Family":
        """The same family with the link of this name."""
        check_choice("link", name, [self.link.name])
        return self

    law: ClassVar[str | None] = None
    references: ClassVar[tuple[Reference, ...]] = ()

    @abstractmethod
    def observe(self, pools: Pools, members: "Members", **options: Any) -> Observation:
        """How these pools were read. Refuses values that the family cannot produce."""

    def require_suited(self, pools: Pools) -> None:  # noqa: B027
        """Refuse a response that it could produce, but that is surely of another kind."""

    def statements(self) -> list[Statement]:
        """Its sentences in a methods paragraph."""
        return [
            Statement(
                f"Individuals' responses were independent given the covariates, and followed "
                f"{vars(type(self)).get('law') or f'the {self.name} family'}, with the "
                f"{self.link.name} link for their mean",
                self.references,
            )
        ]

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        """Its parameters as users know them. If the model has one, `values` also holds the
        "log_dispersion" of the average person."""
        return {name: values[name] for name in self.parameters}


class Continuous(Family):
    """A family whose pools are share-weighted means.

    One person is a pool of size one, so `score` and `quantile` give both laws, on the link scale.

    Attributes
    ----------
    gaussian : bool
        Whether a pool's value is normal and linear in the coefficients.
    assay_error : {"assay_sd", "assay_cv"}
        The kind of assay error that is constant on the link scale, and that replicates tell.
    alternative : str
        A family to try when this one does not fit.
    """

    gaussian: ClassVar[bool] = False
    assay_error: ClassVar[str]
    alternative: ClassVar[str]

    def observe(self, pools: Pools, members: "Members", **options: Any) -> PooledMean:
        self.check(pools)
        return PooledMean(self, pools, members, **options)

    def require_suited(self, pools: Pools) -> None:
        if pools.retests is not None:
            raise InputError('Retests need family="binary". Use that, or leave them out.')
        if set(np.unique(pools.pool_value)) <= {0, 1} and not pools.pool_below_limit.any():
            raise InputError(
                f"{pools.names['response']!r} holds only 0 and 1, as test results do, and the "
                f"{self.name} family takes a pool's value for the mean of its members. For pools "
                'that are positive if any member is, use family="binary".'
            )

        censored = pools.pool_below_limit | pools.pool_above_limit
        if np.ptp(pools.pool_value) == 0 and not censored.any():
            raise InputError(
                f"{pools.names['response']!r} is {pools.pool_value[0]:g} in every pool, so there "
                "is nothing to explain. Check that it is the column of measured values."
            )

    def check(self, pools: Pools) -> None:
        """Refuse values that the family cannot produce."""

    @abstractmethod
    def mix(self, ops: Any, predictor: Any, log_dispersion: Any) -> Summary:
        """What each pool's law depends on."""

    @abstractmethod
    def jacobians(
        self, members: "Members", predictor: Floats, log_dispersion: Floats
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
    def unmix(
        self,
        rng: np.random.Generator,
        members: "Members",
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
