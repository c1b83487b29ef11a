"""The five parts of a fit's check."""

from abc import abstractmethod
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.stats import trim_mean

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.posterior import judging, residuals
from pooled_bayes.posterior.check import Check, Part, check_agreement, check_laplace, not_checked
from pooled_bayes.posterior.effects import Effects
from pooled_bayes.posterior.exactness import exactness

# The residuals are worked out at about this many draws.
_DRAWS = 80
_EXACTNESS_ROWS = 21


class Checked(Effects):
    """A fit that can judge itself."""

    def check(self) -> Check:
        """Check the computation and the model. `.passed` is the verdict; it prints as a report.

        `sampler` judges the chains or the Laplace approximation, and `exactness` the draws against
        the closed form. `agreement` judges the mean by the kernel estimator that is valid for the
        design, `family` the shape of the pools' residuals, and `residuals` any pattern left in
        them by a column of the model.
        """
        if self.options["inference"] == "nuts":
            sampler = self._sampler()
        else:
            figures = self.options.get("laplace") or {
                "importance_ess": self.options["importance_ess"]
            }
            sampler = check_laplace(figures, self._n_draws)
        agreement = self._agreement()
        return Check(
            sampler=sampler,
            exactness=self._exactness(),
            agreement=agreement,
            family=self._family_fit(agreement.passed),
            residuals=self._structure(),
        )

    @abstractmethod
    def _sampler(self) -> Part:
        """Judge the chains."""

    def _probes(self) -> tuple[Floats, Floats]:
        """Some rows of the mean's design, and the draws of their products with the coefficients."""
        design = self._spec.mean.row_design
        rows = design[np.unique(np.linspace(0, design.shape[0] - 1, _EXACTNESS_ROWS).astype(int))]
        return rows.toarray(), self._parameters.mean @ rows.T

    def _exactness(self) -> Part:
        rows, values = self._probes()
        shape = (self._draws.sizes["chain"], self._draws.sizes["draw"], -1)
        phi, independent = self._parameters.phi.reshape(shape), self.options["inference"] != "nuts"
        return exactness(self._spec, rows, values.reshape(shape), phi, independent=independent)

    def _some_pools(self) -> list[tuple[Summary, Values]]:
        return list(self._pools(-(-_DRAWS // self._draws.sizes["chain"])))

    @cached_property
    def _scores(self) -> Floats | None:
        """The pools' quantile residuals at some draws, if the model gives each person a law."""
        rng, observation = self._rng("residuals"), self._spec.observation
        scores = np.concatenate([observation.scores(rng, *pool) for pool in self._some_pools()])
        return None if np.isnan(scores).all() else np.clip(np.nan_to_num(scores), -40, 40)

    @property
    def _pool_powers(self) -> Floats:
        return self._spec.powers[: self._spec.pools.n_pools]

    def _family_fit(self, mean_is_sound: bool | None = None) -> Part:
        if self._scores is None:
            return not_checked("Family", "The model does not follow a built-in family.")
        if own := self._spec.observation.misfit(self._some_pools(), self._pool_powers):
            return residuals.own_test(own)
        return residuals.family_fit(self._spec, self._scores, self._pool_powers, mean_is_sound)

    def _structure(self) -> Part:
        if self._scores is None:
            return not_checked("Residuals", "The model does not follow a built-in family.")
        spec = self._spec
        columns = [*spec.mean.columns, *(spec.dispersion.columns if spec.dispersion else ())]
        names = {name: self._shown_name(name) for name in columns}
        return residuals.structure(spec, self._scores, self._pool_powers, names)

    def _agreement(self) -> Part:
        spec, rng, pools = self._spec, self._rng("agreement"), self._some_pools()
        judges, found = [], [spec.observation.residuals(rng, *pool) for pool in pools]
        observed, replicated = (np.concatenate(part) for part in zip(*found, strict=True))
        sd = np.sqrt(np.nan_to_num(np.mean(replicated**2, axis=0)))
        # Among very few pools, a single draw can put the mean anywhere.
        gap = trim_mean(observed, 0.1)
        smooths = [term.along.columns[0] for term in spec.mean.terms if term.along]
        for column in dict.fromkeys([self._along, *smooths]) if self._along else ():
            if spec.pools.table[column].dtype.kind in "fM":
                with suppress(InputError):  # such pools have no kernel estimate
                    judges.append(judging.kernel_judge(self._pooled_by(str(column)), gap, sd))
        other = getattr(spec.family, "alternative", None)
        advice = (
            "The mean is off, and with it all else. Look at `plot()` for a few extreme pools or a "
            "sharp feature. Try a smooth with a smaller `bandwidth`, wider priors"
            + (f' or family="{other}".' if other else " or further terms.")
        )
        fitted = spec.pools.pool_value - gap
        overall = [judging.calibration(spec, pools), judging.overall_mean(spec, fitted, gap)]
        return check_agreement(judges, self._names["x"], advice, overall)
