"""What a plan assumes of the responses that nobody has measured yet."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, ndtr

from pooled_bayes._types import Floats
from pooled_bayes.answers.distributions import average_persons_quantiles
from pooled_bayes.api.result import Result
from pooled_bayes.data.grids import OVERHANG, check_points
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.validation import check_cv, check_positive, scalar

Profile: TypeAlias = float | Mapping[float, float] | Callable[[Floats], ArrayLike]
_Function: TypeAlias = Callable[[Floats], Floats]

# The default curve is a logistic step in the middle of x: its height in individual sds, and its
# scale as a share of the range. They were chosen to give the typical width over the biomarker
# shapes of `simulate`. The caution quotes docs/benchmarks/planning.md.
DEFAULT_RISE = 4.0
_DEFAULT_SCALE = 0.08
_DEFAULT_CAUTION = (
    "The curve is a default. In simulations the real band was 0.8 to 1.3 times as wide for "
    "biomarkers by age, and up to 4 times for a curve that is steep against the sd. Give `curve`."
)
# An earlier fit is read at so many points, two to each percent of its range. Its variance is a
# Gauss-Hermite sum over quantiles, which with 11 nodes is within 1% for a log sd of 1.5.
_POINTS, _NODES = 201, 11


@dataclass(frozen=True, kw_only=True, eq=False)
class Guess:
    """The mean and sd of individuals by x, the assay's error, and the lines that state them."""

    curve: _Function
    sd: _Function
    assay_sd: float
    assay_cv: float
    description: list[str]
    response_name: str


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
    spread = as_function("sd", known.get("sd", 1.0))
    if (flat := spread(x) <= 0).any():
        raise InputError(
            f"`sd` must be above zero, and is {listing(spread(x)[flat], 1)} at "
            f"x = {listing(x[flat], 1)}. Give the sd of individuals who share an x."
        )
    step = partial(_step, float(x.min()), float(x.max()), float(spread(x).mean()))
    assay = " and ".join(f"{name} {size:.3g}" for name, size in errors.items() if size)
    unit = "response" if known else "response, in individual sds"
    return Guess(
        curve=as_function("curve", known.get("curve", step)),
        sd=spread,
        **errors,
        description=[
            f"Assumed: curve {origin.get('curve', f'an S-shaped rise of {DEFAULT_RISE:g} sd')}"
            f"; sd {origin.get('sd', '1 (the default)')}; {assay or 'no assay error'}",
            *[_DEFAULT_CAUTION] * ("curve" not in known),
        ],
        response_name=unit if earlier is None else earlier.bands.attrs["response_name"],
    )


def _step(low: float, high: float, sd: float, x: Floats) -> Floats:
    return DEFAULT_RISE * sd * expit(((x - low) / (high - low) - 0.5) / _DEFAULT_SCALE)


def as_function(name: str, profile: Any) -> _Function:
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


def check_earlier(earlier: object) -> Result:
    if isinstance(earlier, Result) and earlier._posterior.joint:
        raise InputError(
            "`earlier` describes the pooled variable alone. Fit the exposure's formula by itself "
            "and give that, and guess any odds ratio in `effects`."
        )
    if not isinstance(earlier, Result):
        raise InputError(
            '`earlier` must be a result of `fit` with method="latent" or of `Model.fit`, or one '
            f"opened by `load`; got {type(earlier).__name__}. Otherwise give the guesses."
        )
    return earlier


def assay_error(earlier: Result) -> dict[str, float]:
    """The assay's error that a fit was given, or that it learnt."""
    settings, found = earlier.options["model"], {}
    for name in ("assay_sd", "assay_cv"):
        if given := settings.get("reading", settings).get(name):
            found[name] = float(given)
        else:
            with suppress(InputError):
                found[name] = float(earlier.summarize(name)["estimate"])
    return found


def _learn(fit: object, x: Floats) -> dict[str, Any]:
    """The curve, the sd and the assay's error of a fit, for all of its groups together."""
    earlier = check_earlier(fit)
    data, margin = earlier.data, OVERHANG * np.ptp(x)
    seen = np.asarray(getattr(data, "x", earlier.bands["x"]))
    low, high = seen.min(), seen.max()
    if x.min() < low - margin or x.max() > high + margin:
        warn(
            f"The earlier fit runs from {low:g} to {high:g} and these people from {x.min():g} to "
            f"{x.max():g}. The plan takes its curve and sd to stay level beyond its range; give "
            "`curve` and `sd` if they will not."
        )
    at, (nodes, weights) = np.linspace(low, high, _POINTS), hermegauss(_NODES)
    quantiles = average_persons_quantiles(earlier._posterior, ndtr(nodes), at).mean(
        ("chain", "draw")
    )
    values = quantiles.transpose(..., "x", "quantile").to_numpy().reshape(-1, _POINTS, _NODES)
    group = getattr(data, "group", None)
    share = np.ones(len(values)) if group is None else np.unique(group, return_counts=True)[1]
    mass = np.outer(share, weights) / share.sum() / weights.sum()
    mean = np.einsum("gxq,gq->x", values, mass)
    variance = np.einsum("gxq,gq->x", (values - mean[:, None]) ** 2, mass)
    return {
        "curve": _joined(at, mean),
        "sd": _joined(at, np.sqrt(variance)),
        **assay_error(earlier),
    }
