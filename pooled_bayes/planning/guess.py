"""What a plan assumes of the responses that nobody has measured yet."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, ndtr

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, mix
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.posterior.result import Result
from pooled_bayes.validation import OVERHANG, check_cv, check_points, check_positive, scalar

Profile: TypeAlias = float | Mapping[float, float] | Callable[[Floats], ArrayLike]
_Function: TypeAlias = Callable[[Floats], Floats]

# The default curve is a logistic step in the middle of x: its height in individual sds, and its
# scale as a share of the range. benchmarks/planning/widths.py measures how well it stands in for
# others.
DEFAULT_RISE = 4.0
_DEFAULT_SCALE = 0.08
_ALTERNATIVES = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Guess:
    """The mean and sd of individuals by x, the assay's error, and a phrase for their origin.

    An earlier fit's curve is smoother than the truth, so widths come from `alternatives`: a few
    of its draws.
    """

    curve: _Function
    alternatives: Sequence[_Function]
    sd: _Function
    assay_sd: float
    assay_cv: float
    description: str
    response_name: str

    def of_pools(self, data: PooledData) -> tuple[Floats, Floats, Floats]:
        """Each pool's mean, the variance of its true value, and that of the assay's error."""
        mean = mix(data, self.curve(data.x))
        variance = mix(data, data.share * self.sd(data.x) ** 2)
        return mean, variance, self.assay_sd**2 + self.assay_cv**2 * (mean**2 + variance)


def make_guess(
    x: Floats,
    *,
    curve: Profile | None,
    sd: Profile | None,
    assay_sd: float | None,
    assay_cv: float | None,
    earlier: Result | None,
) -> Guess:
    """Check what the user gave, and take the rest from `earlier` or from the defaults."""
    given = {"curve": curve, "sd": sd, "assay_sd": assay_sd, "assay_cv": assay_cv}
    known: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    origin = dict.fromkeys(known, "as guessed")
    if earlier is not None:
        learnt = _learn(earlier, x)
        known, origin = learnt | known, dict.fromkeys(learnt, "as in the earlier fit") | origin
    if known and "sd" not in known:
        raise InputError(
            f"`{next(iter(known))}` needs `sd` beside it: a guess of the sd of individuals who "
            "share an x. A rough one will do."
        )
    errors = {
        "assay_sd": check_positive("assay_sd", known.get("assay_sd", 0.0), or_zero=True),
        "assay_cv": check_cv(known.get("assay_cv", 0.0)),
    }
    if errors["assay_cv"] and "curve" not in known:
        raise InputError(
            "`assay_cv` is a fraction of the response, whose level is unknown. Give `curve` too, "
            "or give `assay_sd`: that fraction of a typical value."
        )
    spread = _function("sd", known.get("sd", 1.0))
    if (flat := spread(x) <= 0).any():
        raise InputError(
            f"`sd` must be above zero, and is {listing(spread(x)[flat], 1)} at "
            f"x = {listing(x[flat], 1)}. Give the sd of individuals who share an x."
        )
    step = partial(_step, float(x.min()), float(x.max()), float(spread(x).mean()))
    assay = " and ".join(f"{name} {size:.3g}" for name, size in errors.items() if size)
    unit = "response" if known else "response, in individual sds"
    return Guess(
        curve=_function("curve", known.get("curve", step)),
        alternatives=known.get("alternatives", ()) if curve is None else (),
        sd=spread,
        **errors,
        description=(
            f"curve {origin.get('curve', f'an S-shaped rise of {DEFAULT_RISE:g} sd (the default)')}"
            f"; sd {origin.get('sd', '1 (the default)')}; {assay or 'no assay error'}"
        ),
        response_name=unit if earlier is None else earlier.data.names["response"],
    )


def _step(low: float, high: float, sd: float, x: Floats) -> Floats:
    return DEFAULT_RISE * sd * expit(((x - low) / (high - low) - 0.5) / _DEFAULT_SCALE)


def _function(name: str, profile: Any) -> _Function:
    """A number, values at some x, or a function, as a function whose answers are checked."""
    if isinstance(profile, Mapping) and len(profile) > 1:
        at, values = (check_points(name, list(part)) for part in (profile, profile.values()))
        profile = _joined(at, values)
    elif not (callable(profile) or isinstance(profile := scalar(profile), Real)):
        raise InputError(
            f"`{name}` must be a number, a function of x, or values at two or more x, such as "
            f"{{20: 1.5, 60: 4}}; got {profile!r:.60}."
        )
    return partial(_evaluate, name, profile)


def _joined(at: Floats, values: Floats) -> _Function:
    """A smooth curve through the points that never overshoots them, and is level beyond them."""
    order = np.argsort(at)
    return partial(_within, PchipInterpolator(at[order], values[order]))


def _within(spline: PchipInterpolator, x: Floats) -> Floats:
    return np.asarray(spline(np.clip(x, spline.x[0], spline.x[-1])))


def _evaluate(name: str, profile: Any, x: Floats) -> Floats:
    values = np.asarray(profile(x) if callable(profile) else profile, dtype=float)
    if values.shape not in ((), x.shape) or not np.isfinite(values).all():
        raise InputError(
            f"`{name}` must give one finite number for each x from {x.min():g} to {x.max():g}; "
            f"it gave {values!r:.60}."
        )
    return np.broadcast_to(values, x.shape)


def _learn(earlier: object, x: Floats) -> dict[str, Any]:
    """The curve, the sd and the assay's error of a fit, for all of its groups together."""
    if not isinstance(earlier, Result) or "log_variance" not in earlier._draws:
        raise InputError(
            '`earlier` must be a result of `fit` with method="latent", or one opened by `load`; '
            f"got {type(earlier).__name__}. Otherwise give `curve` and `sd`."
        )
    low, high, margin = earlier.data.x.min(), earlier.data.x.max(), OVERHANG * np.ptp(x)
    if x.min() < low - margin or x.max() > high + margin:
        warn(
            f"The earlier fit runs from {low:g} to {high:g} and these people from {x.min():g} to "
            f"{x.max():g}. The plan takes its curve and sd to stay level beyond its range; give "
            "`curve` and `sd` if they will not."
        )
    at = np.linspace(low, high, 201)
    mean, (nodes, weights) = earlier._curve_at(at), hermegauss(15)
    people = earlier._quantile_draws(ndtr(nodes), at)
    variance = people.weighted(xr.DataArray(weights, dims="quantile")).var("quantile")
    if earlier.data.group is not None:
        share = xr.DataArray(np.unique(earlier.data.group, return_counts=True)[1], dims="group")
        variance = variance.weighted(share).mean("group") + mean.weighted(share).var("group")
        mean = mean.weighted(share).mean("group")
    draws = mean.to_numpy().reshape(-1, at.size)
    learnt: dict[str, Any] = {
        "curve": _joined(at, np.median(draws, axis=0)),
        "alternatives": [_joined(at, part[0]) for part in np.array_split(draws, _ALTERNATIVES)],
        "sd": _joined(at, np.sqrt(variance.median(DRAWS).to_numpy())),
    }
    for name in ("assay_sd", "assay_cv"):
        size = earlier._draws[name].mean() if name in earlier._draws else None
        learnt[name] = float(earlier.options["model"][name] or 0 if size is None else size)
    return learnt
