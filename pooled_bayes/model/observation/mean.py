"""A pool read as the share-weighted mean of its members, with assay error and limits."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array
from scipy.special import log_ndtr, ndtri_exp

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, counted
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.assay import Assay
from pooled_bayes.model.observation.base import Observation, Summary, Values, parabola, stepped
from pooled_bayes.model.observation.intervals import log_between, normal_between
from pooled_bayes.model.observation.law import ContinuousLaw
from pooled_bayes.model.observation.predictive import as_reported, describe_values, statistics
from pooled_bayes.model.observation.wording import MEASURED
from pooled_bayes.model.priors import Gaussian, Units
from pooled_bayes.model.statements import Statement, in_words

# In standard units. It keeps the precision finite when the data have no noise at all.
VARIANCE_FLOOR = 1e-8
LOG_ASSAY_VARIANCE = "log_assay_variance"
# Its prior in standard units. It is all but flat, so the replicates decide.
_ASSAY_PRIOR = (-3.0, 10.0)
# Gauss-Hermite nodes over a pool's reading. Two are exact for a normal one; the information on a
# shape is of the sixth degree in the normal score, and five nodes are exact to the ninth.
_NODES = 5


def standard_units(values: Floats, members: Members, x: Floats | None) -> Units:
    """Units from the pools' link values. `x` is each row's main covariate, if there is one."""
    # Mixing people of different x shrinks the curve's part in the pools' spread; undo that.
    shrunk = values.size / members.count.sum()
    if x is not None:
        each = x[members.row] - np.average(x[members.row], weights=members.count)
        shrunk = max(members.total(x).var() / np.average(each**2, weights=members.count), shrunk)
    center, sd = float(values.mean()), float(values.std() / np.sqrt(min(shrunk, 1)))
    return Units(center, sd if sd > 1e-14 * abs(center) else (abs(center) or 1) * 1e-9)


class PooledMean(Observation):
    """`observed` is each pool's link value. `side` is −1 below a limit, 1 above one, and else 0.
    A pool that lies in an interval has a `half_width`, and its middle is what is observed.

    `x` and `offset`, which are by row, only set the units.
    """

    wording = MEASURED

    def __init__(
        self,
        family: ContinuousLaw,
        pools: Pools,
        members: Members,
        *,
        x: Floats | None = None,
        offset: Floats | None = None,
        assay_sd: float | None = None,
        assay_cv: float | None = None,
    ) -> None:
        self.family, self.pools, self.members = family, pools, members
        self.direct_estimates, self.mixes_linearly = pools.pool_value, family.gaussian
        if np.ptp(pools.pool_size):
            self.residual_predictors = {"the pools' size": np.log(pools.pool_size)}
        self.side = 1.0 * pools.pool_above_limit - pools.pool_below_limit
        self.censored, self.sides = bool(self.side.any()), self.side[pools.pool_index]
        self.half_width = pools.pool_half_width
        self.one_sided_findings = {
            -1: "Every pool was below the detection limit",
            1: "Every pool was above the upper limit",
        }
        if np.sum(self.side == 0) < 3 <= pools.n_pools:
            raise InputError(
                f"{np.sum(self.side != 0):,} of the {pools.n_pools:,} pools are "
                f"{'above' if self.side.sum() > 0 else 'below'} the limit, which leaves too few "
                "values for a fit. Check that `below_limit` is 1 for pools below the limit, and "
                "not for detected ones. If it is, report the limit as a bound on the mean."
            )
        self.assay = Assay.of(pools, family, assay_sd, assay_cv)
        self._measured, self.observed = pools.pool_value, family.link(pools.pool_value)
        values = self.observed - (0 if offset is None else members.total(offset))
        self.units = standard_units(values, members, x)
        self.working_values = self.units.standardise(values)
        self.parameters = dict(family.parameters)
        if self.assay.learnt:
            mean = _ASSAY_PRIOR[0] + 2 * np.log(self.units.scale)
            self.parameters[LOG_ASSAY_VARIANCE] = Gaussian.independent(mean, _ASSAY_PRIOR[1])
            self.start = {LOG_ASSAY_VARIANCE: np.log(self.assay.squares / self.assay.dof)}
        obstacles = {
            f"the {family.name} family": not family.gaussian,
            "pools beyond a detection limit": self.censored or self.half_width is not None,
            "`assay_cv`": self.assay.cv is not None,
            "an assay error learnt from replicates": self.assay.learnt is not None,
        }
        self.not_gaussian = next((name for name, present in obstacles.items() if present), None)

    def summarise(self, ops: Any, predictor: Any, log_dispersion: Any, values: Values) -> Summary:
        return self.family.mix(ops, predictor, log_dispersion)

    def jacobians(
        self, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> tuple[csr_array, csr_array]:
        return self.family.jacobians(self.members, predictor, log_dispersion)

    def noise(self, ops: Any, pool: Summary, values: Values) -> Any:
        """The variance that the assay adds to each pool's link value."""
        floor = ops.given(VARIANCE_FLOOR * self.units.scale**2)
        floor = floor**2 / (
            floor + ops.math.exp(pool.log_dispersion)
        )  # nothing, until it is needed
        if self.assay.exact:
            return floor
        learnt = self._assay_size(ops.math, values) if self.assay.learnt else None
        return floor + self.family.noise(ops.math, pool, *self.assay.squared(ops, learnt))

    @property
    def ends(self) -> tuple[Any, Any]:
        """The link values between which each pool lies. Most are both its own."""
        link, half_width = self.family.link, 0 if self.half_width is None else self.half_width
        return link(self._measured - half_width), link(self._measured + half_width)

    @property
    def is_exact(self) -> Bools:
        """The pools whose reading is known."""
        return (self.side == 0) & (self.half_width is None or self.half_width == 0)

    def score(self, ops: Any, pool: Summary, values: Values, at: Any = None) -> tuple[Any, Any]:
        """The normal score of a link value, and its log derivative. By default it is each pool's
        own value or limit."""
        at = ops.given(self.observed if at is None else at)
        return self.family.score(ops, at, pool, values, self.noise(ops, pool, values))

    def log_likelihood(self, ops: Any, pool: Summary, values: Values) -> Any:
        """A log density in the response's units, or beyond a limit a log probability."""
        return self._log_likelihood(ops, pool, values, *self.score(ops, pool, values))

    def _log_likelihood(
        self, ops: Any, pool: Summary, values: Values, score: Any, log_derivative: Any
    ) -> Any:
        density = log_derivative - 0.5 * score**2 + ops.given(self._log_constant)
        if self.half_width is not None:
            inside = ops.given(1.0 * (self.half_width > 0))
            low, high = (self.score(ops, pool, values, end)[0] for end in self.ends)
            density = (1 - inside) * density + inside * log_between(ops, low, high + 1 - inside)
        if not self.censored:
            return density
        side = ops.given(self.side)
        return (1 - side**2) * density + side**2 * ops.log_ndtr(-side * score)

    @cached_property
    def _log_constant(self) -> Floats:
        return self.family.link.log_derivative(self._measured) - np.log(2 * np.pi) / 2

    def data(self, pools: Pools) -> dict[str, Floats]:
        found, side = super().data(pools), 1.0 * pools.pool_above_limit - pools.pool_below_limit
        if self.censored or side.any():
            found["limit_side"] = side
        if self.half_width is not None or pools.pool_half_width is not None:
            own = pools.pool_half_width
            found["half_width"] = np.zeros(pools.n_pools) if own is None else own
        if not self.assay.exact:
            found["repeats"] = np.maximum(np.sum(~np.isnan(pools.pool_measurements), axis=1), 1.0)
        return found

    def with_data(self, data: Mapping[str, Any]) -> Self:
        other = super().with_data(data)
        vars(other).pop("_log_constant", None)
        other._measured, other.observed = data["measured"], self.family.link(data["measured"])
        other.side = data.get("limit_side", self.side)
        other.half_width = data.get("half_width", self.half_width)
        other.assay = replace(self.assay, repeats=data.get("repeats", self.assay.repeats))
        return other

    def only(self, which: Bools) -> Self:
        """The likelihood of some of the pools."""
        other = self.with_data({name: v[which] for name, v in self.data(self.pools).items()})
        other.members, other.side = self.members.only(which), self.side[which]
        return other

    def distribution(self, ops: Any, pool: Summary, values: Values) -> tuple[str, Values] | None:
        if self.censored or self.half_width is not None or not self.family.gaussian:
            return None
        variance = ops.math.exp(pool.log_dispersion) + self.noise(ops, pool, values)
        return "Normal", {"mu": pool.location, "sigma": ops.math.sqrt(variance)}

    def expand(self, pool: Summary, values: Values, step: Floats) -> tuple[Floats, Floats, Floats]:
        if self.not_gaussian:
            three = stepped(pool, step)
            score, log_derivative = self.score(self.members, three, values)
            heights = self._log_likelihood(self.members, three, values, score, log_derivative)
            height, gradient, curvature = parabola(heights, step)
            # A pool at the normal score z can gain about z²/2. In a long tail the log-likelihood
            # is straight, and its parabola would promise a rough curve a gain without bound.
            # Beyond a limit, it can gain no more than would make it certain.
            gain = np.where(self.side == 0, score[1] ** 2, -2 * height)
            return height, gradient, np.maximum(curvature, gradient**2 / (gain + 2))
        variance = np.exp(pool.log_dispersion) + self.noise(self.members, pool, values)
        gradient = (residual := self.observed - pool.location) / variance
        return (
            self._log_constant - (np.log(variance) + gradient * residual) / 2,
            gradient,
            1 / variance,
        )

    def auxiliary(self, ops: Any, values: Values) -> Any:
        """The replicates' scatter on the link scale is chi-squared."""
        if not self.assay.learnt:
            return 0.0
        log_variance = values[LOG_ASSAY_VARIANCE]
        squares = ops.given(self.assay.squares) * ops.math.exp(-log_variance)
        return -0.5 * (ops.given(self.assay.dof) * log_variance + squares)

    def reported(self, math: Any, values: Values) -> dict[str, Any]:
        found = self.family.reported(math, values)
        if self.assay.learnt:
            found[self.assay.learnt] = self._assay_size(math, values)
        return found

    def from_reported(self, math: Any, reported: Values) -> dict[str, Any]:
        values = self.family.from_reported(math, reported)
        if self.assay.learnt:
            variance = self.family.assay_variance(math, reported[self.assay.learnt])
            values[LOG_ASSAY_VARIANCE] = math.log(variance)
        return values

    def _assay_size(self, math: Any, values: Values) -> Any:
        return self.family.assay_size(math, math.exp(values[LOG_ASSAY_VARIANCE]))

    def describe(self) -> list[str]:
        known = {"assay_sd": self.assay.sd, "assay_cv": self.assay.cv}
        return [f"{name} {size:g}, known" for name, size in known.items() if size]

    def facts(self) -> dict[str, str]:
        shares = "equal" if self.pools.has_equal_shares else "unequal"
        return {"Pools' values": describe_values(self.pools), "Shares of a pool": shares}

    def statements(self) -> list[Statement]:
        assay = self.assay
        said = [
            "A pool's true value was the mean of its members' unmeasured responses"
            + ("" if self.pools.has_equal_shares else ", weighted by their shares of the pool")
        ]
        errors = [f"a standard deviation of {assay.sd:g}"] if assay.sd else []
        errors += [f"a coefficient of variation of {100 * assay.cv:g}%"] if assay.cv else []
        errors += ["an error whose size was learnt from replicates"] if assay.learnt else []
        said.append(
            f"The assay was taken to be unbiased, with {in_words(errors)}"
            if errors
            else "No assay error was modelled"
        )
        for side, name in ((-1, "below the detection"), (1, "above the upper")):
            if count := int(np.sum(self.side == side)):
                said.append(
                    f"Values {name} limit ({counted(count, 'pool')}) entered the likelihood as "
                    "censored, and were not substituted"
                )
        if self.half_width is not None:
            said.append(
                "A sum with a part below its detection limit "
                f"({counted(int(np.sum(self.half_width > 0)), 'pool')}) entered the likelihood as "
                "an interval, in which that part ran from zero to its limit"
            )
        return [Statement(text) for text in said]

    def replicate(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        score, noise = rng.normal(size=pool.location.shape), self.noise(self.members, pool, values)
        return self.family.link.inverse(self.family.quantile(score, pool, values, noise))

    def outcomes(self, pool: Summary, values: Values) -> tuple[Floats, "PooledMean"]:
        nodes, weights = hermegauss(_NODES if self.not_gaussian else 2)
        other, noise = copy.copy(self), self.noise(self.members, pool, values)
        other.observed = self.family.quantile(nodes[:, None], pool, values, noise)
        return np.broadcast_to(weights[:, None] / weights.sum(), other.observed.shape), other

    def scores(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """Each measurement's normal score, drawn beyond its limit where it is censored.

        Under the model they are independent and standard normal: the quantile residuals.
        """
        score, sign = self.score(self.members, pool, values)[0], -self.side
        if self.half_width is not None:
            low, high = (self.score(self.members, pool, values, end)[0] for end in self.ends)
            score = normal_between(rng, low, high)
        if not self.censored:
            return score
        beyond = sign * ndtri_exp(log_ndtr(sign * score) - rng.exponential(size=score.shape))
        return np.where(self.side == 0, score, beyond)

    def readings(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """The link values that were read, drawn beyond the limit where one hides them."""
        noise = self.noise(self.members, pool, values)
        return self.family.quantile(self.scores(rng, pool, values), pool, values, noise)

    def residuals(
        self, rng: np.random.Generator, pool: Summary, values: Values
    ) -> tuple[Floats, Floats]:
        """A censored pool's value is drawn beyond its limit."""
        inverse, value = self.family.link.inverse, self.pools.pool_value
        if not self.is_exact.all():
            value = np.where(self.is_exact, value, inverse(self.readings(rng, pool, values)))
        mean = inverse(pool.location)
        return value - mean, self.replicate(rng, pool, values) - mean

    def predictive_statistics(self, replicas: Floats) -> tuple[list[str], Floats, Floats]:
        observed = statistics(self.pools.pool_value)
        replicated = statistics(as_reported(self.pools, replicas))
        return list(observed), np.array([*observed.values()]), np.transpose([*replicated.values()])

    def filled_values(
        self, rng: np.random.Generator, pools: list[tuple[Summary, Values]]
    ) -> Floats:
        if self.is_exact.all():
            return self.pools.pool_value
        drawn = np.concatenate([self.true_values(rng, *pool) for pool in pools])
        hidden = self.family.link.inverse(drawn).mean(axis=0)
        return np.where(self.is_exact, self.pools.pool_value, hidden)

    def true_values(self, rng: np.random.Generator, pool: Summary, values: Values) -> Floats:
        """Draw each pool's true link value, given what was measured."""
        if self.assay.exact:
            return np.where(self.is_exact, self.observed, self.readings(rng, pool, values))
        score, quantile = self.scores(rng, pool, values), self.family.quantile
        variance = ((quantile(1.0, pool, values) - quantile(-1.0, pool, values)) / 2) ** 2
        trusted = variance / (variance + self.noise(self.members, pool, values))
        score = np.sqrt(trusted) * score + np.sqrt(1 - trusted) * rng.normal(size=score.shape)
        return quantile(score, pool, values)

    def individuals(
        self, rng: np.random.Generator, predictor: Floats, log_dispersion: Floats, values: Values
    ) -> Floats:
        pooled = self.true_values(
            rng, self.family.mix(self.members, predictor, log_dispersion), values
        )
        people, row = self.members.one_each()
        law = Summary(predictor[..., row], log_dispersion[..., row])
        return self.family.link.inverse(self.family.unmix(rng, people, law, values, pooled))

    def with_individuals(
        self, ops: Any, rows: Summary, values: Values, unknowns: Callable[[int], Any]
    ) -> tuple[Any, Any]:
        family, (each, row) = self.family, ops.one_each()
        pool = family.mix(ops, rows.location, rows.log_dispersion)
        pooled, density = self.unknown_true_values(ops, pool, values, unknowns)
        people = Summary(ops.take(rows.location, row), ops.take(rows.log_dispersion, row))
        links, added = family.hold(each, people, pooled, unknowns(row.size))
        density = density + added + each.total(family.log_density(each, links, people, values), 0)
        return family.link.inverse(links, ops.math), density

    def unknown_true_values(
        self, ops: Any, pool: Summary, values: Values, unknowns: Callable[[int], Any]
    ) -> tuple[Any, Any]:
        """Each pool's true link value, and the log density of its reading with the Jacobian."""
        math, measured, density = ops.math, ops.given(self.observed), 0.0
        center, variance = self.family.rough_moments(math, pool)
        noise = self.noise(ops, pool, values)
        if self.censored:
            side, sd = ops.given(self.side), math.sqrt(variance + noise)
            place = np.maximum(np.cumsum(self.side != 0) - 1, 0)
            free = ops.take(unknowns(int(place[-1]) + 1), place) + side * (center - measured) / sd
            excess = math.logaddexp(0.0, free)
            measured = measured + side * sd * excess
            density = side**2 * (math.log(sd) + free - excess)
        if self.half_width is not None:
            inside, (low, high) = self.half_width > 0, self.ends
            free = ops.take(unknowns(int(inside.sum())), np.maximum(np.cumsum(inside) - 1, 0))
            place = ops.given(low - self.observed) + ops.given(high - low) / (1 + math.exp(-free))
            measured = measured + place
            density = density + ops.given(1.0 * inside) * (free - 2 * math.logaddexp(0.0, free))
        if self.assay.exact:
            return measured, density
        gap = measured - self.family.link.error_mean(noise) - center
        trusted = variance / (variance + noise)
        away = trusted * gap + math.sqrt(trusted * noise) * unknowns(self.side.size)
        return center + away, density + (math.log(trusted) - (gap - away) ** 2 / noise) / 2
