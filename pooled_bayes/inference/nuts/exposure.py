"""The graph of a pooled exposure and each person's outcome, and its draws by NUTS."""

from hashlib import sha256
from inspect import getsource
from typing import Any, cast

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.special import logit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.nuts import exposure_loop, loops
from pooled_bayes.inference.nuts.draws import NutsDraws
from pooled_bayes.inference.nuts.graph import new_unknowns, predictors, scalar_parameters
from pooled_bayes.inference.nuts.operations import (
    coordinates,
    given,
    keep_padded,
    linear,
    pm,
    pt,
    record,
)
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.nuts.tensors import TensorMembers
from pooled_bayes.inference.nuts.whitening import Unknowns, hyperparameter_moments
from pooled_bayes.inference.options import Sampling, stream
from pooled_bayes.inference.stack import library
from pooled_bayes.model import tabulated
from pooled_bayes.model.dose_response import POINTS
from pooled_bayes.model.exposure import PREVALENCE_SD, Joint
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.specification import DISPERSION

_graph, _gradient = library("pytensor.graph"), library("pytensor.gradient")
_dispatch = library("pytensor.link.numba.dispatch.basic")
_SOURCE = "".join(map(getsource, (loops, exposure_loop, tabulated)))
_VERSION = sha256(_SOURCE.encode()).hexdigest()

# The normal scores between which the total over the exposure is taken by the trapezoid rule. Cases
# can lie far up the tail. The spacing grows from the least to the most with the number of kinds of
# people, whose errors then cancel, since the risk rises at a different score for each.
_SCORES, _SPACINGS, _KINDS_AT_SPACING_ONE = (-4.0, 5.0), (0.45, 0.8), 400
_flat, _part, _loop = np.ascontiguousarray, loops.part, exposure_loop.log_density


def _run(buffer, slot, a, b, c, d, e, f, g, h, i):  # type: ignore[no-untyped-def]
    # Written out, as numba builds no tuple in a loop.
    x, at = _flat(buffer), slot.item()
    data = _part(x, at, 0), _part(x, at, 1), _part(x, at, 2), _part(x, at, 3), _part(x, at, 4)
    more = _part(x, at, 5), _part(x, at, 6), _part(x, at, 7), _part(x, at, 8)
    kinds = _part(x, at, 9), _part(x, at, 10), _part(x, at, 11), _part(x, at, 12)
    exposure = _flat(a), _flat(b), _flat(c), _flat(d), _flat(e)
    return _loop(data + more + kinds, (*exposure, _flat(f), _flat(g), _flat(h), _flat(i)))


class People(_graph.Op):  # type: ignore[name-defined]
    """`exposure_loop.log_density`. Only its first output has a gradient."""

    __props__ = ()

    def make_node(self, buffer: Any, slot: int, *vectors: Any) -> Any:
        inputs = [buffer, pt.as_tensor(slot, dtype="int64"), *vectors]
        return _graph.Apply(self, inputs, [pt.dvector() for _ in range(len(vectors) + 2)])

    def perform(self, node: Any, inputs: list[Any], storage: list[list[Any]]) -> None:
        for cell, value in zip(storage, _run(*inputs), strict=True):
            cell[0] = value

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k > 1] + [False] * (len(node.outputs) - 1) for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], slopes: list[Any]) -> list[Any]:
        constants = [_gradient.DisconnectedType()() for _ in range(2)]
        return [*constants, *(slopes[0][0] * gradient for gradient in outputs[2:])]

    if not hasattr(_graph.Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


@_dispatch.register_funcify_and_cache_key(People)
def _compile(op: People, node: Any, **options: Any) -> tuple[Any, str]:
    return _dispatch.numba_njit(_run), f"people_{_VERSION}"


def people_data(joint: Joint) -> tuple[Floats, ...]:
    """The `data` of `exposure_loop.log_density`."""
    spec, curve, order = joint.exposure, joint.dose_response, _by_pool(joint)
    first, kind = joint.alike if joint.by_outcome else (np.zeros(0, np.intp),) * 2
    count = np.bincount(kind)
    scores = np.arange(*_SCORES, np.clip(first.size / _KINDS_AT_SPACING_ONE, *_SPACINGS))
    weights, table = np.exp(-(scores**2) / 2), getattr(spec.family, "table", None)
    data = (
        [curve.grid[0], curve.grid[1] - curve.grid[0], POINTS - 2, table is not None, joint.binary],
        exposure_loop.single_cubics(table),
        np.cumsum(spec.pools.pool_size),
        spec.row[order],
        spec.pools.share[order],
        np.argsort(order)[joint.known],
        joint.outcome.pools.pool_value,
        curve.starts,
        np.r_[np.arange(joint.known.size), np.repeat(first, scores.size)],
        spec.row[joint.known][first],
        count,
        scores,
        weights / weights.sum(),
    )
    return tuple(np.array(each, float).ravel() for each in data)


def _by_pool(joint: Joint) -> Ints:
    return np.argsort(joint.exposure.pools.pool_index, kind="stable")


def _fewer_cases(joint: Joint, exposure: Unknowns) -> Floats:
    """How the exposure's coordinates move from a population without cases to the sample, for each
    unit of the effect between the quartiles. Left in, that is a ridge some ten sds long."""
    spec, evidence, phi = joint.exposure, exposure.evidence, exposure.near.mean
    links, cases = (
        spec.family.link(spec.pools.table[joint.name].to_numpy()),
        np.zeros(spec.row.size),
    )
    cases[joint.known] = joint.outcome.pools.pool_value
    gap = np.var(links - evidence.predictor[spec.row]) / np.ptp(spec.family.link(joint.quartiles))
    change = gap * np.bincount(spec.pools.pool_index, spec.pools.share * cases)
    curvature = spec.observation.expand(evidence.summary(phi), spec.values(phi), evidence.step)[2]
    fit = evidence.conditional(phi)
    head, tail = np.split(evidence.design.transposed(curvature * change), [len(fit.factor)])
    return np.r_[
        0 * phi, solve_triangular(fit.factor, head - tail @ fit.pull, lower=True), 0 * tail
    ]


def _tilt(joint: Joint, mode: Mode) -> csr_array:
    """How the people's coordinates follow the outcome's coefficients: under a positive effect, the
    case in a pool is likely to be its most exposed member. Left in, that is a ridge too."""
    spec, pool, link = joint.outcome, joint.exposure.pools.pool_index, joint.exposure.family.link
    links, size = link(joint.exposure.pools.table[joint.name].to_numpy()), np.bincount(pool)
    center = (np.bincount(pool, links) / size)[pool]
    sd = np.sqrt(np.sum((links - center) ** 2) / max(pool.size - size.size, 1))
    low, middle, high = (
        spec.mean.design(spec.rows.assign(**{joint.name: link.inverse(at[joint.known])}))
        for at in np.clip(center + sd * np.c_[[-1, 0, 1]], links.min(), links.max())
    )
    rise, beta = (high - low) / 2, spec.mean.coefficients(mode.conditional.mean)
    mean = spec.family.link.inverse(middle @ beta + spec.mean.row_offset)
    residual = spec.pools.pool_value - mean
    curvature = mean * (1 - mean) if joint.binary else 1 / residual.var()
    gradient = residual * (1 if joint.binary else curvature) / (1 + curvature * (rise @ beta) ** 2)
    people = joint.known, np.arange(joint.known.size)
    each = csr_array((gradient, people), shape=(pool.size, joint.known.size)) @ rise
    members = csr_array((size[pool] ** -0.5, (pool, np.arange(pool.size))))
    return csr_array(each - members.T @ (members @ each))[_by_pool(joint)]


def _scalar(joint: Joint, outcome: Unknowns, prevalence: Any) -> Any:
    """δ, or the log variance of a normal outcome, as a vector of one."""
    pick, center = np.zeros((1, outcome.near.mean.size)), 0.0
    if dispersion := joint.outcome.dispersion:
        pick[:, joint.outcome.where[DISPERSION]] = joint.outcome.dispersion_design[0]
        center = dispersion.units.center
    oversampling = given(logit(joint.case_share)) + pt.log1p(-prevalence) - pt.log(prevalence)
    return outcome.of_phi(pick, center) + oversampling


def joint_model(joint: Joint, exposure_mode: Mode, outcome_mode: Mode, entropy: int) -> Any:
    """The `pymc.Model` to sample. The modes only set its coordinates.

    It keeps in "_unknowns" the exposure's φ and θ, the outcome's, the people's exposures and the
    population's prevalence. Whatever differs between outcomes and designs enters as data.
    """
    rng, spec, curve = stream(entropy, "whitening"), joint.exposure, joint.dose_response
    mean, observation = joint.outcome.mean, cast(PooledMean, spec.observation)
    learnt = float(joint.by_outcome and joint.prevalence is None)
    stated = joint.prevalence if joint.by_outcome else None
    known = stated if isinstance(stated, float) else joint.case_share
    with pm.Model() as model:
        outcome = Unknowns(outcome_mode, hyperparameter_moments(outcome_mode, rng), "outcome_")
        coefficients = linear(mean.transform, mean.coefficients(np.zeros(mean.size)))(outcome.theta)
        part = pt.sigmoid(PREVALENCE_SD * pm.Normal("_prevalence_raw", shape=1))
        prevalence = linear([[learnt * known]], (1 - learnt) * known)(part)
        shift = (part - 1) * linear(learnt * joint.contrast[None])(coefficients)
        exposure = Unknowns(
            exposure_mode,
            hyperparameter_moments(exposure_mode, rng),
            "exposure_",
            lambda own: linear(_fewer_cases(joint, own)[:, None])(shift),
        )
        rows, values = predictors(exposure), scalar_parameters(exposure)
        ops = TensorMembers.of(spec.observation.members)
        pool = observation.summarise(ops, *rows[:2], values)
        pooled, read = observation.unknown_true_values(ops, pool, values, new_unknowns("_pool"))
        shaped: Any = spec.family
        density, people, *_ = People()(
            *record(*people_data(joint)),
            coordinates("_people_raw", spec.pools.n_people)
            + linear(_tilt(joint, outcome_mode))(coefficients),
            *rows[:2],
            pooled,
            pt.stack([shaped.shape(pt, values)]) if spec.family.parameters else given([0.0]),
            *(linear(*each)(coefficients) for each in (curve.base, curve.slopes, curve.tables)),
            _scalar(joint, outcome, prevalence),
        )
        readings = pt.sum(read) + pt.sum(observation.auxiliary(ops, values))
        pm.Potential("likelihood", density.sum() + readings)
        kept = [exposure.phi, exposure.theta, outcome.phi, outcome.theta, people, prevalence]
        keep_padded("_unknowns", pt.concatenate(kept), sum(_sizes(joint)))
    return model


def _sizes(joint: Joint) -> list[int]:
    both = [(spec.hyperprior.mean.size, spec.mean.size) for spec in (joint.exposure, joint.outcome)]
    return [*both[0], *both[1], joint.exposure.pools.n_people, 1]


def joint_draws(
    joint: Joint, exposure_mode: Mode, outcome_mode: Mode, sampling: Sampling, progress: bool | None
) -> tuple[NutsDraws, NutsDraws, Floats]:
    """The draws of the exposure's model with the individuals, the outcome's, and the prevalence."""
    model = joint_model(joint, exposure_mode, outcome_mode, sampling.entropy)
    raw, stats = sample_model(model, ["_unknowns"], sampling, progress)
    rows = raw["_unknowns"].to_numpy().reshape(sampling.total, -1)
    parts = np.split(rows, np.cumsum(_sizes(joint)), axis=1)
    people = joint.exposure.family.link.inverse(parts[4][:, np.argsort(_by_pool(joint))])
    exposure = NutsDraws(parts[1], parts[0], stats, people)
    return exposure, NutsDraws(parts[3], parts[2], stats, None), parts[5]
