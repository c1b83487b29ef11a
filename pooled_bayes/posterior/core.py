"""A specification with its draws, and what each draw says of people and of pools."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.individuals import exposures
from pooled_bayes.inference.options import check_memory, stream
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Parameters, Specification
from pooled_bayes.model.terms.base import Term
from pooled_bayes.posterior.curve import Curve
from pooled_bayes.posterior.points import groups_along
from pooled_bayes.results.bands import name_attrs

# Rows times draws in one array, so that it stays near the processor's cache.
_VALUES_AT_ONCE = 250_000
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Arrays have a row for each draw, chain after chain. `which` picks some of those rows.

    Attributes
    ----------
    options : dict
        Plain JSON, with at least "level", "inference", "entropy" and "seed".
    variables : Dataset
        The draws of the parameters that users know by name, and of any that a user added in PyMC.
    stored : dict of Dataset
        ArviZ's groups that came with a file, and need not be worked out again.
    versions : dict, optional
        Those of the libraries that made a file.
    """

    spec: Specification
    draws: Draws
    options: Mapping[str, Any]
    variables: xr.Dataset = field(default_factory=xr.Dataset)
    stored: Mapping[str, xr.Dataset] = field(default_factory=dict)
    versions: Mapping[str, str] | None = None

    # Whether quantiles, shares and densities along the curve are those of everyone at an x. If not,
    # they are of a person with the average covariates, just as the family has them.
    describes_everyone: ClassVar[bool] = True

    @property
    def level(self) -> float:
        return float(self.options["level"])

    @property
    def parameters(self) -> Parameters:
        return self.draws.parameters

    @cached_property
    def joint(self) -> Joint | None:
        return Joint.of(self.spec)

    @cached_property
    def curve(self) -> Curve:
        return Curve.of_exposure(self.joint) if self.joint else Curve.of(self.spec)

    @cached_property
    def individuals(self) -> Floats | None:
        """Those that were unknowns of the sampler. A pooled exposure's are drawn if they were not,
        since its outcome's answers need them."""
        if self.joint is None or self.draws.individuals is not None:
            return self.draws.individuals
        check_memory(len(self.draws), self.spec.study.n_people, "people", "Fit with fewer `draws`.")
        return exposures(self.joint, self.draws, self.first(None), self.rng("exposures"))

    @property
    def attrs(self) -> dict[str, Any]:
        """Those of its answers."""
        return {
            "method": "latent",
            "inference": self.options["inference"],
            "family": self.spec.family.name,
            "n_pools_dropped": self.spec.pools.n_pools_dropped,
            **name_attrs(self.curve.names),
        }

    @property
    def per_pool_groups(self) -> tuple[str, ...]:
        """Those of ArviZ that mean something for this model."""
        # Version 2 stated the exposure for the population, which the likelihood would misread.
        if self.joint and self.joint.by_outcome and "exposure_describes" not in self.options:
            return ()
        return "posterior_predictive", "log_likelihood"

    @property
    def changed(self) -> str | None:
        """What keeps the draws from being those of `spec` itself, if anything is known to."""
        changes = self.options.get("added") or self.options.get("fixed")
        return "a model that was changed in PyMC" if changes else None

    def rng(self, purpose: str) -> np.random.Generator:
        return stream(self.options["entropy"], purpose)

    def first(self, per_chain: int | None) -> Ints:
        """The first so many draws of each chain."""
        return np.arange(len(self.draws)).reshape(self.draws.chains, -1)[:, :per_chain].ravel()

    def thinned(self, count: int) -> Ints:
        """At least so many draws if there are as many, at the same even steps in each chain."""
        every = np.arange(len(self.draws)).reshape(self.draws.chains, -1)
        per_chain = min(-(-count // len(every)), every.shape[1])
        return every[:, np.linspace(0, every.shape[1] - 1, per_chain).astype(np.intp)].ravel()

    def labelled(
        self, rows: Floats, coords: Mapping[str, Any] | None = None, which: Ints | None = None
    ) -> xr.DataArray:
        """A row for each draw, or for each of `which`, over (chain, draw) and these dimensions."""
        coords, chains = coords or {}, self.draws.chains
        shaped = rows.reshape(chains, len(rows) // chains, *map(len, coords.values()))
        draw = np.arange(shaped.shape[1]) if which is None else which[: shaped.shape[1]]
        labels = {"chain": np.arange(chains), "draw": draw, **coords}
        return xr.DataArray(shaped, labels, tuple(labels))

    def values(self, which: Any = slice(None)) -> Values:
        """The likelihood's scalar parameters."""
        return self.spec.values(self.draws.parameters.phi[which])

    def people(self, which: Any) -> Summary:
        """The law of a person in each of the study's distinct rows."""
        parameters = self.parameters[which]
        law = self.spec.people(parameters)
        if self.joint is None or self.individuals is None:
            return law
        values = self.individuals[which][:, self.joint.known]
        return law._replace(location=self.joint.dose_response(parameters.mean, values))

    def rows(self, per_chain: int | None = None) -> Iterator[tuple[Summary, Values]]:
        """`people` with the scalar parameters, a slice of the draws at a time."""
        wanted, step = self.first(per_chain), max(_VALUES_AT_ONCE // self.spec.pools.n_rows, 1)
        for which in np.split(wanted, range(step, wanted.size, step)):
            yield self.people(which), self.values(which)

    def pools(self, per_chain: int | None = None) -> Iterator[tuple[Summary, Values]]:
        """Likewise each pool's law."""
        observation = self.spec.observation
        for people, values in self.rows(per_chain):
            yield observation.summarise(observation.members, *people[:2], values), values

    def predictor_at(self, table: pd.DataFrame, without: Sequence[Term] | None = None) -> Floats:
        """The linear predictor at `table`, averaged over the people in the columns it lacks."""
        spec = self.spec
        without = groups_along(spec, table) if without is None else without
        people = spec.pools.table, spec.weight
        return spec.mean.averaged(self.parameters.mean, table, *people, without)

    def law_at(self, table: pd.DataFrame) -> Summary:
        """One person's law there."""
        spec, predictor = self.spec, self.predictor_at(table)
        if spec.dispersion is None:
            return Summary(predictor)
        people = spec.pools.table, spec.weight
        return Summary(
            predictor, spec.dispersion.averaged(self.parameters.dispersion, table, *people)
        )

    def mean_at(self, table: pd.DataFrame, without: Sequence[Term] | None = None) -> Floats:
        return self.spec.family.link.inverse(self.predictor_at(table, without))


def remembered(function: Callable[[Posterior], _T]) -> Callable[[Posterior], _T]:
    """Work out a function of a posterior once, as `cached_property` does for a method."""
    key = f"{function.__module__}.{function.__name__}"

    @wraps(function)
    def once(posterior: Posterior) -> _T:
        if key not in vars(posterior):
            vars(posterior)[key] = function(posterior)
        value: _T = vars(posterior)[key]
        return value

    return once


def flat(draws: xr.DataArray) -> Floats:
    """Undo `Posterior.labelled`."""
    return draws.to_numpy().reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
