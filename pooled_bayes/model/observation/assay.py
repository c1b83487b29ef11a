"""Error in the measurement of a pool: known, or learnt from replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.observation.law import ContinuousLaw
from pooled_bayes.validation import check_cv, check_positive


@dataclass(frozen=True, eq=False)
class Assay:
    """One measurement of a pool with true value T is unbiased, with variance sd² + cv² T².

    With replicates and neither number given, the family's own kind of error is `learnt` from their
    sum of `squares` on the link scale, which has `dof` degrees of freedom.
    """

    sd: float | None
    cv: float | None
    learnt: str | None
    repeats: Floats
    squares: float
    dof: float

    @classmethod
    def of(cls, pools: Pools, family: ContinuousLaw, sd: object, cv: object) -> "Assay":
        known_sd = None if sd is None else check_positive("assay_sd", sd, or_zero=True)
        known_cv = None if cv is None else check_cv(cv)
        repeats = np.sum(~np.isnan(pools.pool_measurements), axis=1).astype(float)
        repeated = (repeats > 1) & ~(pools.pool_below_limit | pools.pool_above_limit)
        if not repeated.any() or sd is not None or cv is not None:
            return cls(known_sd or None, known_cv or None, None, repeats, 0.0, 0.0)
        measured = family.link(pools.pool_measurements[repeated])
        if np.all(np.nanmax(measured, axis=1) == np.nanmin(measured, axis=1)):
            raise InputError(
                "The replicates all equal the first measurement, so they say nothing of the "
                "assay's error. Check the columns, or give `assay_sd` or `assay_cv`."
            )
        squares = float(np.nansum((measured - np.nanmean(measured, axis=1, keepdims=True)) ** 2))
        return cls(None, None, family.assay_error, repeats, squares, np.sum(repeats[repeated] - 1))

    @property
    def exact(self) -> bool:
        return self.sd is None and self.cv is None and self.learnt is None

    def squared(self, ops: Any, learnt_size: Any = None) -> tuple[Any, Any]:
        """sd² and cv² for the mean of each pool's measurements, or None where there is none."""
        known = {"assay_sd": self.sd, "assay_cv": self.cv}
        squares = {name: size and size**2 / self.repeats for name, size in known.items()}
        found = {name: None if v is None else ops.given(v) for name, v in squares.items()}
        if self.learnt:
            found[self.learnt] = learnt_size**2 / ops.given(self.repeats)
        return found["assay_sd"], found["assay_cv"]
