"""Means, percentiles and shares, by any cells of the model's variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.answers import populations
from pooled_bayes.answers.answer import Answer, Limits
from pooled_bayes.answers.cautions import (
    caution_on_departures,
    caution_on_distribution,
    caution_on_means,
)
from pooled_bayes.answers.cells import FIGURES, Cells, People, shared_numbers
from pooled_bayes.answers.departures import departures, states_its_own_effect
from pooled_bayes.answers.direct import direct_figures
from pooled_bayes.answers.exposure import refuse_unknown_exposures, warn_of_sampling
from pooled_bayes.answers.kinds import Kinds, typical_law
from pooled_bayes.answers.mixture import totals
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.reading import as_labels
from pooled_bayes.answers.standardising import Population, people_in
from pooled_bayes.answers.statistics import Statistic, read_statistics
from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.options import check_memory
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.results.bands import DRAWS
from pooled_bayes.validation import check_positive

MOST_CELLS = 5000
# A mean is said to rest on the prior if so much of it comes from levels whose data lie on one side.
_FROM_ONE_SIDED = 0.1


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The arguments of `Result.table`."""

    by: str | Sequence[str] | None = None
    bins: Mapping[str, Any] | None = None
    statistics: str | Sequence[str] | None = None
    above: float | Sequence[float] | None = None
    per: float | None = None
    population: Population = Population()  # noqa: RUF009
    discrepancy: bool = True


@dataclass(frozen=True, eq=False)
class CellAnswer:
    """An `answer` over (`statistic`, `cell`), with each cell's `labels` and its `counts`, and
    any `direct` figures of its own pools. A cell's `side` is −1 if all its pools were measured
    below a limit, 1 if above, and else 0. It is None if no cell can have one."""

    answer: Answer
    labels: pd.DataFrame
    counts: pd.DataFrame
    direct: Mapping[str, Floats] = field(default_factory=dict)
    side: Floats | None = None

    def frame(self) -> pd.DataFrame:
        """A row for each cell and statistic."""
        bands = self.answer.bands_of_means().transpose("cell", "statistic")
        cell = np.repeat(np.arange(bands.sizes["cell"]), bands.sizes["statistic"])
        figures = {"statistic": np.tile(bands["statistic"], bands.sizes["cell"])}
        figures |= {name: bands[name].to_numpy().ravel() for name in FIGURES}
        parts = self.labels.iloc[cell], pd.DataFrame(figures), self.counts.iloc[cell]
        table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        for name in (name for name in self.direct if name not in table):
            table[name] = np.where(table["statistic"] == "mean", self.direct[name][cell], np.nan)
            if name.startswith("n_") and table[name].notna().all():
                table[name] = table[name].astype(int)
        if "one_sided" in bands.coords:
            table["one_sided"] = bands["one_sided"].to_numpy().ravel()
        kept = {k: v for k, v in bands.attrs.items() if k in ("response_name", "compared", "level")}
        table.attrs = {**kept}
        return table

    def draws(self) -> xr.DataArray:
        """With a dimension for each column of `labels`, and NaN in a cell that has no one."""
        flat = self.answer.draws
        if taken := set(DRAWS).intersection(self.labels):
            raise InputError(
                f"Draws have their own dimension {min(taken)!r}. Rename yours, and refit."
            )
        places, coords = [], {}
        for name, column in self.labels.items():
            place, levels = pd.factorize(column, sort=True)
            places.append(place)
            coords[name] = as_labels(pd.Series(levels))
        shape = tuple(map(len, coords.values()))
        width = flat.sizes["statistic"] * int(np.prod(shape))
        check_memory(flat[:, :, 0, 0].size, width, "combinations of levels", "Use fewer in `by`.")
        where = np.ravel_multi_index(places, shape) if places else [0]

        def crossed(values: np.ndarray, fill: Any) -> np.ndarray:
            filled = np.full((*values.shape[:-1], int(np.prod(shape))), fill)
            filled[..., where] = values
            return filled.reshape(*values.shape[:-1], *shape)

        every: dict[Any, Any] = {dim: flat[dim].to_numpy() for dim in flat.dims[:-1]} | coords
        draws = xr.DataArray(
            crossed(flat.to_numpy(), np.nan), every, tuple(every), attrs=flat.attrs
        )
        if "one_sided" in flat.coords:
            draws.coords["one_sided"] = draws.dims[2:], crossed(flat["one_sided"].to_numpy(), False)
        return draws


@dataclass(frozen=True, eq=False)
class Tabulation:
    """`people` in cells with these `labels`, and the `study`'s rows labelled likewise.

    Cells of one `error_group` have the same error of the model. By default each has its own.
    """

    people: People
    labels: pd.DataFrame
    study: pd.DataFrame
    error_group: Ints | None = None

    def __post_init__(self) -> None:
        if len(self.labels) > MOST_CELLS:
            raise InputError(
                f"That makes {len(self.labels):,} cells, and the limit is {MOST_CELLS:,}. Cut "
                'numbers into bands, as in bins={"age": [20, 40, 60]}.'
            )

    def counts(self, posterior: Posterior) -> pd.DataFrame:
        """The study's people and pools in each cell."""
        pools, (own, wanted) = posterior.spec.pools, shared_numbers(self.study, self.labels)
        size = max(own.max(), wanted.max()) + 1
        study, joint = posterior.spec.study, posterior.joint
        pairs = np.unique(own * study.n_pools + study.pool_index[joint.known if joint else ...])
        n_people = np.bincount(own, pools.count, size).astype(int)
        n_pools = np.bincount(pairs // study.n_pools, minlength=size)
        return pd.DataFrame({"n_people": n_people[wanted], "n_pools": n_pools[wanted]})

    def sides(self, posterior: Posterior) -> Floats | None:
        """Those of `CellAnswer`."""
        pools = posterior.spec.pools
        side = (1.0 * pools.pool_above_limit - pools.pool_below_limit)[pools.pool_index]
        if self.people.row is None or not side.any():
            return None
        own, wanted = shared_numbers(self.study, self.labels)
        return np.trunc(pd.Series(side).groupby(own).mean().reindex(wanted).fillna(0).to_numpy())

    def draws(
        self, posterior: Posterior, statistics: list[Statistic], discrepancy: bool
    ) -> tuple[dict[Statistic, Floats], Ints]:
        """Each statistic over (draw, cell), and which draws those are. Gives any warnings."""
        kinds = Kinds.of(posterior, self.people)
        which = populations.affordable_draws(posterior, kinds)
        drawn: dict[Statistic, Floats] = {}
        group = np.arange(len(self.labels)) if self.error_group is None else self.error_group
        if others := [statistic for statistic in statistics if statistic.kind != "mean"]:
            errors = discrepancy * populations.discrepancy_errors(posterior, which, group)
            mixtures = populations.mixtures(posterior, kinds, which)
            drawn = populations.statistics_of(posterior, mixtures, others, which, errors)
        for statistic in set(statistics) - set(others):
            drawn[statistic] = populations.means(posterior, kinds, which)
            if discrepancy:
                drawn[statistic] = self._with_departures(posterior, drawn[statistic], group)
        self._caution(posterior, drawn)
        return {statistic: drawn[statistic] for statistic in statistics}, which

    def _with_departures(self, posterior: Posterior, means: Floats, group: Ints) -> Floats:
        # A plan's expected fit never saw the values of its pools.
        if posterior.spec.observation.direct_estimates is None or posterior.options.get("expected"):
            return means
        if states_its_own_effect(posterior, list(self.labels.columns)):
            return means
        link, (own, wanted) = posterior.spec.family.link, shared_numbers(self.study, self.labels)
        first_of_group = np.unique(group, return_index=True)[1]
        moves = departures(posterior, own, wanted[first_of_group], len(means))
        caution_on_departures(link(means), moves[:, group], self.labels)
        return link.inverse(link(means) + moves[:, group])

    def _caution(self, posterior: Posterior, drawn: dict[Statistic, Floats]) -> None:
        widening = exact_limits(posterior).widening(self.people.rows)
        # A one-sided cell's limits are not those of its draws.
        bounded = ~widening.by_cell(self.people.cell).one_sided
        judged = {statistic: draws[:, bounded] for statistic, draws in drawn.items()}
        if any(statistic.kind != "mean" for statistic in drawn):
            caution_on_distribution(posterior, "percentiles and shares", judged)
        else:
            caution_on_means(posterior, *judged.values())
        if widening.one_sided.any():
            self._caution_on_one_sided_parts(posterior, widening.one_sided)

    def _caution_on_one_sided_parts(self, posterior: Posterior, one_sided: Bools) -> None:
        people, inverse = self.people, posterior.spec.family.link.inverse
        location = typical_law(posterior, people).location
        part = people.weight * np.abs(np.median(inverse(location), axis=0))
        share = totals(part * one_sided, people.cell) / totals(part, people.cell)
        mixed = share[totals((~one_sided).astype(float), people.cell) > 0]
        if mixed.size and mixed.max() > _FROM_ONE_SIDED:
            warn(
                f"Up to {mixed.max():.0%} of a cell's mean comes from levels whose pools are all "
                "negative, all positive or all beyond a limit, so that part rests on the prior. "
                "Put those levels' factor in `by` to see their exact limits."
            )


def table(posterior: Posterior, options: TableOptions) -> CellAnswer:
    spec = posterior.spec
    cells = Cells.checked(spec, options.by, options.bins)
    warn_of_sampling(posterior)
    refuse_unknown_exposures(posterior, cells.columns, standardised=options.population.is_given)
    return tabulated(posterior, cells, people_in(spec, cells, options.population), options)


def tabulated(
    posterior: Posterior, cells: Cells, people: People, options: TableOptions
) -> CellAnswer:
    """The table of these `people`, who are the study's own if they have a `row` there."""
    spec, exact = posterior.spec, exact_limits(posterior)
    statistics = read_statistics(options.statistics, options.above, spec.family)
    scales = _scales(posterior, statistics, options.per)
    tabulation = Tabulation(people, cells.of(people), cells.label(spec.pools.table))
    drawn, which = tabulation.draws(posterior, statistics, options.discrepancy)

    widening = exact.widening(people.rows).by_cell(people.cell)
    each = [exact.of_statistic(v, widening, share=s.kind == "share") for s, v in drawn.items()]
    one_sided, lower, upper = (np.array(part) for part in zip(*each, strict=True))
    limits = Limits(one_sided, scales[:, None] * lower, scales[:, None] * upper)
    values = scales[:, None] * np.stack(list(drawn.values()), axis=1)
    names = [statistic.name for statistic in statistics]
    coords = {"statistic": names, "cell": np.arange(len(tabulation.labels))}
    answer = Answer.of(posterior, posterior.labelled(values, coords, which), limits)
    labels = tabulation.labels.rename(columns=spec.shown_name)
    direct = {}
    if "mean" in names and people.row is not None:
        direct = direct_figures(spec, *shared_numbers(tabulation.study, tabulation.labels))
        scale = scales[names.index("mean")]
        direct = {name: v if name.startswith("n_") else scale * v for name, v in direct.items()}
    side = tabulation.sides(posterior)
    return CellAnswer(answer, labels, tabulation.counts(posterior), direct, side)


def _scales(posterior: Posterior, statistics: list[Statistic], per: float | None) -> Floats:
    """What each statistic is multiplied by."""
    mean_is_share = posterior.spec.observation.wording.per is not None
    is_share = np.array([mean_is_share or statistic.kind == "share" for statistic in statistics])
    if per is not None and not is_share.any():
        raise InputError(
            "`per` scales shares and prevalences, and this table has none. Leave it out, or give a "
            "threshold in `above`."
        )
    return np.where(is_share, 1.0 if per is None else check_positive("per", per), 1.0)


def population_mean(posterior: Posterior, discrepancy: bool) -> Answer:
    """The mean of `table` with everyone in one cell."""
    whole = table(posterior, TableOptions(statistics="mean", discrepancy=discrepancy)).answer
    name = f"population mean of {posterior.curve.names['response']}"
    draws = whole.draws[:, :, 0, 0].drop_vars(["statistic", "cell"])
    return replace(whole, draws=draws.assign_attrs(response_name=name))
