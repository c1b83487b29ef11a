"""Linton and Whang's estimator, as Mou adapts it: the comparator for random pools of one size."""

from math import ceil, pi

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.densities.assay import AssayError, continuous_log
from pooled_bayes.densities.cutoff import GAUSSIAN_REACH
from pooled_bayes.densities.spectrum import BLOCK, Spectrum, waves
from pooled_bayes.densities.study import Study
from pooled_bayes.smoothing.kernels import KERNELS


def linton_whang_spectrum(
    study: Study, assay: AssayError, points: Floats, bandwidth: float, t: Floats
) -> Spectrum:
    """Invert, in x, the c-th root of the joint characteristic function of a pool's two totals.

    The root's branch is followed along the frequency of x at t = 0, and from there along t.
    """
    size, repeats, centre, totals = study.size[0], study.repeats[0], study.x.mean(), study.totals
    step = 2 * pi / (4 * size * np.ptp(study.x) + 2 * GAUSSIAN_REACH * bandwidth)
    half = step * np.arange(ceil(GAUSSIAN_REACH / bandwidth / step) + 1)
    x_totals, n_pools = size * (study.mean(study.x) - centre), totals.size
    joint, length = np.zeros((2, half.size, t.size), complex), BLOCK // (half.size + t.size) + 1
    for pools in np.split(np.arange(n_pools), range(length, n_pools, length)):
        along_x, along_y = waves(x_totals[pools], half).T, waves(totals[pools], t)
        joint += np.array([along_x, along_x.conj()]) @ along_y / n_pools
    log = continuous_log(joint)
    log += continuous_log(joint[..., 0])[..., None] - log[..., :1]
    root = np.exp((log - repeats * assay.log(t * size / repeats)) / size)

    weight = np.exp(-0.5 * (half * bandwidth) ** 2) * np.where(half > 0, 1, 0.5) * step / (2 * pi)
    turn = np.exp(-1j * np.outer(points - centre, half)) * weight
    gaussian = KERNELS["gaussian"]
    near = np.array([gaussian((study.x - point) / bandwidth).sum() for point in points])
    near[near < 1e-3] = np.nan
    values = (turn @ root[0] + turn.conj() @ root[1]) * (study.x.size * bandwidth / near)[:, None]
    effective = near / gaussian.moment(0, 2)
    return Spectrum(values, np.zeros(values.shape), np.ones(values.shape, dtype=bool), effective)
