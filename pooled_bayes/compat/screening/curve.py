"""A prevalence curve as a case of the one model: the binary family with one smooth."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.model.families.binary import Binary
from pooled_bayes.model.formulas.building import specify
from pooled_bayes.model.formulas.parsing import parse
from pooled_bayes.model.observation.base import Values
from pooled_bayes.model.priors import Priors, check_priors, stored_priors
from pooled_bayes.model.specification import Parameters
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.smoothing.basis import default_basis


class LogOdds:
    """The log odds at x are `centre` + B(x) β, which is how a result keeps them.

    `settings` rebuilds them from the tests. `row` is each person's row of the study in `spec`.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        priors: Priors | None,
        centre: float | None = None,
        bandwidth: float | None = None,
    ) -> None:
        self.priors = check_priors(priors, Binary.priors)
        self.basis = default_basis(np.asarray(likelihood.tests.x), bandwidth=bandwidth)
        pools, self.row = _as_pools(likelihood.tests)
        saved, accuracy = {"s(x)": {"basis": vars(self.basis)}}, likelihood.with_prior().options
        formula = parse("positive ~ s(x)")
        self.spec = specify(pools, formula, Binary(), self.priors, None, saved, **accuracy)[0]
        self.centre = self.spec.units.center if centre is None else centre
        self.settings: dict[str, Any] = {
            "centre": self.centre,
            "bandwidth": self.basis.bandwidth,
            "priors": asdict(self.priors),
        }

    @classmethod
    def restored(cls, likelihood: Likelihood, settings: dict[str, Any]) -> "LogOdds":
        priors = stored_priors(settings["priors"])
        return cls(likelihood, priors, settings["centre"], settings["bandwidth"])

    def __call__(self, x: Floats, coefficients: Floats) -> Floats:
        """For coefficients of shape (draw, term), the log odds by draw and point."""
        # In the order that a file restores, so that sums over the draws round alike.
        return np.ascontiguousarray(self.centre + coefficients @ self.basis.sparse(x).T)

    def at_rows(self, coefficients: Floats) -> Floats:
        """The same at the study's distinct rows."""
        return self(self.spec.rows["x"].to_numpy(), coefficients)

    def coefficients(self, draws: Parameters) -> Floats:
        """β, from the model's intercept and its smooth."""
        return draws.mean[:, 1:] + np.outer(draws.mean[:, 0] - self.centre, self.basis.constant)

    def values(self, accuracy: Floats) -> Values:
        """Draws of (sensitivity, specificity), as the observation takes them."""
        both = {"logit_sensitivity": accuracy[:, :1], "logit_specificity": accuracy[:, 1:]}
        return {name: logit(both[name]) for name in self.spec.observation.parameters}


def _as_pools(tests: PoolTests) -> tuple[Pools, Ints]:
    """The study with one row for the members of a pool who are alike, and each person's row."""
    people, (x, place) = tests._people, np.unique(np.asarray(tests.x), return_inverse=True)
    key = (people.pool_index * x.size + place) * 3 + people.state
    _, first, row, count = np.unique(key, True, True, True)
    pool, never = people.pool_index[first], np.zeros(tests.n_pools, dtype=bool)
    pools = Pools(
        table=pd.DataFrame({"x": x[place[first]]}),
        person=people.person[first],
        count=count,
        pool_index=pool,
        share=1 / tests.size[pool],
        weight=None,
        pool_labels=tests.pool,
        pool_size=tests.size,
        pool_value=tests.positive.astype(float),
        pool_measurements=tests.positive.astype(float)[:, None],
        pool_below_limit=never,
        pool_above_limit=never,
        n_pools_dropped=tests.n_pools_dropped,
        names={"response": tests.names["positive"], "pool": tests.names["pool"]},
        retests=count[:, None] * (people.state[first, None] == np.arange(2)),
    )
    return pools, row
