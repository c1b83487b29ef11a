"""Building blocks for a model of your own: curves, the spread, pool mixing and individuals."""

import re
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pooled_bayes._types import Floats, Seed
from pooled_bayes.api.result import Result
from pooled_bayes.compat.base import over_draws
from pooled_bayes.compat.blocks.result import OwnResult, own_posterior, without_covariates
from pooled_bayes.compat.blocks.unknowns import Curve, StandardFit
from pooled_bayes.compat.fitting import check_size
from pooled_bayes.data.grids import check_grid, check_points
from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.errors import InputError, listing
from pooled_bayes.estimators.latent.survey import warn_of_weights_within
from pooled_bayes.inference.nuts import operations
from pooled_bayes.inference.nuts.observed import OBSERVED, add_weights, observed_variable
from pooled_bayes.inference.nuts.operations import keep, linear, pm, pt, refusal
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.nuts.tensors import TensorMembers
from pooled_bayes.inference.options import Sampling, check_memory
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.priors import Priors
from pooled_bayes.model.terms.smooth import SMOOTHING_KNOTS
from pooled_bayes.smoothing.basis import Basis, default_basis
from pooled_bayes.validation import check_choice, check_integer, check_level

# Variables of a posterior that have a meaning to `Result`.
_RESERVED = {"x", "curve", "median", "individual", "log_variance", "log_spread", "log_stiffness"}
# The free variables that the blocks add.
_BUILT_IN = re.compile(r"_(curve|spread|stiffness|scalar_\d+|term_\d+(_stiffness)?)_raw")


class _Kept(NamedTuple):
    """A vector's name in the graph, and its dimension and labels in the posterior."""

    key: str
    dim: str
    labels: Any


class Blocks:
    """The pieces of the latent model, to put together in a PyMC model of your own.

    Inside ``with Blocks(data) as blocks``, PyMC's distributions join the same model, and the
    result keeps those whose names do not begin with an underscore. Tensors are in the response's
    units, or in their logarithm for a family of positive values.

    Parameters
    ----------
    data : PooledData
        Without a `group`. The model must take each of its covariates, with `covariate`.
    family, assay_sd, assay_cv, priors, degree, kernel, bandwidth
        As in `fit`.

    Attributes
    ----------
    model : pymc.Model
        After `observe`, its observed variable is "pool_value". PyMC cannot draw from its priors.
    center, scale : tensor
        The response's typical level and spread. ``center + scale * pm.Normal(...)`` is a prior
        that holds in any units.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> data = pb.simulate(seed=1).data
    >>> with pb.Blocks(data) as blocks:
    ...     curve = blocks.curve()
    ...     blocks.observe(curve(data.x), blocks.variance())
    >>> result = blocks.sample(seed=1)  # doctest: +SKIP
    """

    def __init__(
        self,
        data: PooledData,
        *,
        family: str = "normal",
        assay_sd: float | None = None,
        assay_cv: float | None = None,
        priors: Priors | None = None,
        degree: int | None = None,
        kernel: str = "epanechnikov",
        bandwidth: float | str = "auto",
    ) -> None:
        self._data = data = check_pooled(data)
        if data.group is not None:
            raise InputError(
                "The building blocks have no curve for each `group`. Give it as a covariate, and "
                "add a `term` that is multiplied by it."
            )
        self._unused = [] if data.covariates is None else list(data.covariates)
        self._spec = CurveSpecification(
            without_covariates(data),
            family=family,
            assay_sd=assay_sd,
            assay_cv=assay_cv,
            priors=priors,
            degree=degree,
            kernel=kernel,
            bandwidth=bandwidth,
            merge_rows=False,
        )
        warn_of_weights_within(self._spec.pools)
        self._fit, self._ops = StandardFit(self._spec), TensorMembers.of(self._spec.members)
        self._bases: dict[str, Basis] = {}
        self._kept: dict[str, _Kept] = {}
        self._variance: Any = None
        self._mixed = False
        self.model = pm.Model()
        with self.model:
            self.center = operations.given(self._spec.units.center)
            self.scale = operations.given(self._spec.units.scale)

    def __enter__(self) -> Self:
        self.model.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.model.__exit__(*error)

    def covariate(self, name: str) -> NDArray[Any]:
        """Each person's value of one of the data's covariates."""
        table = self._data.covariates
        if table is None:
            raise InputError(f"The data have no covariates. Give them `covariates` with {name!r}.")
        check_choice("covariate", name, [str(column) for column in table])
        self._unused = [other for other in self._unused if other != name]
        return table[name].to_numpy()

    def given(self, values: ArrayLike) -> Any:
        """A number or a vector of data as a tensor. It can change without a new compilation."""
        return operations.given(values)

    def linear(self, matrix: Any, vector: Any) -> Any:
        """`matrix` @ `vector`, for a dense or sparse matrix of data that can change likewise."""
        return linear(matrix)(vector)

    def curve(self, *, averaged: tuple[ArrayLike, ArrayLike] | None = None) -> Curve:
        """The curve of `fit`, whose stiffness varies with x. The result's bands are its bands.

        Parameters
        ----------
        averaged : (nodes, weights), optional
            Says that the people's means will be ``weights @ curve(nodes)`` rather than the curve
            at their own x. It tunes the sampler and leaves the model as it is.
        """
        self._require_new("curve")
        coefficients, smoothness = self._fit.main_curve(averaged)
        self._keep_smoothness("", self._spec.basis, smoothness)
        return self._add("curve", self._spec.basis, coefficients)

    def interpolated(self, values: Any, n_knots: int) -> Curve:
        """In place of `curve`: straight lines through `values` at evenly spaced x.

        The first knot is at the least x and the last at the greatest. Beyond them it is flat.
        """
        self._require_new("curve")
        low, high = self._spec.basis.low, self._spec.basis.high
        basis = Basis.piecewise_linear(low, high, check_integer("n_knots", n_knots, 2))
        return self._add("curve", basis, values)

    def term(self, name: str, x: ArrayLike, *, by: ArrayLike | None = None) -> Curve:
        """A further curve, with the main one's prior. `result.summarize(name)` gives its bands.

        Parameters
        ----------
        name : str
        x : array_like
            The variable that it is a function of, one value per person.
        by : array_like, optional
            What you will multiply it by, as a varying coefficient; centre it for speed. Without
            it the term averages to zero over the people, since the main curve holds the level.
        """
        if name in _RESERVED or not name.isidentifier():
            raise InputError(f"A term cannot be named {name!r}. Choose another plain word.")
        self._require_new(name)
        values = self._per_person("x", x)
        factor = None if by is None else self._per_person("by", by)
        # The graph knows a term by its place, so that another name needs no new compilation.
        key, basis = f"term_{len(self._bases)}", default_basis(values)
        coefficients, smoothness = self._fit.further_curve(key, basis, values, factor)
        self._keep_smoothness(f"{name}_", basis, smoothness)
        return self._add(name, basis, coefficients)

    def variance(self) -> Any:
        """Each person's variance, which changes smoothly with the data's x as it does in `fit`."""
        if self._variance is None:
            basis, knots = self._fit.log_dispersion()
            self._keep("log_spread", knots, "spread_knot", basis.knots)
            self._variance = pt.exp(Curve(basis, knots)(self._data.x))
        return self._variance

    def mix(self, values: Any) -> Any:
        """Each pool's share-weighted mean of a tensor over people, for a likelihood of your own.

        That likelihood must itself allow for limits, assay error and survey weights.
        """
        self._mixed = True
        return self._ops.total(self._for_each(values))

    def observe(self, mean: Any, variance: Any) -> None:
        """Add the family's likelihood of the pools, with assay error, limits and survey weights.

        `mean` and `variance` are each person's, or one for all. In the lognormal family they are
        the logarithm of the mean and the variance of the logarithm.
        """
        spec, ops, observation = self._spec, self._ops, self._spec.observation
        predictor = self._keep_people("person_level", mean)
        log_dispersion = pt.log(self._keep_people("person_variance", variance))
        values = self._fit.scalar_parameters()
        shown = {name: values[name] for name in spec.family.parameters}
        typical = {**values, "log_dispersion": pt.mean(log_dispersion)}
        for name, value in (shown | observation.reported(pt, typical)).items():
            keep(name, value)
        data = {k: self.given(v) for k, v in observation.data(spec.pools).items()}
        data["measured"] = self._measured()
        pool = observation.summarise(ops, predictor, log_dispersion, values)
        variable = observed_variable(observation, ops, pool, values, data)
        if spec.pools.weight is not None:
            add_weights(variable, data["measured"], self.given(spec.powers))
        if values:
            pm.Potential("_auxiliary", pt.as_tensor(observation.auxiliary(ops, values)))
        if variance is self._variance:
            # Under this name the result takes it for all the spread, and gives quantiles.
            self._kept["log_variance"] = self._kept.pop("log_spread")

    def individuals(self, mean: Any, variance: Any, log_density: Callable[[Any], Any]) -> Any:
        """Add unknown responses that add up to their pool's value, in place of `observe`.

        Each is `mean` + √`variance` × u, and `log_density(u)` gives the log density of each u.
        """
        spec, ops, reading = self._spec, self._ops, self._spec.observation
        assert isinstance(reading, PooledMean)
        if reading.not_gaussian or not reading.assay.exact or spec.pools.weight is not None:
            raise InputError(
                "Individuals with a density of your own need exact pool values, the normal family "
                "and no survey weights. With limits, assay error or weights, use `observe`."
            )
        people = Summary(self._keep_people("person_level", mean), pt.log(self._for_each(variance)))
        measured, normal = self._measured(), pm.Normal("_deviation", shape=spec.pools.n_people)
        responses, added = reading.family.hold(ops, people, measured, normal)
        standard = (responses - people.location) * pt.exp(-people.log_dispersion / 2)
        # The deviations' own normal prior is taken back, so that `log_density` alone speaks.
        each = log_density(standard) + (normal**2 - people.log_dispersion) / 2
        message = (
            "Pools cannot be drawn from a `log_density`. Draw the individuals from your own "
            "distribution and average them, or use `observe`."
        )
        pm.CustomDist(
            OBSERVED,
            added + ops.total(self._for_each(each), 0),
            logp=lambda value, density: density,
            random=refusal(message),
            observed=measured,
        )
        return self._keep_people("individual", responses)

    def sample(
        self,
        *,
        grid: ArrayLike | None = None,
        level: float = 0.95,
        seed: Seed = None,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        target_accept: float = 0.9,
        progress: bool | None = None,
    ) -> Result:
        """Sample the model, with the options of `fit`, and return the standard result."""
        spec, model = self._spec, self.model
        sampling = Sampling.checked(
            seed=seed, draws=draws, tune=tune, chains=chains, target_accept=target_accept
        ).for_study("blocks", spec.pools.pool_value, spec.pools.pool_size)
        own = [v.name for v in model.unobserved_RVs if not v.name.startswith("_")]
        self._require_complete(own)
        points = check_grid(grid, self._data.x)
        check_size(spec, points, sampling)
        check_memory(sampling.total, self._data.n_people, "people", "Lower `draws`.")
        options = {
            "method": "latent",
            "inference": "nuts",
            "level": check_level(level),
            "model": spec.settings,
            "curves": {name: asdict(basis) for name, basis in self._bases.items()},
            "family_likelihood": not self._has_local_unknowns(),
        }
        names = [*own, *(kept.key for kept in self._kept.values())]
        raw, stats = sample_model(model, names, sampling, progress)

        named = xr.Dataset(coords=sampling.coords()).merge(raw[own])
        for name, (key, dim, labels) in self._kept.items():
            named[name] = over_draws(raw, raw[key].to_numpy(), dim, labels)
        posterior = own_posterior(spec, options | asdict(sampling), named, stats)
        return OwnResult(posterior.on_grid(points), _data=self._data)

    def _measured(self) -> Any:
        return pm.Data("_measured", np.array(self._data.pool_value))

    def _require_new(self, name: str) -> None:
        if name in self._bases:
            what = "its main curve" if name == "curve" else f"a term named {name!r}"
            raise InputError(f"The model already has {what}. Add a `term` with a new name.")

    def _require_complete(self, own: list[str]) -> None:
        if "curve" not in self._bases:
            raise InputError("The model has no main curve. Call `curve` or `interpolated`.")
        if not self._mixed and "person_level" not in self._kept:
            raise InputError(
                "The model never meets the pools' values. Call `observe` or `individuals`, or "
                "write a likelihood on `mix`."
            )
        if self._unused:
            raise InputError(
                f"The model ignores the covariates {listing(self._unused)}. Take them with "
                "`covariate`, or leave them out of the data."
            )
        taken = _RESERVED.union(self._bases, self._kept, (k.dim for k in self._kept.values()))
        if clashes := [name for name in own if name in taken]:
            raise InputError(f"The result needs the name {listing(clashes)}. Rename your variable.")

    def _has_local_unknowns(self) -> bool:
        """Whether a variable of the user's could hold an unknown for each pool or person.

        A pool's likelihood given its own unknown says nothing of how well it is predicted.
        """
        sizes = [
            variable.type.shape if None not in variable.type.shape else variable.shape.eval()
            for variable in self.model.free_RVs
            if not _BUILT_IN.fullmatch(variable.name)
        ]
        return any(np.prod(size) >= self._data.n_pools - 1 for size in sizes)

    def _add(self, name: str, basis: Basis, coefficients: Any) -> Curve:
        prefix = "" if name == "curve" else f"{name}_"
        self._bases[name] = basis
        terms = np.arange(basis.size)
        return Curve(
            basis, self._keep(f"{prefix}coefficients", coefficients, f"{prefix}term", terms)
        )

    def _keep_smoothness(self, prefix: str, basis: Basis, values: Any) -> None:
        knots, orders = np.linspace(basis.low, basis.high, SMOOTHING_KNOTS), np.arange(basis.degree)
        stiffness, tension = values[:SMOOTHING_KNOTS], values[SMOOTHING_KNOTS:]
        self._keep(f"{prefix}log_stiffness", stiffness, f"{prefix}stiffness_knot", knots)
        if orders.size:
            self._keep(f"{prefix}log_tension", tension, f"{prefix}order", orders + 1)

    def _keep(self, name: str, values: Any, dim: str, labels: Any) -> Any:
        self._kept[name] = _Kept(f"_kept_{len(self._kept)}", dim, labels)
        return keep(self._kept[name].key, values, len(labels))

    def _keep_people(self, name: str, values: Any) -> Any:
        if name in self._kept:
            raise InputError("The pools are in the model already. Observe them only once.")
        return self._keep(name, self._for_each(values), "person", self._data.person)

    def _for_each(self, values: Any) -> Any:
        values = pt.as_tensor(values)
        return values if values.ndim else values * self.given(np.ones(self._data.n_people))

    def _per_person(self, name: str, values: ArrayLike) -> Floats:
        numbers = check_points(name, values)
        if numbers.size != self._data.n_people or not np.ptp(numbers):
            raise InputError(
                f"`{name}` must vary, and hold a number for each of the {self._data.n_people:,} "
                f"people; it has {numbers.size:,}. If pools were left out, index it with "
                "`data.person`."
            )
        return numbers
