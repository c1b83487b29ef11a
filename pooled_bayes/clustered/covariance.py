"""Working covariances within a cluster: their estimates from residuals, and their inverses.

Rows are sorted by cluster, and by visit within it. No cluster's matrix is ever formed whole, except
the unstructured one, whose visits are few.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array, diags_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_choice, scalar

STRUCTURES = ("independent", "exchangeable", "autoregressive", "unstructured")
# An unstructured covariance then has 820 entries, and few studies have the clusters for more.
MOST_VISITS = 40
# It keeps a working covariance invertible, with a condition number of some thousands.
_MOST_CORRELATION = 0.999


class Precision(NamedTuple):
    """The inverse covariance, up to a factor: `banded`, less `shared` throughout each cluster."""

    banded: csr_array
    shared: Floats

    @classmethod
    def identity(cls, size: int) -> "Precision":
        return cls(csr_array(diags_array(np.ones(size))), np.zeros(size))

    def squares(self, cluster: Ints, residual: Floats) -> float:
        together = np.bincount(cluster, residual)[cluster]
        return float(residual @ (self.banded @ residual - self.shared * together))


class Covariance(NamedTuple):
    """A structure with its parameter: a correlation or a matrix, or None while it is unknown."""

    structure: str
    parameter: Any

    @classmethod
    def checked(cls, covariance: Any, correlation: object) -> "Covariance":
        if isinstance(covariance, str):
            chosen = cls(check_choice("covariance", covariance, STRUCTURES), None)
        else:
            chosen = cls("unstructured", _checked_matrix(covariance))
        if correlation is None:
            return chosen
        if chosen.structure not in ("exchangeable", "autoregressive"):
            raise InputError(
                f"The {chosen.structure} covariance has no single `correlation`. Leave it out, or "
                'use covariance="exchangeable" or "autoregressive".'
            )
        if not (
            isinstance(correlation := scalar(correlation), Real) and abs(float(correlation)) < 1
        ):
            raise InputError(f"`correlation` must lie between -1 and 1; got {correlation!r}.")
        return cls(chosen.structure, float(correlation))

    @property
    def known(self) -> bool:
        return self.structure == "independent" or self.parameter is not None

    @property
    def ordered(self) -> bool:
        """Whether it depends on the visits."""
        return self.structure in ("autoregressive", "unstructured")

    def estimated(self, cluster: Ints, visit: Floats, residual: Floats) -> "Covariance":
        if self.structure == "exchangeable":
            return self._replace(parameter=_exchangeable_correlation(cluster, residual))
        estimate = _serial_correlation if self.structure == "autoregressive" else _visit_covariances
        return self._replace(parameter=estimate(cluster, visit, residual))

    def precision(self, cluster: Ints, visit: Floats) -> Precision:
        if self.structure == "independent":
            return Precision.identity(cluster.size)
        if self.structure == "exchangeable":
            return _exchangeable_precision(cluster, self.parameter)
        invert: Any = _serial_precision if self.structure == "autoregressive" else _visit_precision
        return invert(cluster, visit, self.parameter)

    def attrs(self) -> dict[str, Any]:
        if self.structure == "unstructured":
            return {"covariance": self.structure, "covariance_matrix": self.parameter.ravel()}
        return {"covariance": self.structure, "correlation": self.parameter}


def _checked_matrix(covariance: Any) -> Floats:
    try:
        matrix = np.array(covariance, dtype=float)
        valid = matrix.ndim == 2 and np.isfinite(np.linalg.cholesky(matrix)).all()
    except (TypeError, ValueError):
        valid = False
    if not valid or np.abs(matrix - matrix.T).max() > 1e-8 * matrix.max():
        raise InputError(
            f"`covariance` must be one of {', '.join(map(repr, STRUCTURES))}, or a symmetric, "
            f"positive definite matrix over the visits; got {covariance!r:.80}."
        )
    return matrix


def _exchangeable_correlation(cluster: Ints, residual: Floats) -> float:
    """One less the share of the variance within clusters, which no large cluster can dominate."""
    size, total = np.bincount(cluster), np.mean(residual**2)
    if size.max() == 1 or total == 0:
        return 0.0
    within = np.sum((residual - (np.bincount(cluster, residual) / size)[cluster]) ** 2)
    correlation = 1 - within / (cluster.size - size.size) / total
    return float(np.clip(correlation, -0.9 / (size.max() - 1), _MOST_CORRELATION))


def _exchangeable_precision(cluster: Ints, correlation: float) -> Precision:
    size = np.bincount(cluster)
    if correlation * (size.max() - 1) <= -1:
        raise InputError(
            f"A cluster of {size.max():,} cannot have correlation={correlation:g} throughout. "
            f"Give one above {-1 / (size.max() - 1):.3g}."
        )
    share = correlation / (1 + (size - 1) * correlation)
    return Precision.identity(cluster.size)._replace(shared=share[cluster])


def _gaps(cluster: Ints, visit: Floats) -> tuple[Ints, Floats]:
    """The rows that have a successor in their cluster, and how much later that comes."""
    before = np.flatnonzero(cluster[1:] == cluster[:-1])
    return before, visit[before + 1] - visit[before]


def _serial_correlation(cluster: Ints, visit: Floats, residual: Floats) -> float:
    """The normal likelihood's estimate of the correlation one unit of `visit` apart."""
    before, gap = _gaps(cluster, visit)
    if not (gap.size and residual.any()):
        return 0.0
    whole = np.all(gap == gap.round()) and np.median(gap) == 1
    unit = float(np.median(gap))

    def deviance(correlation: float) -> float:
        carried, fresh = correlation ** (gap / unit), residual.copy()
        fresh[before + 1] = (fresh[before + 1] - carried * residual[before]) / np.sqrt(
            1 - carried**2
        )
        return float(fresh.size * np.log(fresh @ fresh) + np.log1p(-(carried**2)).sum())

    # Only whole steps can carry a negative correlation.
    bounds = -_MOST_CORRELATION if whole else 0, _MOST_CORRELATION
    best = minimize_scalar(deviance, bounds=bounds, method="bounded").x
    return float(best ** (1 / unit))


def _serial_precision(cluster: Ints, visit: Floats, correlation: float) -> Precision:
    before, gap = _gaps(cluster, visit)
    if correlation < 0 and np.any(gap != gap.round()):
        raise InputError(
            f"correlation={correlation:g} is negative, which needs visits a whole number apart. "
            "Number the visits, or give a positive correlation."
        )
    carried = np.zeros(cluster.size - 1)
    carried[before] = np.minimum(correlation**gap, 1 - 1e-6)
    gain = 1 / np.sqrt(1 - carried**2)
    root = csr_array(diags_array([np.r_[1, gain], -carried * gain], offsets=[0, -1]))
    return Precision(csr_array(root.T @ root), np.zeros(cluster.size))


def _visit_codes(visit: Floats) -> Ints:
    distinct, codes = np.unique(visit, return_inverse=True)
    if distinct.size > MOST_VISITS:
        raise InputError(
            f"An unstructured covariance takes at most {MOST_VISITS} distinct visits, and there "
            f'are {distinct.size:,}. Number the visits, or use "exchangeable" or "autoregressive".'
        )
    return codes


def _visit_covariances(cluster: Ints, visit: Floats, residual: Floats) -> Floats:
    """Each pair of visits' mean product, over the clusters with both; made positive definite."""
    place = cluster, _visit_codes(visit)
    values, seen = csr_array((residual, place)), csr_array((np.ones(cluster.size), place))
    count = (seen.T @ seen).toarray()
    if len(count) >= seen.shape[0]:
        raise InputError(
            f"{seen.shape[0]} clusters cannot tell an unstructured covariance of {len(count)} "
            'visits. Use covariance="exchangeable" or "autoregressive", or give the matrix.'
        )
    sizes, axes = np.linalg.eigh((values.T @ values).toarray() / np.maximum(count, 1))
    # A negative eigenvalue shows how large the errors of the small ones are.
    floor = max(-sizes.min(), (1 - _MOST_CORRELATION) * sizes.mean()) or 1.0
    return np.asarray((axes * np.maximum(sizes, floor)) @ axes.T)


def _visit_precision(cluster: Ints, visit: Floats, matrix: Floats) -> Precision:
    codes = _visit_codes(visit)
    if len(matrix) != codes.max() + 1:
        raise InputError(
            f"`covariance` is {len(matrix)} by {len(matrix)}, and there are {codes.max() + 1} "
            "distinct visits. Give a row and a column for each, in rising order."
        )
    first = np.flatnonzero(np.diff(cluster, prepend=-1))
    patterns, kind = np.unique(np.add.reduceat(1 << codes, first), return_inverse=True)
    members = np.split(first[np.argsort(kind)], np.cumsum(np.bincount(kind))[:-1])
    parts = []
    for pattern, starts in zip(patterns, members, strict=True):
        own = np.flatnonzero(pattern >> np.arange(len(matrix)) & 1)
        rows = starts[:, None, None] + np.arange(own.size)
        inverse = np.linalg.inv(matrix[np.ix_(own, own)])
        parts.append([a.ravel() for a in np.broadcast_arrays(inverse, rows.mT, rows)])
    values, row, column = map(np.concatenate, zip(*parts, strict=True))
    return Precision(csr_array((values, (row, column))), np.zeros(cluster.size))
