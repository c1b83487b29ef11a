"""Simulated biomarker studies, one for each feature of the posterior, with what is true in them."""

from dataclasses import dataclass, field

import numpy as np

import pooled_bayes as pb

GRID = np.linspace(15, 78, 22)


def rising(age):
    """A mean concentration that accumulates with age."""
    return 20 + 100 / (1 + np.exp(-(age - 50) / 9))


def gentle(age):
    return 46 + age / 5


@dataclass(frozen=True, eq=False)
class Case:
    """Pools, the options that fit them, and the true mean and median curves on `GRID`."""

    data: pb.PooledData
    options: dict
    mean: np.ndarray
    median: np.ndarray | None = None
    others: dict = field(default_factory=dict)


def _people(rng, n, family, factor=1.0):
    age = rng.integers(12, 81, n).astype(float)
    mean = rising(age) * (factor(age) if callable(factor) else factor)
    if family == "normal":
        return age, rng.normal(mean, 8 + age / 5)
    return age, mean * np.exp(rng.normal(-0.32, 0.8, n))


def _case(data, family, mean=None, **options):
    mean = rising(GRID) if mean is None else mean
    median = mean * np.exp(-0.32) if family == "lognormal" else None
    return Case(data, {"family": family, **options}, mean, median)


def _banded(rng, age, y, **columns):
    """Pools of four within bands of age, as laboratories often form them."""
    return pb.form_pools(age, y, 4, seed=rng, strata=np.digitize(age, [20, 40, 60]), **columns)


def _measured(data, value, **columns):
    return pb.PooledData(data.x, data.pool, value[data.pool_index], share=data.share, **columns)


def plain(rng, family, n=480):
    return _case(_banded(rng, *_people(rng, n, family)), family)


def censored(rng, family, n=480):
    """Pools within bands of age, of which 30% are hidden: nearly all those of the young."""
    data = _banded(rng, *_people(rng, n, family))
    return _limited(rng, data, family, 34 if family == "normal" else 31)


def censored_at_random(rng, family, n=480):
    """Random pools, of which 30% are hidden. Every age is in some that are not."""
    data = pb.form_pools(*_people(rng, n, family), 4, seed=rng)
    return _limited(rng, data, family, 53 if family == "normal" else 43)


def censored_gentle(rng, family, n=480):
    """Pools of eight by age on a gentle curve. Hidden pools lie just under the limit."""
    age, y = _people(rng, n, family, lambda age: gentle(age) / rising(age))
    data = pb.form_pools(age, y, 8, "homogeneous", rng)
    return _limited(rng, data, family, 51 if family == "normal" else 45, gentle(GRID))


def limited(data, limit):
    """The pools as they are, as a laboratory with this limit reports them, and with limit/√2."""
    below = data.pool_value < limit
    flags = below[data.pool_index]
    return {
        "complete": data,
        "censored": _measured(data, np.maximum(data.pool_value, limit), below_limit=flags),
        "filled": _measured(data, np.where(below, limit / np.sqrt(2), data.pool_value)),
    }


def _limited(rng, data, family, typical, mean=None):
    """Two batches, each with its own detection limit."""
    versions = limited(data, typical * rng.choice([0.9, 1.1], data.n_pools))
    case = _case(versions["censored"], family, mean)
    case.others["versions"] = versions
    return case


def _assayed(rng, value, family):
    """Error of sd 8 in the normal family, and a cv of 25% in the lognormal one."""
    if family == "normal":
        return rng.normal(value, 8)
    variance = np.log1p(0.25**2)
    return value * np.exp(rng.normal(-variance / 2, np.sqrt(variance), value.size))


def known_error(rng, family, n=480):
    data = _banded(rng, *_people(rng, n, family))
    known = {"assay_sd": 8} if family == "normal" else {"assay_cv": 0.25}
    return _case(_measured(data, _assayed(rng, data.pool_value, family)), family, **known)


def replicated(rng, family, n=480):
    """Half of the pools are measured twice."""
    data = _banded(rng, *_people(rng, n, family))
    first, second = (_assayed(rng, data.pool_value, family) for _ in range(2))
    second[rng.random(data.n_pools) < 0.5] = np.nan
    return _case(_measured(data, first, replicates={"again": second[data.pool_index]}), family)


def covariates(rng, family, n=480):
    """A number and a category that vary within pools, with effects on the family's link scale."""
    age, y = _people(rng, n, family)
    bmi, smoker = rng.normal(27, 4, n), rng.random(n) < 0.3
    effects = (
        {"bmi": 1.5, "smokes[yes]": 12.0}
        if family == "normal"
        else {"bmi": 0.04, "smokes[yes]": 0.3}
    )
    shift = effects["bmi"] * (bmi - bmi.mean()) + effects["smokes[yes]"] * (smoker - smoker.mean())
    y = y + shift if family == "normal" else y * np.exp(shift)
    columns = {"bmi": bmi, "smokes": np.where(smoker, "yes", "no")}
    case = _case(_banded(rng, age, y, covariates=columns), family)
    case.others["effects"] = effects
    return case


def groups(rng, family, n=480):
    """Women's concentrations dip during their childbearing years."""

    def dip(age):
        return 1 - 0.35 * np.exp(-0.5 * ((age - 38) / 12) ** 2)

    female = rng.random(n) < 0.5
    age, y = _people(rng, n, family, lambda age: np.where(female, dip(age), 1))
    strata = 2 * np.digitize(age, [20, 40, 60]) + female
    data = pb.form_pools(age, y, 4, seed=rng, strata=strata, group=np.where(female, "f", "m"))
    return _case(data, family, rising(GRID) * np.array([dip(GRID), np.ones(GRID.size)]))


def surveyed(rng, family, n=480, pooled_apart=False, told=False):
    """A fifth of the population, with higher concentrations, makes up half of the sample."""
    minority = rng.random(n) < 0.5
    age, y = _people(rng, n, family, np.where(minority, 1.4, 0.9))
    weight = np.where(minority, 1.0, 4.0) * rng.uniform(0.8, 1.25, n)
    strata = 2 * np.digitize(age, [20, 40, 60]) + pooled_apart * minority
    columns = {
        "weight": weight,
        "share": weight,
        "covariates": {"minority": minority} if told else None,
    }
    data = pb.form_pools(age, y, 4, seed=rng, strata=strata, **columns)
    return Case(data, {"family": family}, rising(GRID))


def surveyed_apart(rng, family, n=480):
    """The minority has pools of its own, and the fit is not told. Members are then dependent."""
    return surveyed(rng, family, n, pooled_apart=True)


def surveyed_apart_and_told(rng, family, n=480):
    """The same, with the stratum as a covariate."""
    return surveyed(rng, family, n, pooled_apart=True, told=True)


def weighted_at_random(rng, family, n=480):
    """Weights that say nothing of the response, so that the median is known too."""
    data = _banded(rng, *_people(rng, n, family))
    weight = rng.lognormal(0, 0.5, data.n_pools)[data.pool_index]
    return _case(_measured(data, data.pool_value, weight=weight), family)


FEATURES = {
    "plain": plain,
    "censored": censored,
    "known assay error": known_error,
    "replicates": replicated,
    "covariates": covariates,
    "groups": groups,
    "survey weights, strata pooled apart": surveyed_apart,
    "censored, random pools": censored_at_random,
    "censored, gentle curve": censored_gentle,
    "survey weights": surveyed,
    "weights at random": weighted_at_random,
    "survey weights, stratum as a covariate": surveyed_apart_and_told,
}
