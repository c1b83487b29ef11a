"""A block of coefficients as a PyMC variable of its own, which a transform whitens for a sampler.

The variable keeps its plain meaning and its plain prior. Only the sampler sees the coordinates of
`whitening.conditionally_white`, here in PyTensor's own operations.
"""

from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.nuts.operations import pm, pt
from pooled_bayes.inference.stack import library
from pooled_bayes.model.hierarchy import Block

_Transform: Any = library("pymc.logprob.transforms").Transform


def _solve(factor: Any, right: Any, *, transposed: bool = False) -> Any:
    matrix = pt.swapaxes(factor, -1, -2) if transposed else factor
    return pt.linalg.solve_triangular(matrix, right, lower=not transposed, b_ndim=1)


def _log_diagonal(factor: Any) -> Any:
    return pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)


class _WhiteIndependent(_Transform):
    """For a Normal variable, of which the data say value × shift − gram × value² / 2."""

    name, ndim_supp = "whitened", 0

    def __init__(self, gram: Floats, shift: Floats) -> None:
        self.gram, self.shift = gram, shift

    def _moments(self, inputs: Any) -> tuple[Any, Any]:
        precision = inputs[-1] ** -2 + self.gram
        return self.shift / precision, precision**-0.5

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs)
        return (value - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs)
        return mean + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._moments(inputs)[1])


class _WhiteCorrelated(_WhiteIndependent):
    """The same for a variable whose one parameter is a precision matrix."""

    ndim_supp = 1

    def _factor(self, inputs: Any) -> Any:
        precision = next(each for each in inputs if getattr(each, "ndim", 0) >= 2)
        return pt.linalg.cholesky(precision + self.gram, on_error="nan")

    def forward(self, value: Any, *inputs: Any) -> Any:
        factor = self._factor(inputs)
        return pt.sum(value[..., None] * factor, axis=-2) - _solve(factor, self.shift)

    def backward(self, value: Any, *inputs: Any) -> Any:
        factor = self._factor(inputs)
        return _solve(factor, _solve(factor, self.shift) + value, transposed=True)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -_log_diagonal(self._factor(inputs))


def _draw(precision: Any, size: Any) -> Any:
    batch = () if library("pymc.distributions.shape_utils").rv_size_is_none(size) else tuple(size)
    normal = pm.Normal.dist(shape=(*batch, precision.type.shape[-1]))
    return _solve(pt.linalg.cholesky(precision), normal, transposed=True)


def _log_density(value: Any, precision: Any) -> Any:
    factor = pt.linalg.cholesky(precision, on_error="nan")
    squares = pt.sum(pt.matmul(value[..., None, :], factor) ** 2, axis=(-2, -1))
    return _log_diagonal(factor) - 0.5 * (squares + value.shape[-1] * np.log(2 * np.pi))


def coefficients_variable(name: str, mode: Mode, block: Block, precision: Any, dims: Any) -> Any:
    """The block's free coefficients on the link scale. `precision` is in standard units."""
    data, scale = mode.evidence.quadratic(mode.phi), mode.evidence.spec.units.scale
    size, copies, mean = block.penalty.size, block.penalty.copies, mode.conditional.mean
    gradient, mean = (data.shift - data.times(mean))[block.where], mean[block.where]
    if block.penalty.diagonal:
        gram = data.main_diagonal[block.where]
        transform = _WhiteIndependent(gram / scale**2, (gradient + gram * mean) / scale)
        sd = scale * (precision if copies == 1 else pt.tile(precision, copies)) ** -0.5
        return pm.Normal(name, 0, sd, shape=mean.size, dims=dims, default_transform=transform)

    shape, starts = (
        (size,) if copies == 1 else (copies, size),
        range(block.where.start, block.where.stop, size),
    )
    gram = np.reshape([data.block(slice(k, k + size)) for k in starts], (*shape, size))
    shift = gradient.reshape(shape) + np.einsum("...ij,...j->...i", gram, mean.reshape(shape))
    # PyMC's MvNormal would invert the precision, which heavy smoothing does not survive.
    return pm.CustomDist(
        name,
        pt.specify_shape(precision / scale**2, (size, size)),
        dist=_draw,
        logp=_log_density,
        support_point=lambda rv, size, precision: pt.as_tensor(scale * mean.reshape(shape)),
        signature="(n,n)->(n)",
        class_name="PrecisionMvNormal",
        shape=shape,
        default_transform=_WhiteCorrelated(gram / scale**2, shift / scale),
    )
