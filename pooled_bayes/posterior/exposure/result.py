"""The posterior of each person's outcome given a pooled exposure."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, format_number, warn
from pooled_bayes.inference.nuts.draws import NutsDraws
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.variables import Variable
from pooled_bayes.posterior.check import Check, Part, check_sampler, not_checked
from pooled_bayes.posterior.curve_draws import flat
from pooled_bayes.posterior.exposure.imputation import Imputation
from pooled_bayes.posterior.exposure.reference import agreement
from pooled_bayes.posterior.formula_result import INTERNAL, FormulaResult
from pooled_bayes.posterior.result import Result
from pooled_bayes.posterior.term_plots import as_curves
from pooled_bayes.results import style
from pooled_bayes.results.plots import plot_curve
from pooled_bayes.validation import check_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pooled_bayes.posterior.model import Model

PREFIX = "exposure_"
_JUDGED = ("hyperparameters", "prevalence")
# With this posterior sd of the log odds ratio between the quartiles, its limits span a factor of 7.
# A normal outcome's effect is in its own sds, of which one is worth 1.8 log odds.
_VAGUE_SD, _LOGISTIC_SD = 0.5, np.pi / np.sqrt(3)
# Pools of 20 that mix outcomes keep about this much of the information of single measurements.
_LEAST_INFORMATION = 0.05
# A rival family counts unless its log-likelihood is this much lower: a likelihood ratio of 50.
_RULED_OUT = 4.0
# The curve is shown where most people are. Beyond, it rests on the family's tails.
_SHOWN = (0.025, 0.975)


def _odds_ratio(log_odds: Any) -> Any:
    """Capped where its square would overflow."""
    return np.exp(np.minimum(log_odds, 300))


class ExposureResult(FormulaResult):
    """The result of a `Model` with an `exposure`. It answers for the outcome, as a `Result` does.

    Its curve runs along the exposure, and `individuals` gives each person's exposure. The
    exposure's own parameters are in `idata` and `summarize`, under names that start with
    "exposure_".
    """

    _kind = "exposure"

    @classmethod
    def joined(
        cls,
        model: "Model",
        options: Mapping[str, Any],
        exposure: NutsDraws,
        outcome: NutsDraws,
        prevalence: Floats,
    ) -> Self:
        """Name the draws of the two models."""
        own = FormulaResult.from_draws(model, options, outcome.theta, outcome.phi, outcome.stats)
        other = FormulaResult.from_draws(
            model._exposure, options, exposure.theta, exposure.phi, None, exposure.individuals
        )
        groups, shared = dict(own._groups), ("chain", "draw", "person", "individual")
        for name, group in other._groups.items():
            names = {old: f"{PREFIX}{old}" for old in group.variables if old not in shared}
            groups[name] = groups[name].merge(group.rename(names))
        if model._joint and model._joint.by_outcome and model._joint.prevalence is None:
            groups[INTERNAL]["prevalence"] = own._over_draws(prevalence)
        result = cls(other.data, options, groups)
        vars(result).update(model=model)
        return result

    @property
    def _joint(self) -> Joint:
        assert self.model._joint is not None
        return self.model._joint

    @cached_property
    def _along(self) -> str:
        return self._joint.name

    @property
    def _by(self) -> Variable | None:
        """The first factor that changes the exposure's effect."""
        terms = {term.name: term.grouping for term in self._spec.mean.terms}
        pieces = [p for p in self._joint.dose_response.pieces if not terms.get(p.name)]
        return next((v for piece in pieces for v in piece.variables if v.levels), None)

    @property
    def _grid(self) -> Floats:
        return check_grid(None, np.quantile(self._x, _SHOWN))

    def _law_of_people(self, which: Any) -> Summary:
        """With each draw's own exposures."""
        draws, joint = self._parameters[which], self._joint
        exposures = flat(self._groups[INTERNAL]["individual"])[which][:, joint.known]
        predictor = joint.dose_response(draws.mean, exposures)
        return self._spec.people(draws)._replace(location=predictor)

    def dose_response(
        self, grid: ArrayLike | None = None, *, reference: float | None = None
    ) -> xr.Dataset:
        """Bands over `x` for the odds ratio at each exposure against that at `reference`.

        For a normal outcome they are for the difference in its mean. A factor that interacts with
        the exposure has a curve for each `group`. Other variables are at their average.

        Parameters
        ----------
        grid : array_like, optional
            By default, the central 95% of people's exposures.
        reference : float, optional
            By default, about the median exposure.
        """
        if reference is None:
            reference = float(f"{np.median(self._x):.2g}")
        if np.ndim(reference):
            raise InputError(f"`reference` must be one value of the exposure; got {reference!r}.")
        table, coords = self._curve_table(self._points(grid))
        there = self._curve_table(self._points([reference], "reference"))[0]
        effect = self._predictor_at(table)
        effect -= np.repeat(self._predictor_at(there), coords["x"].size, axis=1)
        kind = "odds ratio of" if self._joint.binary else "difference in"
        name = f"{kind} {self._names['response']}, against {reference:g}"
        bands = self._summarise(
            self._over_draws(effect, **coords), response_name=name, reference=float(reference)
        )
        if not self._joint.binary:
            return bands
        ratios = bands.map(_odds_ratio)
        ratios["sd"].values[:] = _odds_ratio(effect).std(0, ddof=1).reshape(bands["sd"].shape)
        return ratios.assign_attrs(bands.attrs)

    @cached_property
    def bands(self) -> xr.Dataset:
        """`dose_response` at its defaults."""
        return self.dose_response()

    def plot(  # type: ignore[override]
        self,
        ax: "Axes | None" = None,
        *,
        term: str | None = None,
        log: bool | None = None,
        save: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw `dose_response`, or with `term` the outcome's mean along one of the `terms`.

        Odds ratios are on a log axis unless `log` is False. The other arguments are those of
        `Result.plot`.
        """
        if term is not None:
            return super().plot(ax, term=term, log=bool(log), save=save, **options)
        if save is not None:
            style.figure_format(save)
        binary = self._joint.binary
        ax = plot_curve(self.bands, ax=ax, log=binary if log is None else log, **options)
        ax.axhline(float(binary), color="0.4", linewidth=0.8, linestyle=":", zorder=0)
        return style.save_figure(ax, save)

    def _plot_prevalence(self, column: str, term: str | None, **options: Any) -> "Axes":
        return plot_curve(as_curves(self.summarize(str(term))), **options)

    def _shown_pools(self, column: str, by: Any) -> None:
        return None

    @cached_property
    def _effect(self) -> Floats:
        """Draws of the people's mean effect between the exposure's quartiles, on the link scale."""
        return self._parameters.mean @ self._joint.contrast

    @property
    def _information(self) -> float:
        """The precision of that effect, over what measuring everyone would give."""
        return float(min(self.options["sd_if_measured"] ** 2 / self._effect.var(), 1))

    def _shown_effect(self, value: float) -> str:
        return format_number(_odds_ratio(value) if self._joint.binary else value, 3)

    @cached_property
    def _imputation(self) -> Imputation:
        return Imputation.of(self.model._exposure, self.data, self._names["response"])

    @cached_property
    def _pools_fit(self) -> Result:
        """The exposure's model given the outcome, which can be judged under any design."""
        return self._imputation.model.fit(self._rng("pools"), "laplace", draws=250, progress=False)

    @property
    def cautions(self) -> list[str]:
        """Whether the pools say next to nothing of the effect, or it leans on the family."""
        joint, effect, found = self._joint, self._effect, []
        unit = 1.0 if joint.binary else self._spec.pools.pool_value.std() / _LOGISTIC_SD
        open_sign = np.prod(np.quantile(effect, _SHOWN)) < 0
        if effect.std() > _VAGUE_SD * unit or (
            self._information < _LEAST_INFORMATION and open_sign
        ):
            found.append(
                f"The pools say next to nothing about the effect of {joint.name}, so the estimate "
                "reflects the prior, and is no evidence that there is no effect. It takes more "
                "pools, smaller ones, or pools formed within outcome."
            )
        for name, rival in self.options.get("rivals", {}).items():
            if abs(rival["shift"]) > effect.std() and rival["gain"] > -_RULED_OUT:
                found.append(
                    f"The answer leans on the exposure's family. The {name} family fits the pools "
                    f"{'better' if rival['gain'] > _RULED_OUT else 'about as well'}, and would "
                    f"move the effect by {abs(rival['shift']) / effect.std():.1f} posterior sds. "
                    f'Report the fit with exposure_family="{name}" too, or measure some people '
                    "alone."
                )
        return found

    def check(self) -> Check:
        """Check the computation and the model. `.passed` is the verdict; it prints as a report.

        `sampler` judges the chains. `agreement` judges the exposure's coefficients by set-based
        logistic regression, or by least squares on the pools' means, where that is valid. `family`
        and `residuals` judge the exposure's model, given the outcome.
        """
        family = (
            "The effect may be biased, most of all that of a logarithm or a curve. Add to "
            "`exposure` whatever the pools were formed within, and try another `exposure_family`."
        )
        residuals = (
            "The exposure's model misses it, which can bias the effect. Give that variable a "
            "smooth or an interaction in `exposure`, or for the scatter put it in `dispersion`."
        )
        return Check(
            sampler=self._sampler(),
            exactness=not_checked("Exactness", "There is no closed form with a pooled exposure."),
            agreement=agreement(self._joint, self.coefficients()["estimate"].to_series()),
            family=replace(self._pools_fit._family_fit(), advice=family),
            residuals=replace(self._pools_fit._structure(), advice=residuals),
        )

    def _sampler(self) -> Part:
        """The outcome's coefficients and fitted values are judged strictly."""
        main = np.c_[self._probes()[1], flat(self._draws["coefficient"]), self._effect]
        internal = self._groups[INTERNAL]
        others = self._draws.merge(internal[[n for n in internal if str(n).endswith(_JUDGED)]])
        entries = self._over_draws(main, entry=np.arange(main.shape[1]))
        return check_sampler(entries, others, self._groups["sample_stats"])

    def _effect_lines(self) -> list[str]:
        joint, effect, tail = self._joint, self._effect, (1 - self.options["level"]) / 2
        low, high = (format_number(value, 3) for value in joint.quartiles)
        limits = " to ".join(map(self._shown_effect, np.quantile(effect, [tail, 1 - tail])))
        lines = [
            f"{'Odds ratio' if joint.binary else 'Difference'} between the quartiles of "
            f"{joint.name} ({low} and {high}): {self._shown_effect(effect.mean())} ({limits})",
            f"The pools keep about {self._information:.0%} of the information on it that measuring "
            "everyone would give",
        ]
        for name, rival in self.options.get("rivals", {}).items():
            lines.append(
                f"With a {name} exposure it would be about "
                f"{self._shown_effect(effect.mean() + rival['shift'])} (change in log-likelihood "
                f"{rival['gain']:+.1f})"
            )
        return lines

    def _describe(self) -> list[str]:
        cautions = [f"Caution: {caution}" for caution in self.cautions]
        return [*super()._describe(), *self._effect_lines(), *cautions]

    def _reported_lines(self) -> list[str]:
        return self._joint.exposure.observation.describe()

    def _warn_of_sampling(self) -> None:
        if isinstance(known := self._joint.prevalence, float):
            warn(
                f"These risks are the sample's, which has {self._joint.case_share:.0%} cases, and "
                f"not those at a prevalence of {known:g}. Odds ratios hold for both."
            )

    def predict(self, x: Any, *, per: float | None = None) -> xr.Dataset:
        """As `Result.predict`. In a case-control study the risks are the sample's."""
        self._warn_of_sampling()
        return super().predict(x, per=per)

    def contrast(self, first: Any, second: Any, *, kind: str = "difference") -> xr.Dataset:
        """As `Result.contrast`, of the same risks. For odds ratios, use `dose_response`."""
        self._warn_of_sampling()
        return super().contrast(first, second, kind=kind)

    def _cell_columns(self, by: Any, bins: Any) -> tuple[list[str], dict[str, Any]]:
        self._warn_of_sampling()
        columns, cuts = super()._cell_columns(by, bins)
        if self._along in columns:
            raise InputError(
                f"No one's {self._along} is known, so it cannot make cells. Use `dose_response`, "
                "or `predict` at the exposures that you choose."
            )
        return columns, cuts

    def _read_population(self, population: Any, weight: str | None) -> NoReturn:
        raise InputError(
            "A fit with a pooled exposure cannot be standardised to a `population`. Use `predict` "
            "on its rows, with the exposures that you choose."
        )

    def probabilities(self) -> NoReturn:
        """Not for a pooled exposure, where each outcome was seen."""
        raise InputError("Each outcome was seen. For risks, use `predict` or `table`.")

    def _per_pool(self, group: str, what: str) -> NoReturn:
        raise InputError(
            f"A fit with a pooled exposure has no {what}: a pool's members are unknowns, and may "
            "have been chosen by their outcome. `check()` judges the exposure's model."
        )

    def _later_groups(self) -> dict[str, xr.Dataset]:
        pools, people = self.data, self._spec.pools
        observed = {"pool_value": ("pool", pools.pool_value)}
        observed["outcome"] = ("person", pools.table[people.names["response"]].to_numpy())
        coords = {"pool": pools.pool_labels, "person": pools.person}
        return {"observed_data": xr.Dataset(observed, coords)}
