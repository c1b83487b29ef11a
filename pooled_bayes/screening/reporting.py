"""A laboratory's report: the estimates, whether the counts fit, and what priors would change."""

import os
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import pandas as pd
import xarray as xr

from pooled_bayes.errors import format_fraction
from pooled_bayes.results.style import DATA_COLOUR, save_figure
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.designs import cheapest
from pooled_bayes.screening.estimation import Analysis
from pooled_bayes.screening.goodness import ALARM, GoodnessOfFit, assess, count_table
from pooled_bayes.screening.likelihood import Asked, Likelihood
from pooled_bayes.screening.maximum import Maximum
from pooled_bayes.screening.plots import panels, plot_counts, plot_limits
from pooled_bayes.screening.quadrature import Quadrature

# Validation studies of an assay with a sensitivity of 95% and a specificity of 99%.
_PRIORS = {
    "weak prior": {"sensitivity": (95, 100), "specificity": (99, 100)},
    "strong prior": {"sensitivity": (950, 1000), "specificity": (990, 1000)},
}
_LARGEST_ADVISED = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report:
    """What `report` found. It prints as a page, and `plot` draws it.

    Attributes
    ----------
    tests : PoolTests
    estimates : Dataset
        As from `estimate`.
    goodness : GoodnessOfFit
        As from `goodness_of_fit`.
    counts : DataFrame
        The observed pools by outcome, those expected, and those expected under each prior.
    priors : Dataset or None
        Posterior bands over `prior` and `parameter`, with each prior's `fit_p_value` and
        `clustering_p_value`. None unless an accuracy was estimated.
    cautions : tuple of str
        What `estimate` would have warned of.
    """

    tests: PoolTests
    estimates: xr.Dataset
    goodness: GoodnessOfFit
    counts: pd.DataFrame
    priors: xr.Dataset | None
    cautions: tuple[str, ...]

    def plot(self, *, save: str | os.PathLike[str] | None = None) -> Any:
        """Draw the observed and expected counts, and the prevalence. Returns the two axes.

        `save` is as in `plot_curve`.
        """
        axes, prevalence = panels(2, 10.5, 4.2), {"parameter": "prevalence"}
        plot_counts(self.counts, axes[0])
        rows = {"likelihood": self.estimates.sel(prevalence)}
        for name, posterior in self._posteriors.items():
            rows[name] = posterior.sel(prevalence)
        plot_limits(rows, "prevalence", axes[1])
        if self.tests.retested.any():
            share = self.tests._hits.sum() / self.tests.n_people
            axes[1].axvline(share, color=DATA_COLOUR, linestyle=":", label="Retested positive")
            axes[1].legend(
                loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
            )
        save_figure(axes[0], save)
        return axes

    @property
    def _posteriors(self) -> dict[str, xr.Dataset]:
        if self.priors is None:
            return {}
        return {str(name): self.priors.sel(prior=name) for name in self.priors["prior"].to_numpy()}

    def _blocks(self) -> list[str | pd.DataFrame]:
        """Paragraphs and tables, in the order of the page."""
        attrs = self.estimates.attrs
        level = f"{100 * attrs['level']:g}%"
        kind = {"profile": "profile-likelihood", "wald": "Wald"}.get(attrs["interval"], "exact")
        table = self.estimates.to_dataframe().map(format_fraction).reset_index()
        blocks: list[str | pd.DataFrame] = [
            f"Group testing: {self.tests._describe()}",
            *(f"CAUTION: {caution}" for caution in self.cautions),
            f"Maximum likelihood, with {level} {kind} limits. Sensitivity {attrs['sensitivity']}, "
            f"specificity {attrs['specificity']}. The last four rows are for retesting every "
            "positive pool in full.",
            table,
            *self._advice(),
            f"Observed and expected pools. {' '.join(self.goodness._findings)}",
            self.counts.round(1),
            *[self.goodness.by_size.round(1)] * (len(self.goodness.by_size) > 1),
        ]
        if posteriors := self._posteriors:
            studies = "; ".join(f"{name}: {p['study'].item()}" for name, p in posteriors.items())
            blocks += [
                f"What follows from priors on the accuracy: posterior means with {level} limits. "
                f"These validation counts are examples, so give your assay's own ({studies}).",
                pd.DataFrame([_row(name, posterior) for name, posterior in posteriors.items()]),
            ]
            if clustered := [n for n, p in posteriors.items() if p["clustering_p_value"] < ALARM]:
                blocks.append(
                    f"Under the {' and the '.join(clustered)}, positives cluster in pools more "
                    "than the model allows. If the assay is that accurate, the people in a pool "
                    "are not independent, and these limits are too narrow."
                )
        return blocks

    def _advice(self) -> list[str]:
        theta = self.estimates["estimate"].to_numpy()[: len(PARAMETERS)]
        if not 0 < theta[0] < 1:
            return []
        best = cheapest(theta, _LARGEST_ADVISED)
        return [
            f"At these estimates, of the pool sizes up to {_LARGEST_ADVISED}, {best.size} needs "
            f"the fewest tests: {best.tests_per_person:.3f} a person."
        ]

    def __repr__(self) -> str:
        blocks = self._blocks()
        return "\n\n".join(
            fill(b, 96) if isinstance(b, str) else b.to_string(index=False) for b in blocks
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{escape(b)}</p>" if isinstance(b, str) else b.to_html(index=False, border=0)
            for b in self._blocks()
        )


def report(
    tests: PoolTests,
    *,
    sensitivity: Asked = None,
    specificity: Asked = None,
    level: float = 0.95,
    interval: str = "profile",
) -> Report:
    """Estimate, test the fit, and show how the answer depends on the assay's accuracy.

    Where an accuracy is estimated, the report adds the posterior under a weak and a strong
    prior for it, by quadrature. Cautions head the report instead of being warnings. The arguments
    are those of `estimate`.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> tests = pb.screening.simulate(0.05, 0.95, 0.98, size=5, n_pools=400, seed=1)
    >>> "prevalence" in str(pb.screening.report(tests))
    True
    """
    analysis = Analysis(Likelihood.as_asked(tests, sensitivity, specificity), level, interval)
    given, maxima, posteriors = analysis.likelihood.options, {"expected": analysis.maximum}, []
    for name, study in _PRIORS.items() if None in given.values() else ():
        added = {accuracy: study[accuracy] for accuracy in given if given[accuracy] is None}
        maximum = Maximum(analysis.likelihood.with_counts(**study))
        maxima[f"under {name}"], goodness = maximum, assess(maximum)
        words = " and ".join(f"{n} {right}/{tested}" for n, (right, tested) in added.items())
        bands = Quadrature(maximum).bands(analysis.level)
        posteriors.append(
            bands.assign(
                fit_p_value=goodness.p_value, clustering_p_value=goodness.clustering_p_value
            )
            .expand_dims(prior=[name])
            .assign_coords(study=("prior", [words]))
        )
    return Report(
        tests=tests,
        estimates=analysis.bands,
        goodness=analysis.goodness,
        counts=count_table(maxima),
        priors=xr.concat(posteriors, "prior") if posteriors else None,
        cautions=tuple(analysis.notes),
    )


def _row(name: str, posterior: xr.Dataset) -> dict[str, str]:
    row = {"prior": name.split()[0]}
    for parameter in PARAMETERS:
        band = posterior.sel(parameter=parameter)
        digits = 4 if parameter == "prevalence" else 3
        estimate, lower, upper = (
            format_fraction(float(band[part]), digits) for part in ("estimate", "lower", "upper")
        )
        row[parameter] = f"{estimate} ({lower}-{upper})"
    for heading, test in (("fit p", "fit_p_value"), ("clustering p", "clustering_p_value")):
        if posterior[test].notnull():
            row[heading] = f"{posterior[test]:.2g}"
    return row
