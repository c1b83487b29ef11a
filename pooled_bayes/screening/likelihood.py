"""A study's likelihood, with whatever is known of the assay's accuracy."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.accuracy import Accuracy, Known, check_informative
from pooled_bayes.errors import InputError
from pooled_bayes.screening.cells import PARAMETERS, TINY, Cells, Layout, chances
from pooled_bayes.screening.data import PoolTests

# A posterior's prior for an accuracy that was not given, as validation counts: Beta(10, 1). Under a
# uniform one, assays that hardly work take most of the mass, since they allow any prevalence.
DEFAULT_COUNTS = (9, 9)
Asked: TypeAlias = Accuracy | Literal["estimate"]
_MOST_VALUES = 400_000


class Likelihood:
    """The log-likelihood of θ, its score and its expected information, from counts alone.

    The free parameters are also given as angles, with a probability equal to sin² of its angle.
    Any angles are then a valid θ with Se + Sp ≥ 1, and a maximum on the boundary is a smooth one.
    """

    # The accuracies that were taken to be 1, as nothing was given for them.
    assumed: tuple[str, ...] = ()

    def __init__(
        self, tests: PoolTests, sensitivity: Accuracy = None, specificity: Accuracy = None
    ) -> None:
        if not isinstance(tests, PoolTests):
            raise InputError(
                f"`tests` must be a PoolTests; got {type(tests).__name__}. "
                "Make one with `read_tests` or `PoolTests`."
            )
        self.tests, self.tally = tests, tests._tally
        self.sensitivity = Known.checked("sensitivity", sensitivity)
        self.specificity = Known.checked("specificity", specificity)
        self.known = (Known(), self.sensitivity, self.specificity)
        self.free = [k for k, known in enumerate(self.known) if known.value is None]
        self.right = np.array([known.right for known in self.known], dtype=float)
        self.wrong = np.array([known.wrong for known in self.known], dtype=float)
        se, sp = (1 if known.value is None else known.value for known in self.known[1:])
        check_informative(se, sp)
        self._require_identified()
        self._require_possible()

    @classmethod
    def as_asked(cls, tests: PoolTests, sensitivity: Asked, specificity: Asked) -> "Likelihood":
        """For a user's arguments. Without retests, only "estimate" leaves an accuracy free.

        Pool sizes alone identify it in theory. In practice dilution or clustering then passes for
        a poor sensitivity, and the prevalence comes out many times too high.
        """
        given: dict[str, Any] = {"sensitivity": sensitivity, "specificity": specificity}
        free = {k: None if isinstance(v, str) and v == "estimate" else v for k, v in given.items()}
        likelihood = cls(tests, **free)
        if tests.retest_positives is not None:
            return likelihood
        assumed = tuple(name for name, value in given.items() if value is None)
        likelihood = cls(tests, **(free | dict.fromkeys(assumed, 1)))
        likelihood.assumed = assumed
        return likelihood

    @cached_property
    def layout(self) -> Layout:
        return self.tally.layout(self.tests.retest_positives is not None)

    @property
    def options(self) -> dict[str, Any]:
        return {"sensitivity": self.sensitivity.option, "specificity": self.specificity.option}

    @property
    def attrs(self) -> dict[str, Any]:
        """What bands record of the study and of the accuracy that was given."""
        counts = {
            name: getattr(self.tests, name) for name in ("n_people", "n_pools", "n_pools_dropped")
        }
        return {
            "sensitivity": str(self.sensitivity),
            "specificity": str(self.specificity),
            **counts,
        }

    def with_counts(self, sensitivity: Sequence[int], specificity: Sequence[int]) -> "Likelihood":
        """The same, with these validation counts for each accuracy that is unknown."""
        return Likelihood(
            self.tests,
            sensitivity if self.sensitivity.unknown else self.sensitivity.option,
            specificity if self.specificity.unknown else self.specificity.option,
        )

    def with_prior(self) -> "Likelihood":
        """The same, times the default prior: the log posterior density, up to a constant."""
        return self.with_counts(DEFAULT_COUNTS, DEFAULT_COUNTS)

    def __call__(self, theta: Floats) -> Floats:
        cells, count = self.tally.cells, self.tally.count
        pools = in_chunks(lambda some: cells.at(some).log_probability @ count, theta, cells)
        return pools + self._validation(theta)[0]

    def with_score(self, theta: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood and its gradient."""
        found, count = self.tally.cells.at(theta), self.tally.count
        value, score = self._validation(theta)
        return found.log_probability @ count + value, count @ found.score + score

    def _validation(self, theta: Floats) -> tuple[Floats, Floats]:
        yes, no = chances(theta)
        return np.log(yes) @ self.right + np.log(
            no
        ) @ self.wrong, self.right / yes - self.wrong / no

    def information(self, theta: Floats) -> Floats:
        """The expected information about the free parameters."""
        yes, no = chances(theta)
        validation = ((self.right + self.wrong) / (yes * no))[..., None] * np.eye(3)
        return (self.layout.information(theta) + validation)[..., self.free, :][..., self.free]

    def complete(self, free: Floats) -> Floats:
        """θ, from its free entries."""
        theta = np.empty((*free.shape[:-1], 3), dtype=free.dtype)
        theta[...] = [known.value or 0.0 for known in self.known]
        theta[..., self.free] = free
        return theta

    def from_angles(self, angles: Floats) -> Floats:
        """θ. An angle of 0 is no prevalence, or no error; π/2 is everyone, or a tossed coin."""
        theta = self.complete(np.sin(angles) ** 2)
        if self.specificity.value is None:
            theta[..., 2] = 1 - theta[..., 2] * (self.sensitivity.value or 1)
        if self.sensitivity.value is None:
            theta[..., 1] = 1 - theta[..., 1] * theta[..., 2]
        return theta

    def shares(self, theta: Floats) -> Floats:
        """The squared sines of θ's angles."""
        p, se, sp = np.moveaxis(theta, -1, 0)
        miss, false = (1 - se) / np.maximum(sp, TINY), (1 - sp) / (self.sensitivity.value or 1)
        return np.stack([p, miss, false], axis=-1)[..., self.free]

    def _require_identified(self) -> None:
        unknown = [k for k, known in enumerate(self.known) if known.unknown]
        cells = self.layout.cells
        # Each size has one free chance for its result, and one for each member retested.
        freedom = sum(1 + cells.retested[cells.size == size].max() for size in self.tally.sizes[0])
        if freedom >= len(unknown):
            return
        names = [PARAMETERS[k] for k in unknown[1:]]
        sizes = ("one size", "two sizes")[self.tally.sizes[0].size - 1]
        retests = "one retest each" if cells.retested.any() else "no retests"
        raise InputError(
            f"The {' and '.join(names)} cannot be identified together with the prevalence from "
            f"pools of {sizes} with {retests}. Give {' and '.join(f'`{n}`' for n in names)} as a "
            "number, which is 1 for a perfect test, or as validation counts (correct, tested)."
        )

    def _require_possible(self) -> None:
        if self.sensitivity.value == self.specificity.value == 1:
            cells = self.tally.cells
            ruled_out = cells.positive & (cells.retested == cells.size) & (cells.hits == 0)
            if ruled_out.any():
                raise InputError(
                    f"Every member of positive {self.tests._name(ruled_out[self.tally.index])} "
                    "retested negative, which perfect tests rule out. Leave `sensitivity` or "
                    "`specificity` free, or fix one below 1."
                )


def in_chunks(function: Callable[[Floats], Floats], theta: Floats, cells: Cells) -> Floats:
    """One number for each θ, worked out for a few at a time to bound memory."""
    flat, step = theta.reshape(-1, 3), max(_MOST_VALUES // cells.size.size, 1)
    parts = [function(flat[start : start + step]) for start in range(0, len(flat), step)]
    return np.concatenate(parts).reshape(theta.shape[:-1])


def with_gradient(function: Callable[[Any], Any], at: Floats) -> tuple[Floats, Floats]:
    """An analytic function's value, and its derivatives on a first axis, by a complex step."""
    step = 1e-40
    found = function(at + 1j * step * np.eye(at.size))
    return found[0].real, found.imag / step


def mesh(axes: Iterable[ArrayLike]) -> Floats:
    """Every combination of the values in the rows of `axes`, with its entries on a last axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
