"""A study with everything that is assumed of it, in the form that every kind of inference reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.covariates import redundant
from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.families.base import Family
from pooled_bayes.model.hierarchy import Block, Hierarchy
from pooled_bayes.model.members import Members, distinct_rows
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.weights import survey_powers
from pooled_bayes.model.predictor import Predictor, slices, total_offset
from pooled_bayes.model.priors import Gaussian, Priors, Units
from pooled_bayes.model.survey_design import SurveyDesign
from pooled_bayes.model.terms.base import Context, Term, columns_of
from pooled_bayes.model.terms.group_specific import GroupSpecific
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.variables import Variable

# Each setting of the hyperparameters factorises a matrix of this order.
MOST_COEFFICIENTS = 3000
MOST_LEVELS = 200_000
DISPERSION = "dispersion"
USUAL_NAMES = {"log_stiffness": "log smoothing parameter", "log_tension": "log derivative penalty"}


def context_of(pools: Pools, priors: Priors, saved: Any = None) -> Context:
    weight = pools.count.astype(float) * (1.0 if pools.weight is None else pools.weight)
    return Context(pools.table, pools.count, weight, pools.n_pools, priors, saved or {})


@dataclass(frozen=True, eq=False)
class Parameters:
    """Draws on the first axis: the `mean`'s and the `dispersion`'s coefficients, and φ."""

    mean: Floats
    dispersion: Floats
    phi: Floats

    def __len__(self) -> int:
        return len(self.phi)

    def __getitem__(self, which: Any) -> "Parameters":
        return Parameters(self.mean[which], self.dispersion[which], self.phi[which])


class Specification(Hierarchy):
    """The family, the two predictors and the observation of one study.

    θ holds the mean's free coefficients. φ begins with the dispersion's free coefficients and the
    observation's scalar parameters. Then come the terms' own. `where` finds each by its name, or by
    (term's name, name).

    Attributes
    ----------
    settings : dict
        What rebuilds it from its study, as JSON.
    exposure : Specification or None
        The model of a term that was measured only in pools. This one is then the outcome's.
    design : SurveyDesign
    is_exposure : bool
        Whether it is an exposure's model, beside an outcome's. The odds ratio is an average over
        the population, so survey weights then keep their ratios between the levels of any factor.
    """

    settings: dict[str, Any]
    exposure: "Specification | None" = None
    design = SurveyDesign()
    is_exposure = False

    def __init__(
        self,
        pools: Pools,
        family: Family,
        priors: Priors,
        mean: Sequence[Term],
        dispersion: Sequence[Term] = (),
        offsets: Sequence[Variable] = (),
        merge_rows: bool = True,
        **reading: Any,
    ) -> None:
        self.pools, self.family, self.priors = pools, family.for_study(pools), priors
        variables = (*(v for term in (*mean, *dispersion) for v in term.variables), *offsets)
        self.rows, self.row = pools.table, np.arange(pools.n_rows)
        if merge_rows:
            self.rows, self.row = distinct_rows(pools.table, columns_of(variables))
        self.members = Members(self.row, pools.pool_index, pools.share, pools.measured_count)
        # The widest term goes last, where the solver can integrate it out level by level.
        terms = [mean[0], *sorted(mean[1:], key=lambda term: term.width * (term.along is None))]
        assert isinstance(mean[0], Linear)
        self.linear = mean[0]
        self.random_terms = [term for term in terms if isinstance(term, GroupSpecific)]
        self.smooth = next((term for term in mean if term.along), None)
        self.observation = self.family.observe(
            pools,
            self.members,
            x=self.smooth and self.smooth.along and self.smooth.along(self.rows),
            offset=total_offset(offsets, self.rows) if offsets else None,
            **reading,
        )
        self._terms = terms, dispersion, offsets
        own = self.observation.units
        self.set_units(Units(own.center, min(own.scale, priors.largest_unit or np.inf)))

    def set_units(self, units: Units) -> None:
        """State the priors in these units. It must come before any inference."""
        self.units, (terms, dispersion, offsets) = units, self._terms
        pools_sd = self.observation.units.scale * float(self.observation.working_values.std())
        for term in terms:
            term.scale_priors(self.family.link, units, pools_sd)
        self.mean = Predictor(terms, self.rows, units, offsets)
        typical = Units(self.family.dispersion.center(units) + self.priors.spread_mean, 1.0)
        self.dispersion = Predictor(dispersion, self.rows, typical) if dispersion else None

    @property
    def study(self) -> Pools:
        """The pools that were measured."""
        return (self.exposure or self).pools

    @cached_property
    def weight(self) -> Floats:
        """How many of the population each row of `pools` stands for."""
        return context_of(self.pools, self.priors).weight

    @property
    def columns(self) -> list[str]:
        """Those that the mean or the dispersion reads."""
        dispersion = self.dispersion.columns if self.dispersion else ()
        return list(dict.fromkeys([*self.mean.columns, *dispersion]))

    def is_number(self, column: str) -> bool:
        """Whether a column holds numbers or dates."""
        return self.pools.table[column].dtype.kind in "fM"

    def axis_name(self, column: str) -> str:
        """What an axis calls a column. That of a date says that it counts days."""
        return column + IN_DAYS * (self.pools.table[column].dtype.kind == "M")

    def shown_name(self, column: str) -> str:
        """What the user calls a column."""
        return column

    @property
    def columns_as_given(self) -> pd.DataFrame:
        """The study's columns, in the types that a user gives them in."""
        return self.pools.table

    def period_of(self, column: str) -> float | None:
        """The step in `column` after which the whole mean repeats, if it does."""
        terms = [term for term in self.mean.terms if column in term.columns]
        plain = all(term.along and term.along.expression.column for term in terms)
        return terms[0].period if plain and len({term.period for term in terms}) == 1 else None

    def validate(self) -> None:
        """Refuse a model that is too large, or whose terms the pools cannot tell apart."""
        terms = self.mean.terms
        last = terms[-1]
        if last.width > MOST_LEVELS:
            raise InputError(f"{last.name} has over {MOST_LEVELS:,} levels. Merge some.")
        if (count := sum(t.width for t in terms if t is not self.nested)) > MOST_COEFFICIENTS:
            raise InputError(
                f"The model has {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,} "
                "beside those of one random effect that is constant within each pool. Merge levels "
                f"of {max(terms, key=lambda t: t.width * (t is not self.nested)).name}, or leave "
                "it out."
            )
        self.require_identified()

    def require_identified(self) -> None:
        terms, members = self.mean.terms, self.members
        ordered = [*terms[1:], terms[0]]
        named = {k: v for term in ordered for k, v in term.unpenalised(self.rows).items()}
        if self.pools.n_pools < (needed := len(named) + 2):
            raise InputError(
                f"This model needs at least {needed} pools, and there are {self.pools.n_pools}. "
                "Leave out terms, or measure more pools."
            )
        if not named:
            return
        columns = np.array(list(named.values()))
        sd = columns.std(axis=1, keepdims=True)
        scaled = (columns - columns.mean(axis=1, keepdims=True)) / np.where(sd > 0, sd, 1)
        lost = redundant(np.ones((self.pools.n_pools, 1)), members.total(scaled).T)
        if lost.any():
            raise InputError(
                f"The pools cannot tell the effect of {listing(np.array(list(named))[lost])} from "
                "those of the other terms: once pooled it is constant or a sum of them. Leave it "
                "out, or merge levels."
            )

    @cached_property
    def nested(self) -> Term | None:
        """The last term, if its effects are independent and no pool has more than one of them."""
        last = self.mean.terms[-1]
        if last.along or last is self.mean.terms[0] or last.transform is not None:
            return None
        touched = self.observation.members.matrix(0) @ abs(last.design(self.rows))
        alone = np.diff(touched.indptr).max() <= 1
        return last if alone and [p.diagonal for p in last.penalties] == [True] else None

    @property
    def usual_priors(self) -> Priors:
        """Those that it would have by default."""
        return self.family.outcome_priors if self.exposure else self.family.priors

    @cached_property
    def powers(self) -> Floats:
        """The power of each pool's likelihood, which is 1 without survey weights."""
        if self.pools.weight is None:
            return np.ones(self.observation.members.shape[0])
        if exposure := self.exposure:  # an outcome is weighted as its person's pool is
            known = exposure.pools.table[self.pools.names["response"]].notna()
            return exposure.powers[exposure.pools.pool_index[known]]
        values, terms = self.observation.working_values, self.mean.terms
        powers = survey_powers(self.pools, values, terms, locally=not self.is_exposure)
        return powers[self.observation.tested_pool]

    @cached_property
    def hyperpriors(self) -> dict[Any, Gaussian]:
        found: dict[Any, Gaussian] = {}
        if self.dispersion:
            fixed = [p for term in self.dispersion.terms for p in term.penalties]
            matrices = [p.parts.toarray().reshape(-1, p.size) for p in fixed]
            precision = block_diag(*(np.diag(m[0]) if len(m) == 1 else m for m in matrices))
            found[DISPERSION] = Gaussian(np.zeros(len(precision)), precision)
        found |= self.observation.parameters
        for term in self.mean.terms:
            found |= {(term.name, name): prior for name, prior in term.hyperpriors.items()}
        return found

    @cached_property
    def hyperprior(self) -> Gaussian:
        return Gaussian.joined(self.hyperpriors.values())

    @cached_property
    def where(self) -> dict[Any, slice]:
        sizes = [prior.mean.size for prior in self.hyperpriors.values()]
        return dict(zip(self.hyperpriors, slices(sizes), strict=True))

    @cached_property
    def n_likelihood(self) -> int:
        return sum(p.mean.size for key, p in self.hyperpriors.items() if isinstance(key, str))

    @property
    def size(self) -> int:
        return self.mean.size

    @cached_property
    def hyperparameters_by_term(self) -> list[Ints]:
        own = [[self.where[t.name, name] for name in t.hyperpriors] for t in self.mean.terms]
        return [np.r_[tuple(each)] for each in own if each]

    def judged(self, theta: Floats) -> Floats:
        """Some fitted means, and the linear coefficients."""
        coefficients = self.mean.coefficients(theta)
        return np.c_[coefficients @ self.probed_rows.T, coefficients[:, : self.linear.width]]

    @property
    def start(self) -> Floats:
        """Where the search for φ's mode begins."""
        phi, starts = self.hyperprior.mean.copy(), dict[Any, float](self.observation.start)
        for term in self.mean.terms:
            starts |= {(term.name, name): value for name, value in term.start.items()}
        for key, value in starts.items():
            phi[self.where[key].start if key == DISPERSION else self.where[key]] = value
        return phi

    @cached_property
    def blocks(self) -> list[Block]:
        pairs = [(term, penalty) for term in self.mean.terms for penalty in term.penalties]
        places, blocks = slices([p.size * p.copies for _, p in pairs]), []
        for (term, penalty), place in zip(pairs, places, strict=True):
            design = np.zeros((penalty.parts.shape[0], self.hyperprior.mean.size))
            for name, matrix in penalty.design.items():
                design[:, slice(1) if name == DISPERSION else self.where[term.name, name]] = matrix
            blocks.append(Block(term, penalty, place, design))
        return blocks

    def describe_priors(self) -> list[str]:
        """A line for each prior, with its mean and sd."""
        priors = self.priors
        lines = [f"intercept: 0 ± {priors.polynomial_sd:g}"]
        lines += [f"effect of one sd of a linear term: 0 ± {priors.covariate_sd:g}"] * (
            self.mean.terms[0].width > 1
        )
        lines += [
            f"coefficient of {name}, in its own units: {mean:g} ± {sd:g}"
            for name, (mean, sd) in (priors.coefficients or {}).items()
        ]
        for key, prior in self.hyperpriors.items():
            if key == DISPERSION:
                lines.append(f"log dispersion: {priors.spread_mean:g} ± {priors.spread_sd:g}")
                continue
            sd = np.sqrt(np.linalg.inv(prior.precision).diagonal().mean()) if prior.mean.size else 0
            name = key if isinstance(key, str) else f"{key[0]}, {USUAL_NAMES.get(key[1], key[1])}"
            lines.append(f"{name.replace('_', ' ')}: {prior.mean.mean():.3g} ± {sd:.2g}")
        return lines

    def parameters(self, theta: Floats, phi: Floats) -> Parameters:
        """Draws of θ and φ as coefficients."""
        dispersion = np.zeros((*phi.shape[:-1], 0))
        if self.dispersion:
            dispersion = self.dispersion.coefficients(phi[..., self.where[DISPERSION]])
        return Parameters(self.mean.coefficients(theta), dispersion, phi)

    def values(self, phi: Any) -> Values:
        """The likelihood's scalar parameters by name, each with a last axis of length one."""
        return {name: phi[..., self.where[name]] for name in self.observation.parameters}

    def reported(self, draws: Parameters) -> dict[str, Floats]:
        """Draws of the likelihood's scalar parameters, as users know them."""
        values = dict(self.values(draws.phi))
        if self.dispersion:
            values["log_dispersion"] = draws.dispersion @ self.average_dispersion_row[:, None]
        return self.observation.reported(np, values)

    @cached_property
    def average_dispersion_row(self) -> Floats:
        """Turns the dispersion's coefficients into the people's mean log dispersion."""
        assert self.dispersion is not None
        weight = np.bincount(self.row, self.weight)
        return weight @ self.dispersion.row_design / weight.sum()

    @cached_property
    def probed_rows(self) -> Floats:
        """Some rows of the mean's design, at which a sampler's draws are judged."""
        design = self.mean.row_design
        return design[np.unique(np.linspace(0, design.shape[0] - 1, 21).astype(int))].toarray()

    def effect_sd(self, term: GroupSpecific, phi: Floats) -> Floats:
        """Draws of the sd of a term's random effects, on the link scale."""
        return self.units.scale * term.sd(phi[:, self.where[term.name, "log_variance"]][:, 0])

    def log_dispersion(self, phi: Floats) -> Any:
        """Each distinct row's, for φ on the last axis."""
        if self.dispersion is None:
            return np.zeros((*phi.shape[:-1], 1))
        values = (self.dispersion_design @ phi[..., self.where[DISPERSION]].T).T
        values += self.dispersion.units.center
        return values

    @cached_property
    def dispersion_design(self) -> Floats:
        """Turns the dispersion's free coefficients into each distinct row's log dispersion."""
        if self.dispersion is None:
            return np.zeros((len(self.rows), 0))
        return self.dispersion.row_design @ self.dispersion.transform.toarray()

    def people(self, draws: Parameters, table: Any = None, without: Sequence[Term] = ()) -> Summary:
        """The law of a person at each row of `table`, or else at each of the distinct rows."""
        predictor = self.mean(draws.mean, table, without)
        if self.dispersion is None:
            return Summary(predictor, np.zeros((len(draws), 1)))
        return Summary(predictor, self.dispersion(draws.dispersion, table))

    def rows_at(self, theta: Floats, phi: Floats) -> Summary:
        """The law of a person in each distinct row, for draws of θ and φ."""
        return Summary(self.mean(self.mean.coefficients(theta)), self.log_dispersion(phi))

    def draw_prior(self, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        """θ and φ from their priors."""
        phi, theta = self.hyperprior.draw(rng, n), rng.normal(size=(n, self.mean.size))
        for row, hyper in zip(theta, phi, strict=True):
            for block in self.blocks:
                precision, normal = (
                    block.precision(hyper),
                    row[block.where].reshape(block.penalty.copies, -1),
                )
                if precision.ndim == 1:
                    normal /= np.sqrt(precision)
                else:
                    normal[:] = np.linalg.solve(np.linalg.cholesky(precision).T, normal.T).T
        return theta, phi
