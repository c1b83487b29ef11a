"""Closed-form regressions of an outcome on a pooled exposure, from each pool's totals."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.covariates import redundant
from pooled_bayes.errors import InputError

_MOST_STEPS = 50


def set_based_logistic(sums: Floats, case: Bools, size: Ints) -> tuple[Floats, Floats]:
    """Individuals' log odds ratios and their standard errors, from pools formed within outcome.

    The log odds that a pool of g people is one of cases are g α + β'sums + log r_g, where r_g is
    the number of case pools of that size over the number of control pools [1]_.

    Parameters
    ----------
    sums : ndarray of shape (n_pools, n_terms)
        Each term, added up over the pool's members. One that is redundant gets NaN.
    case, size : ndarray of shape (n_pools,)
        Whether its members are cases, and their number. A size that only cases have, or only
        controls, says nothing and is left out.

    References
    ----------
    .. [1] Weinberg and Umbach (1999). Using pooled exposure assessment to improve efficiency in
       case-control studies. Biometrics 55, 718–726.
    """
    cases, controls = (np.bincount(size, kind)[size] for kind in (case, ~case))
    used = (cases > 0) & (controls > 0)
    design, restore = _standardised(size[used], sums[used])
    offset, found = np.log(cases[used] / controls[used]), np.zeros(design.shape[1])
    for _ in range(_MOST_STEPS):
        chance = expit(offset + design @ found)
        information = (design.T * (chance * (1 - chance))) @ design
        if np.linalg.cond(information) > 1e12:
            break
        found += (step := np.linalg.solve(information, (case[used] - chance) @ design))
        if np.abs(step).max() < 1e-9:
            return _by_term(found, np.linalg.inv(information), restore)
    raise InputError("The sums separate the case pools from the control pools.")


def conditional_logistic(sums: Floats, case: Bools, group: Ints) -> tuple[Floats, Floats]:
    """The same for matched sets whose cases were pooled together, and their controls likewise.

    Of the pools in one `group` of sets, that of the cases is each with a chance in proportion to
    exp(β'sums), as Saha-Chaudhuri and Weinberg showed.
    """
    members = csr_array((np.ones(group.size), (group, np.arange(group.size))))
    design, restore = _standardised(
        np.ones(group.size), sums - (members @ (sums * case[:, None]))[group]
    )
    design = design[:, 1:] - (members @ (design[:, 1:] * case[:, None]))[group]
    found = np.zeros(design.shape[1])
    for _ in range(_MOST_STEPS):
        odds = np.exp(np.minimum(design @ found, 300))
        chance = odds / (members @ odds)[group]
        centred = design - (members @ (chance[:, None] * design))[group]
        information = (centred.T * chance) @ centred
        if not information.size or np.linalg.eigvalsh(information)[0] < 1e-8:
            break
        found += (step := np.linalg.solve(information, case @ centred))
        if np.abs(step).max() < 1e-9:
            return _by_term(found, np.linalg.inv(information), restore)
    raise InputError("The sums separate the case pools from the control pools.")


def pooled_least_squares(means: Floats, outcome: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Slopes and their standard errors, from pools that were formed without regard to the outcome.

    `means` and `outcome` are averages by the members' shares, and `weight` is 1 / Σ share².
    """
    root = np.sqrt(weight)
    design, restore = _standardised(root, root[:, None] * means)
    found = np.linalg.lstsq(design, root * outcome, rcond=None)[0]
    variance = np.sum((root * outcome - design @ found) ** 2) / (len(design) - found.size)
    return _by_term(found, variance * np.linalg.inv(design.T @ design), restore)


def _standardised(first: Floats | Ints, columns: Floats) -> tuple[Floats, Floats]:
    """`first`, and the columns less their fit on it and scaled. With it, each column's scale."""
    if len(columns) < columns.shape[1] + 3:
        raise InputError(f"{len(columns)} pools are too few for {columns.shape[1]} terms.")
    kept = ~redundant(first[:, None].astype(float), columns)
    rest = columns - np.outer(first, first @ columns / (first @ first))
    scale = np.where(kept, np.sqrt(np.mean(rest**2, axis=0)), np.nan)
    return np.c_[first, (rest / scale)[:, kept]], scale


def _by_term(found: Floats, covariance: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Estimates and standard errors in the terms' own units, without any intercept."""
    both = np.full((2, scale.size), np.nan)
    kept = ~np.isnan(scale)
    both[:, kept] = np.array([found, np.sqrt(covariance.diagonal())])[:, found.size - kept.sum() :]
    return both[0] / scale, both[1] / scale
