"""What inference needs of any way of reading a pool."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.wording import Wording
from pooled_bayes.model.priors import Gaussian, Units
from pooled_bayes.model.statements import Statement

# Scalar parameters by name.
Values = Mapping[str, Any]


class Summary(NamedTuple):
    """All that the law of a pool, or of one person, takes from the predictors.

    `location` is the link of the mean, and `log_size` the logarithm of the effective size.
    """

    location: Any
    log_dispersion: Any = 0.0
    log_size: Any = 0.0


class Misfit(NamedTuple):
    """An observation's own test of fit. `p_value` is NaN if there is nothing to test."""

    p_value: float
    finding: str
    advice: str = ""

    def or_worse(self, other: "Misfit | None") -> "Misfit":
        """The one with the lesser p-value, which allows for there being two."""
        if other is None or np.isnan(self.p_value):
            return other or self
        worse = min(self, other)
        return worse._replace(p_value=min(2 * worse.p_value, 1.0))


class Observation(ABC):
    """The likelihood of the pools, which are independent given the predictors.

    Attributes
    ----------
    members : Members
        Its pools are the study's, followed by any further tests of their members.
    tested_pool : ndarray or slice
        The pool that each of those tests belongs to.
    units : Units
    working_values : ndarray
        Each pool's value on the link scale in standard units, roughly, less any offset.
    parameters : dict of Gaussian
        The priors of the likelihood's scalar parameters, the family's among them.
    start : dict
        Where the search for their mode begins, if not at the prior's mean.
    not_gaussian : str or None
        What keeps the log-likelihood from being quadratic in the coefficients, if anything does.
    direct_estimates : ndarray or None
        Each pool's own estimate of its members' mean. A yes or a no gives none.
    residual_predictors : dict
        By name, numbers of the pools themselves that their residuals must not depend on.
    wording : Wording
    sides : ndarray
        For each row of the study: −1 if its readings bound its people's responses from above only,
        as a negative test does, 1 if from below only, and else 0.
    one_sided_findings : dict
        By side, what to say of a level all of whose rows are so.
    log_size : ndarray or float
        The part of each location that a pool's size sets, and that is not fitted.
    skewed_parameters : bool
        Whether the scalar parameters' posterior can be far from normal even with many pools.
    mixes_linearly : bool
        Whether a pool's location is linear in its members' predictors.
    tabulated : bool
        Whether a pool's law is an approximation, which `refined` may replace.
    has_quick_table : bool
        Whether that approximation is much the quicker. If not, inference uses it sparingly.
    """

    members: Members
    tested_pool: Any = slice(None)
    units: Units
    working_values: Floats
    parameters: Mapping[str, Gaussian]
    start: Mapping[str, float] = {}
    not_gaussian: str | None
    direct_estimates: Floats | None = None
    residual_predictors: Mapping[str, Floats] = {}
    wording: Wording
    sides: Floats
    one_sided_findings: Mapping[int, str]
    skewed_parameters = False
    mixes_linearly = False
    tabulated = False
    has_quick_table = True
    log_size: Any = 0.0

    @abstractmethod
    def summarise(self, ops: Any, predictor: Any, log_dispersion: Any, values: Values) -> Summary:
        """What each pool's likelihood depends on."""

    @abstractmethod
    def jacobians(
        self, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> tuple[csr_array, csr_array]:
        """The derivatives of each pool's location in each row's predictor; likewise dispersion."""

    @abstractmethod
    def log_likelihood(self, ops: Any, pool: Summary, values: Values) -> Any:
        """Each pool's log-likelihood, without survey weights."""

    def total_log_likelihood(self, ops: Any, rows: Summary, values: Values, powers: Floats) -> Any:
        """Its sum with the weights `powers`, from each row's law."""
        pool = self.summarise(ops, rows.location, rows.log_dispersion, values)
        return self.log_likelihood(ops, pool, values) @ ops.given(powers)

    def pointwise(self, rows: Summary, values: Values) -> Floats:
        """The log-likelihood of each of the study's pools, as exactly as it can be had."""
        ops = self.members
        pool = self.summarise(ops, rows.location, rows.log_dispersion, values)
        return self.by_pool(ops, self.log_likelihood(ops, pool, values))

    def refined(self, rows: Summary, values: Values) -> tuple["Observation", Floats]:
        """If it is `tabulated`: a slower observation whose `total_log_likelihood` is exact near
        these posterior draws, and what that adds at them, over (draw, pool)."""
        raise NotImplementedError

    @property
    def hides_members(self) -> bool:
        """Whether a member with a low mean leaves almost no trace in what was read."""
        return not self.mixes_linearly

    def by_pool(self, ops: Any, values: Any) -> Any:
        """Add up a value of each test, such as its log-likelihood, within the study's pools."""
        return values

    @abstractmethod
    def replicate(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """What the pools would read with new people of the same covariates."""

    @abstractmethod
    def scores(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """Each pool's quantile residual, which under the model is standard normal."""

    @abstractmethod
    def residuals(
        self, rng: np.random.Generator, pool: Summary, values: Values
    ) -> tuple[Floats, Floats]:
        """Each pool's value less its expectation, and the same for a replicated pool."""

    @abstractmethod
    def predictive_statistics(self, replicas: Floats) -> tuple[list[str], Floats, Floats]:
        """Names of statistics, their values for the pools, and those for each row of `replicas`."""

    def filled_values(
        self, rng: np.random.Generator, pools: list[tuple[Summary, Values]]
    ) -> Floats:
        """The `direct_estimates`, with the posterior mean for any that a limit hides."""
        raise InputError("These pools do not measure their members' mean.")

    @abstractmethod
    def individuals(
        self, rng: np.random.Generator, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> Floats:
        """Each person's response given what was read, for draws of each row's predictors."""

    def direct_figures(self, cell: Ints, n_cells: int) -> dict[str, Floats]:
        """Columns of a table from each cell's own pools, with no model. `cell` is each pool's."""
        return {}

    def expected_individuals(self, predictor: Floats, values: Values) -> Floats:
        """Each person's probability of a response of 1 given what was read, over these draws."""
        raise InputError(
            "Only a yes/no response has probabilities. For a measured one, use `individuals()`."
        )

    def outcomes(self, pool: Summary, values: Values) -> tuple[Floats, "Observation"]:
        """A quadrature over what the pools may read: probabilities over (node, pool), and a copy
        of itself whose readings are those nodes."""
        raise InputError("A study cannot be planned for this family. Simulate it and fit it.")

    def with_individuals(
        self, ops: Any, rows: Summary, values: Values, unknowns: Callable[[int], Any]
    ) -> tuple[Any, Any]:
        """Each person's response as an unknown, and each pool's log density jointly with them.

        `unknowns(n)` gives n new numbers with a flat prior. Integrated over them, the density is
        the pool's exact likelihood, up to a constant.
        """
        raise InputError(
            "This family's individuals cannot be unknowns of the sampler. Leave that option out: "
            "the result still has `individuals()`."
        )

    def data(self, pools: Pools) -> dict[str, Floats]:
        """The numbers by pool that the likelihood reads, for its own pools or others.

        They become `pymc.Data`, and "measured" is what is observed.
        """
        return {"measured": pools.pool_value}

    def with_data(self, data: Mapping[str, Any]) -> Self:
        """A copy that reads `data` from these arrays or tensors, and has no further tests."""
        return copy(self)

    def distribution(self, ops: Any, pool: Summary, values: Values) -> tuple[str, Values] | None:
        """The name and the parameters of a pool's distribution, if PyMC has it.

        Otherwise PyMC takes `log_likelihood` and `replicate`, and `with_data` must set both.
        """
        return None

    def misfit(self, pools: list[tuple[Summary, Values]], powers: Floats) -> Misfit | None:
        """A test at these draws that takes the place of that of the residuals' shape."""
        return None

    def auxiliary(self, ops: Any, values: Values) -> Any:
        """The log-likelihood of any data that speak of the scalar parameters alone."""
        return 0.0

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        """The scalar parameters as users know them."""
        return dict(values)

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        """Undo `reported`. Any "log_dispersion" that it took is among the values given."""
        return {name: reported[name] for name in self.parameters}

    def facts(self) -> dict[str, str]:
        """What a report's section on the study says of the pools' readings, by label."""
        return {}

    def cautions(self) -> list[str]:
        """What a report's reader must know of the readings to understand its numbers."""
        return []

    def describe(self) -> list[str]:
        """Its lines in a model's summary."""
        return []

    def statements(self) -> list[Statement]:
        """Its sentences in a methods paragraph: how a pool's reading follows from its members."""
        return [Statement(f"The pools were read with {line}") for line in self.describe()]

    def expand(self, pool: Summary, values: Values, step: Floats) -> tuple[Floats, Floats, Floats]:
        """The parabola through the log-likelihood at the location and a `step` to each side: its
        height, gradient and negative curvature."""
        return parabola(self.log_likelihood(self.members, stepped(pool, step), values), step)


def stepped(pool: Summary, step: Floats) -> Summary:
    """The pools a step below their location, at it and a step above, on a new first axis."""
    steps = np.array([-step, 0 * step, step]).reshape(3, *[1] * (pool.location.ndim - 1), -1)
    return pool._replace(location=pool.location + steps)


def parabola(heights: Floats, step: Floats) -> tuple[Floats, Floats, Floats]:
    """The height, gradient and negative curvature in the middle of three such points."""
    low, middle, high = heights
    return middle, (high - low) / (2 * step), np.maximum((2 * middle - low - high) / step**2, 0)
