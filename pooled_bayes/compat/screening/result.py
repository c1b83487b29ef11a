"""The results of `screening.fit`."""

import json
import os
from collections.abc import Callable, Iterator
from functools import cached_property
from textwrap import wrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit

from pooled_bayes._types import Floats
from pooled_bayes.checks.parts import Check
from pooled_bayes.checks.sampler import check_named_chains
from pooled_bayes.compat.base import TopicCurve, TopicResult
from pooled_bayes.compat.screening import judging
from pooled_bayes.compat.screening.curve import LogOdds
from pooled_bayes.plots.prevalence import plot_prevalence
from pooled_bayes.results.bands import DRAWS, bands_from_draws
from pooled_bayes.results.style import save_figure
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.characteristics import QUANTITIES, quantities
from pooled_bayes.screening.data import People, PoolTests
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.maximum import Maximum
from pooled_bayes.screening.plots import plot_marginals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK = 1_000_000


class ScreeningResult(TopicResult):
    """The posterior of a prevalence and an assay's accuracy.

    Attributes
    ----------
    bands, parameters : Dataset
        The mean, sd and equal-tailed limits over `parameter`, as in `screening.estimate`.
    idata
        For ArviZ. Its posterior holds `prevalence`, and each accuracy that was not fixed.
    data : PoolTests
    """

    _kind, _data_group = "screening", "pool_tests"
    data: PoolTests

    @cached_property
    def parameters(self) -> xr.Dataset:
        """Bands over `parameter`."""
        values = self._quantities()
        coords = {"parameter": list(QUANTITIES[: values.shape[-1]])}
        draws = xr.DataArray(values, coords, (*DRAWS, "parameter"))
        bands = bands_from_draws(draws, level=self.options["level"], attrs=self._attrs())
        for name, known in zip(PARAMETERS, self._likelihood.known, strict=True):
            if known.value is not None:  # free of rounding errors
                bands["estimate"].loc[name], bands["sd"].loc[name] = known.value, 0
        return bands

    @cached_property
    def bands(self) -> xr.Dataset:
        """The same as `parameters`."""
        return self.parameters

    def probabilities(self) -> pd.DataFrame:
        """Each person's posterior probability of being infected, given all the results.

        The index is the person's position in the input; for one row a pool, people are listed
        pool by pool. The columns are `pool`, `pool_positive`, `retest_positive` (NaN without a
        retest) and `probability`.
        """
        people = self.data._people
        return pd.DataFrame(
            {
                "pool": self.data.pool[people.pool_index],
                "pool_positive": self.data.positive[people.pool_index],
                "retest_positive": people.retest,
                "probability": self._infected().round(11),
            },
            index=pd.Index(people.person, name="person"),
        )

    def check(self) -> Check:
        """Check the sampler, and the draws against quadrature and the likelihood estimate."""
        return Check(
            sampler=check_named_chains(self._draws, "prevalence", self._groups["sample_stats"]),
            exactness=judging.exactness(self._likelihood, self._theta),
            agreement=judging.agreement(self._maximum, self._theta),
        )

    def plot(self, *, save: str | os.PathLike[str] | None = None) -> Any:
        """Draw each free parameter's posterior, with the likelihood estimate. Returns the axes.

        `save` is as in `plot_curve`.
        """
        free = {PARAMETERS[k]: k for k in self._likelihood.free}
        draws = {name: self._theta[..., k].ravel() for name, k in free.items()}
        axes = plot_marginals(draws, self.parameters, self._maximum.theta[self._likelihood.free])
        save_figure(axes[0], save)
        return axes

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.data, self.options["sensitivity"], self.options["specificity"])

    @cached_property
    def _maximum(self) -> Maximum:
        return Maximum(self._likelihood)

    @cached_property
    def _theta(self) -> Floats:
        """Draws of shape (chain, draw, 3)."""
        free = [self._draws[PARAMETERS[k]].to_numpy() for k in self._likelihood.free]
        return self._likelihood.complete(np.dstack(free))

    def _quantities(self) -> Floats:
        return quantities(self._theta, *self.data._tally.sizes)

    def _infected(self) -> Floats:
        """Each person's probability."""
        tally, people, theta = self.data._tally, self.data._people, self._theta.reshape(-1, 3)
        parts = blocks(len(theta), tally.cells.members.size)
        total: Any = sum(tally.cells.at(theta[some]).infected.sum(axis=0) for some in parts)
        return total[people.state, tally.index[people.pool_index]] / len(theta)

    def _attrs(self) -> dict[str, Any]:
        return {"method": "posterior", "inference": "nuts", **self._likelihood.attrs}

    def _describe(self) -> list[str]:
        priors = [
            f"{name} {'with the default prior' if known.unknown else known}"
            for name, known in zip(PARAMETERS[1:], self._likelihood.known[1:], strict=True)
        ]
        return [
            "Posterior of the prevalence and the assay's accuracy",
            self.data._describe(),
            ", ".join(priors),
            *(line for note in self.options["cautions"] for line in wrap(f"CAUTION: {note}", 94)),
        ]

    def _stored_data(self) -> xr.Dataset:
        tests = self.data
        pools = {
            name: getattr(tests, name)
            for name in ("size", "positive", "retested", "retest_positives")
        }
        arrays = {
            "pool": pools | {"label": tests.pool},
            "person": vars(tests._people) | {"x": tests.x},
        }
        return xr.Dataset(
            {
                n: (dim, v)
                for dim, named in arrays.items()
                for n, v in named.items()
                if v is not None
            },
            attrs={"names": json.dumps(tests.names), "n_pools_dropped": tests.n_pools_dropped},
        )

    @classmethod
    def _restored_data(cls, stored: xr.Dataset) -> PoolTests:
        arrays = {str(name): values.to_numpy() for name, values in stored.variables.items()}
        tests = PoolTests(
            arrays["size"],
            arrays["positive"],
            arrays.get("retest_positives"),
            retested=arrays["retested"],
            pool=arrays["label"],
            names=json.loads(stored.attrs["names"]),
        )
        tests.x, tests.n_pools_dropped = arrays.get("x"), int(stored.attrs["n_pools_dropped"])
        tests._people = People(arrays["person"], arrays["pool_index"], arrays["state"])
        return tests


class PrevalenceCurve(TopicCurve, ScreeningResult):
    """The posterior of the prevalence as a curve along a covariate.

    Attributes
    ----------
    bands : Dataset
        The prevalence over `x`, with pointwise and simultaneous limits.
    parameters : Dataset
        The prevalence averaged over these people, the sensitivity and the specificity.
    idata
        For ArviZ. Its posterior also holds `curve`, over (chain, draw, x).
    data : PoolTests
    """

    _kind = "screening-curve"
    data: PoolTests

    def check(self) -> Check:
        """Check the sampler, and the draws against quadrature and the likelihood estimate."""
        beta = self._draws["coefficients"].to_numpy()
        return Check(
            sampler=check_named_chains(
                self._draws, "curve", self._groups["sample_stats"], ("coefficients",)
            ),
            exactness=judging.curve_exactness(self._curve, beta, self._theta[..., 1:]),
            agreement=judging.agreement(self._maximum, self._theta),
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        truth: Callable[[Floats], ArrayLike] | None = None,
        log: bool = False,
        pools: bool = True,
        save: str | os.PathLike[str] | None = None,
    ) -> "Axes":
        """Draw the curve with its bands, blank where there are no data.

        The options are those of `plot_curve`. `pools` draws ticks for the pools' members.
        """
        return plot_prevalence(
            lambda x: self._summarise(self._curve_at(x)).assign_attrs(response_name="prevalence"),
            np.asarray(self.data.x),
            self.data.positive[self.data._people.pool_index],
            within=self._grid if np.ptp(self._grid) else None,
            ax=ax,
            truth=truth,
            log=log,
            pools=pools,
            save=save,
        )

    @cached_property
    def _curve(self) -> LogOdds:
        return LogOdds.restored(self._likelihood, self.options["model"])

    def _curve_at(self, x: Floats) -> xr.DataArray:
        return curve_draws(self._curve, self._draws, x)

    def _quantities(self) -> Floats:
        return self._theta

    def _infected(self) -> Floats:
        curve, accuracy = self._curve, self._theta.reshape(-1, 3)[:, 1:]
        beta, count = (
            self._draws["coefficients"].to_numpy().reshape(len(accuracy), -1),
            curve.spec.pools.count,
        )
        expected = curve.spec.observation.expected_individuals
        total: Any = sum(
            len(beta[some]) * expected(curve.at_rows(beta[some]), curve.values(accuracy[some]))
            for some in blocks(len(beta), count.size)
        )
        return total[(np.cumsum(count) - 1)[curve.row]] / len(beta)

    def _attrs(self) -> dict[str, Any]:
        names = {"x_name": self.data.names["x"], "response_name": "prevalence"}
        curve = {"method": "latent", "bandwidth": self._curve.basis.bandwidth}
        return ScreeningResult._attrs(self) | curve | names

    def _describe(self) -> list[str]:
        table = self.parameters.to_dataframe()
        overall = ", ".join(
            f"{name} {row['estimate']:#.3g} ({row['lower']:#.3g} to {row['upper']:#.3g})"
            for name, row in table[table["sd"] > 0].iterrows()
        )
        lines = super()._describe()[1:]
        return [
            f"Posterior prevalence by {self.data.names['x']}",
            *lines,
            *wrap(f"overall {overall}", 94),
        ]


def curve_draws(curve: LogOdds, draws: xr.Dataset, x: Floats) -> xr.DataArray:
    """Draws of the prevalence at `x`."""
    beta = draws["coefficients"].to_numpy()
    values = expit(curve(x, beta.reshape(-1, beta.shape[-1]))).reshape(*beta.shape[:2], x.size)
    return xr.DataArray(values, {**{name: draws[name] for name in DRAWS}, "x": x}, (*DRAWS, "x"))


def blocks(n_draws: int, width: int) -> Iterator[slice]:
    """Runs of draws that are short enough to hold `width` numbers for each."""
    step = max(_BLOCK // width, 1)
    return (slice(start, start + step) for start in range(0, n_draws, step))
