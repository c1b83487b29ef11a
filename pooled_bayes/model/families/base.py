"""What every family provides, and what the continuous ones share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from pooled_bayes.data.lab_results import warn_of_ct_values
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.families.dispersion import Dispersion
from pooled_bayes.model.links import Link
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Observation, Summary, Values
from pooled_bayes.model.observation.law import ContinuousLaw, Part
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.priors import Gaussian, Priors
from pooled_bayes.model.statements import Reference, Statement
from pooled_bayes.validation import check_choice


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
    has_zeros : bool
        Whether some people's measured response is exactly zero.
    options : tuple of str
        The arguments of `Model` that `observe` takes.
    reads_words : bool
        Whether the response is a test's result, such as "pos" or "not detected".
    alternative : str or None
        A family to try when this one does not fit.
    one_part : str or None
        For a family of two parts, the family of one part that takes the same pools.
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
    has_zeros = False
    dispersion: ClassVar[Dispersion] = Dispersion()
    options: ClassVar[tuple[str, ...]] = ("assay_sd", "assay_cv")
    reads_words: ClassVar[bool] = False
    alternative: ClassVar[str | None] = None
    one_part: str | None = None
    law: ClassVar[str | None] = None
    references: ClassVar[tuple[Reference, ...]] = ()

    @property
    def outcome_priors(self) -> Priors:
        """The defaults for the outcome of a pooled exposure. Pools say little of the exposure's
        variance, so a wider prior on the effect leaves it too large."""
        return replace(self.priors, covariate_sd=1.0)

    def with_link(self, name: str) -> "Family":
        """The same family with the link of this name."""
        check_choice("link", name, [self.link.name])
        return self

    def for_study(self, pools: Pools) -> "Family":
        """The same family with any constant that it takes from the pools."""
        return self

    @abstractmethod
    def observe(self, pools: Pools, members: Members, **options: Any) -> Observation:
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


class Measured(Family):
    """A family whose pools are share-weighted means.

    Attributes
    ----------
    hides_zeros : bool
        Whether some people are zero, but hardly any pool is.
    """

    hides_zeros = False

    @abstractmethod
    def parts(self, math: Any, people: Summary, values: Values) -> list[Part]:
        """The continuous distributions that make up a person's. Any share that is left is zero."""

    def require_suited(self, pools: Pools) -> None:
        if pools.retests is not None:
            raise InputError('Retests need family="binary". Use that, or leave them out.')
        if np.isin(pools.pool_value, (0, 1)).all() and not pools.pool_below_limit.any():
            raise InputError(
                f"{pools.names['response']!r} holds only 0 and 1, as test results do, and the "
                f"{self.name} family takes a pool's value for the mean of its members. For pools "
                'that are positive if any member is, use family="binary". If it is each person\'s '
                "own outcome, and a term was measured in pools, give that term's formula in "
                "`exposure`."
            )

        warn_of_ct_values(pools)
        censored = pools.pool_below_limit | pools.pool_above_limit
        if np.ptp(pools.pool_value) == 0 and not censored.any():
            raise InputError(
                f"{pools.names['response']!r} is {pools.pool_value[0]:g} in every pool, so there "
                "is nothing to explain. Check that it is the column of measured values."
            )


class Continuous(Measured, ContinuousLaw):
    """One of a single part."""

    def parts(self, math: Any, people: Summary, values: Values) -> list[Part]:
        return [Part(self, None, people)]

    def observe(self, pools: Pools, members: Members, **options: Any) -> PooledMean:
        self.check(pools)
        return PooledMean(self, pools, members, **options)

    def check(self, pools: Pools) -> None:
        """Refuse values that the family cannot produce."""
