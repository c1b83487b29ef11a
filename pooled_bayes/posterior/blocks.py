"""Building blocks for a model of your own: curves, the spread, pool mixing and individuals."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Seed
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.basis import Basis
from pooled_bayes.estimators.latent.model import default_basis, pooled_basis, smooth_modes
from pooled_bayes.estimators.latent.priors import Gaussian
from pooled_bayes.estimators.latent.roughness import Roughness
from pooled_bayes.posterior import operations, whitening
from pooled_bayes.posterior.curves import Curves
from pooled_bayes.posterior.fitting import check_size, individuals_from
from pooled_bayes.posterior.graph import Graph
from pooled_bayes.posterior.operations import keep, linear, pt
from pooled_bayes.posterior.options import Sampling
from pooled_bayes.posterior.parameters import DRAWS, named_hyperparameters
from pooled_bayes.posterior.result import Result
from pooled_bayes.posterior.sampler import sample_model
from pooled_bayes.posterior.specification import Specification
from pooled_bayes.validation import check_grid, check_level


@dataclass(frozen=True, eq=False)
class Curve:
    """An unknown function in a model. Call it on numbers to get a tensor of its values there."""

    name: str
    _basis: Basis
    _coefficients: Any

    def __call__(self, x: ArrayLike) -> Any:
        return linear(self._basis.sparse(np.array(x, dtype=float, ndmin=1)))(self._coefficients)


class Blocks:
    """The pieces of the latent model, to put together in a PyMC model of your own.

    Inside ``with Blocks(data) as blocks``, PyMC's distributions join the same model. Tensors are in
    the response's units, or in their logarithm for the lognormal family.

    Parameters
    ----------
    data : PooledData
        Without groups or covariates: a model of your own says how those enter.
    **options
        `family`, `priors` and the other options of the model, as in `fit`.

    Attributes
    ----------
    model : pymc.Model
    center, scale : float
        The response's typical level and spread, to set priors that hold in any units.
    """

    def __init__(self, data: PooledData, **options: Any) -> None:
        self._spec = Specification(data, **options)
        if data.group is not None or data.covariates is not None:
            raise InputError(
                "The building blocks would ignore the data's `group` and `covariates`. Leave them "
                "out of the data, and add their terms to your model, with `term` for example."
            )
        self._graph = Graph(self._spec)
        self._curves: dict[str, Curve] = {}
        self._standard_variance: Any = None
        self._observed_variance: Any = None
        self.data, self.model = data, self._graph.model
        self.center, self.scale = self._spec.units.center, self._spec.units.scale

    def __enter__(self) -> Self:
        self.model.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.model.__exit__(*error)

    def given(self, values: ArrayLike) -> Any:
        """A number or a vector of data as a tensor. It can change without a new compilation."""
        return operations.given(values)

    def linear(self, matrix: Any, vector: Any) -> Any:
        """`matrix` @ `vector`, for a dense or sparse matrix of data that can change likewise."""
        return linear(matrix)(vector)

    def curve(self) -> Curve:
        """The standard curve, named "curve", in the data's x. Its stiffness varies with x."""
        basis = self._spec.basis
        offset = self.center * (np.arange(basis.size) % (basis.degree + 1) == 0)
        return self._add(
            "curve", basis, linear(self.scale * np.eye(basis.size), offset)(self._graph.theta)
        )

    def term(self, name: str, x: ArrayLike, *, by: ArrayLike | None = None) -> Curve:
        """A further curve with one stiffness, to add to each person's mean.

        Parameters
        ----------
        name : str
        x : array_like
            The variable that it is a function of, one value per person.
        by : array_like, optional
            What the curve will be multiplied by, as a varying coefficient. Centre it for speed.
            Without it the curve averages to about zero, since the standard curve holds the level.
        """
        values, data, guess = self._per_person("x", x), self.data, self._graph.guess
        factor = np.ones(data.n_people) if by is None else self._per_person("by", by)
        size, basis = np.sqrt(np.mean(factor**2)), default_basis(values)
        modes, precision = smooth_modes(Roughness(basis, values))
        if by is None:
            modes, precision = modes[:, 1:], precision[1:]
        design = pooled_basis(basis, values, data.pool_index, guess.share * factor / size) @ modes
        priors, rough = self._spec.priors, precision > 0
        prior = Gaussian.independent(priors.stiffness_mean, priors.stiffness_sd)
        start = Gaussian.independent(priors.stiffness_mean + 3, 2.0)
        log_stiffness = whitening.normal_vector(f"{name}_log_stiffness", prior, start)
        offset = np.log(np.where(rough, precision, priors.polynomial_sd**-2))
        standard = whitening.independent_coefficients(
            name,
            linear(rough[:, None].astype(float), offset)(log_stiffness),
            guess.precision @ design**2,
            (guess.precision * guess.residuals) @ design,
        )
        return self._add(name, basis, linear(self.scale / size * modes)(standard))

    def interpolated(self, name: str, values: Any, n_knots: int) -> Curve:
        """The curve that joins `values` at evenly spaced x, from the least to the greatest."""
        basis = self._spec.basis
        return self._add(name, Basis.piecewise_linear(basis.low, basis.high, n_knots), values)

    def _add(self, name: str, basis: Basis, coefficients: Any) -> Curve:
        if name in self._curves:
            raise InputError(f"The model already has a curve named {name!r}. Choose another name.")
        kept = keep(f"_{name}_coefficients", coefficients, basis.size)
        self._curves[name] = Curve(name, basis, kept)
        return self._curves[name]

    def _per_person(self, name: str, values: ArrayLike) -> Floats:
        numbers = np.asarray(values, dtype=float)
        if (
            numbers.shape != self.data.x.shape
            or not np.isfinite(numbers).all()
            or not np.ptp(numbers)
        ):
            raise InputError(
                f"`{name}` must vary, and hold a finite number for each of the "
                f"{self.data.n_people:,} people; it has shape {numbers.shape}. If pools were left "
                "out, index it with `data.person`."
            )
        return numbers

    def variance(self) -> Any:
        """Each person's variance, which changes smoothly with the data's x."""
        if self._standard_variance is None:
            self._standard_variance = self._graph.variance()
        return self._standard_variance

    def mix(self, values: Any) -> Any:
        """Each pool's share-weighted mean of a tensor over people, for a likelihood of your own."""
        return self._graph.ops.total(self._graph.ops.share * values)

    def observe(self, mean: Any, variance: Any) -> None:
        """Add the family's likelihood of the pools, with assay error, limits and survey weights."""
        self._observed_variance = variance
        mean, variance = (
            self._keep_people("person_level", mean),
            self._keep_people("person_variance", variance),
        )
        self._graph.observe(mean, variance)

    def individuals(self, mean: Any, variance: Any, log_density: Callable[[Any], Any]) -> Any:
        """Add unknown responses that add up to their pool's value, in place of `observe`.

        Each is `mean` + √`variance` × u, and `log_density(u)` gives the log density of each u.
        """
        mean, spread = (
            self._keep_people("person_level", mean),
            variance * pt.ones(self.data.n_people),
        )
        return self._keep_people("individual", self._graph.individuals(mean, spread, log_density))

    def _keep_people(self, name: str, values: Any) -> Any:
        count = self.data.n_people
        return keep(name, pt.broadcast_to(values, count) if np.ndim(values) == 0 else values, count)

    def sample(
        self,
        *,
        grid: ArrayLike | None = None,
        level: float = 0.95,
        seed: Seed = None,
        log_likelihood: Callable[[xr.Dataset], ArrayLike] | None = None,
        progress: bool | None = None,
        **sampler: Any,
    ) -> Result:
        """Sample the model. The result's bands are those of the curve named "curve".

        Parameters
        ----------
        grid, level, seed, progress
            As in `fit`.
        log_likelihood : callable, optional
            Given the posterior, each pool's log density over (chain, draw, pool), with the pool's
            own unknowns integrated out. After `observe` it is known, unless the model has unknowns
            of its own for each person or pool. Without it there is no LOO.
        **sampler
            `draws`, `tune`, `chains` and `target_accept`, as in `fit`.
        """
        spec, model, sampling = self._spec, self.model, Sampling.checked(seed=seed, **sampler)
        if "curve" not in self._curves:
            raise InputError(
                'The model needs a curve named "curve". Call `curve` or `interpolated`.'
            )
        points = check_grid(grid, self.data.x)
        check_size(spec, points, sampling, explicit=True)
        options = {
            "method": "latent",
            "inference": "nuts",
            "level": check_level(level),
            "model": spec.settings,
            "curves": {name: asdict(curve._basis) for name, curve in self._curves.items()},
        }
        public = [v.name for v in model.unobserved_RVs if not v.name.startswith("_")]
        private = ["_phi", *(f"_{name}_coefficients" for name in self._curves)]
        private += [] if spec.family.linear else ["_deviation"]
        private = [name for name in private if name in model.named_vars]
        raw, stats = sample_model(model, [*public, *private], sampling, progress)

        draws = self._named(raw, public)
        if "_deviation" in raw:
            draws["individual"] = individuals_from(spec, draws, raw["_deviation"], sampling)
        basis = self._curves["curve"]._basis
        groups = {
            "posterior": Curves(spec.family, basis, draws).on_grid(points),
            "sample_stats": stats,
        }
        local = {self.data.n_people, self.data.n_pools}
        own = [
            v.name
            for v in model.free_RVs
            if v.name in public and local & set(raw[v.name].shape[2:])
        ]
        options["family_likelihood"] = log_likelihood is None and not own
        if log_likelihood is not None:
            values = ((*DRAWS, "pool"), np.asarray(log_likelihood(groups["posterior"])))
            coords = {**sampling.coords(), "pool": self.data.pool_labels}
            groups["log_likelihood"] = xr.Dataset({"pool_value": values}, coords)
        return Result(self.data, options | asdict(sampling), groups)

    def _named(self, raw: xr.Dataset, public: list[str]) -> xr.Dataset:
        draws = raw[public].assign_coords({name: raw[name] for name in DRAWS})
        for name in {"person_level", "person_variance", "individual"} & set(public):
            draws[name] = ((*DRAWS, "person"), raw[name].to_numpy())
            draws.coords["person"] = self.data.person
        for name in self._curves:
            prefix = "" if name == "curve" else f"{name}_"
            values = raw[f"_{name}_coefficients"].to_numpy()
            draws[f"{prefix}coefficients"] = ((*DRAWS, f"{prefix}term"), values)
        if "_phi" in raw:
            hyper = named_hyperparameters(self._spec, raw["_phi"].to_numpy())
            if "_curve_raw" not in self.model.named_vars:
                hyper = hyper.drop_dims("stiffness_knot", errors="ignore")
            if self._standard_variance is None:
                hyper = hyper.drop_dims("spread_knot")
            elif self._observed_variance is not self._standard_variance:
                # The family's quantiles no longer follow from it, so it goes by another name.
                hyper = hyper.rename(log_variance="log_spread")
            draws = draws.merge(hyper)
        return draws
