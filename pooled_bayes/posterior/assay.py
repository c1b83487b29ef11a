"""Error in the measurement of a pool: known, or learnt from replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.posterior.families import Normal
from pooled_bayes.validation import check_cv, check_positive


@dataclass(frozen=True, eq=False)
class Assay:
    """One measurement of a pool with true value T is unbiased, with variance sd² + cv² T².

    With replicates and neither number given, the error on the family's link scale is `learnt`:
    an sd for the normal family and a cv for the lognormal one.
    """

    sd: float | None
    cv: float | None
    learnt: str | None
    repeats: Floats
    squares: float
    dof: float

    @classmethod
    def of(cls, data: PooledData, family: Normal, sd: object, cv: object) -> "Assay":
        known_sd = None if sd is None else check_positive("assay_sd", sd, or_zero=True)
        known_cv = None if cv is None else check_cv(cv)
        measured = family.link(data.pool_measurements[~data.pool_below_limit])
        repeats = np.sum(~np.isnan(data.pool_measurements), axis=1).astype(float)
        squares = float(np.nansum((measured - np.nanmean(measured, axis=1, keepdims=True)) ** 2))
        dof = float(np.sum(repeats[~data.pool_below_limit] - 1))
        learnt = None
        if dof and sd is None and cv is None:
            learnt = "assay_sd" if family.linear else "assay_cv"
            if np.all(np.nanmax(measured, axis=1) == np.nanmin(measured, axis=1)):
                raise InputError(
                    "The replicates all equal the first measurement, so they say nothing of the "
                    "assay's error. Check the columns, or give `assay_sd` or `assay_cv`."
                )
        return cls(known_sd or None, known_cv or None, learnt, repeats, squares, dof)

    @property
    def exact(self) -> bool:
        return self.sd is None and self.cv is None and self.learnt is None

    def squared(self, learnt_value: Any = None) -> tuple[Any, Any]:
        """sd² and cv² for the mean of each pool's measurements, or None where there is none.

        A learnt error is at `learnt_value`, or else at the replicates' own estimate.
        """
        sizes: dict[str, Any] = {"assay_sd": self.sd, "assay_cv": self.cv}
        if self.learnt:
            estimate = np.sqrt(self.squares / self.dof)
            sizes[self.learnt] = estimate if learnt_value is None else learnt_value
        sd2, cv2 = (None if size is None else size**2 / self.repeats for size in sizes.values())
        return sd2, cv2
