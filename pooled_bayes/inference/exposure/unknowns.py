"""The unknowns of an exposure's model and of its outcome's, as those of one."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.scaled_effects import ScaledEffects
from pooled_bayes.model.exposure import PREVALENCE_SD, Joint
from pooled_bayes.model.hierarchy import Block, Hierarchy
from pooled_bayes.model.members import selection
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.predictor import slices
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.specification import DISPERSION, Specification
from pooled_bayes.model.terms.base import Penalty
from pooled_bayes.model.terms.group_specific import GroupSpecific

# A model's θ and φ.
Unknowns = tuple[Floats, Floats]


class State(NamedTuple):
    """What the likelihood takes: the law of each of the exposure's rows, its scalar parameters,
    the outcome's coefficients, and the outcome's own scalar."""

    rows: Summary
    values: Values
    coefficients: Any
    scalar: Any


def state_of(joint: Joint, draws: Draws, which: Ints) -> State:
    """That at some of a fit's draws."""
    assert draws.exposure is not None
    exposure, outcome = draws.exposure[which], draws.parameters[which]
    if joint.binary:
        prevalence = None if draws.prevalence is None else draws.prevalence[which]
        scalar = np.broadcast_to(joint.log_oversampling(prevalence), (len(which), 1))
    else:
        scalar = joint.outcome.log_dispersion(outcome.phi)[:, :1]
    rows, values = joint.exposure.people(exposure), joint.exposure.values(exposure.phi)
    return State(rows, values, outcome.mean, scalar)


class Side(NamedTuple):
    """Where one model's unknowns lie: its θ, its part of φ that the likelihood takes less that
    part's prior mean, and the rest of its φ."""

    spec: Specification
    theta: slice
    scalars: slice
    phi: slice

    def own(self, theta: Floats, phi: Floats) -> Unknowns:
        """Its θ and φ, for rows of the joint ones."""
        head = theta[:, self.scalars] + self.spec.hyperprior.mean[: self.spec.n_likelihood]
        return theta[:, self.theta], np.c_[head, phi[:, self.phi]]


class JointUnknowns(Hierarchy):
    """θ holds all that the likelihood takes: the outcome's, any prevalence that is learnt, and then
    the exposure's, which end with any nested effects. It is made from a start for each model, and
    holds them joined as its `start`."""

    n_likelihood = 0

    def __init__(self, joint: Joint, of_exposure: Unknowns, of_outcome: Unknowns) -> None:
        self.joint, exposure, outcome = joint, joint.exposure, joint.outcome
        sizes = outcome.size, outcome.n_likelihood, joint.learns_prevalence
        own = slices([*sizes, exposure.n_likelihood, exposure.size])
        of_phi = slices([s.hyperprior.mean.size - s.n_likelihood for s in (exposure, outcome)])
        self.exposure = Side(exposure, own[4], own[3], of_phi[0])
        self.outcome = Side(outcome, own[0], own[1], of_phi[1])
        self.sides, self._prevalence = (self.exposure, self.outcome), own[2]
        self.start = self._joined(of_exposure, of_outcome)
        self.scaled = self._scaled_effects()

    @property
    def size(self) -> int:
        return int(self.exposure.theta.stop)

    @property
    def n_nested(self) -> int:
        """The effects at its end, of which no term of the log-likelihood takes more than one."""
        return self.scaled.term.width if self.scaled else 0

    @cached_property
    def scalars(self) -> Ints:
        """Where θ holds the dispersions, the shape and the prevalence."""
        return np.r_[self.outcome.scalars, self._prevalence, self.exposure.scalars]

    @property
    def least_normal(self) -> int:
        """Where it holds the prevalence, or else any shape, or else the dispersion's intercept."""
        if self.joint.learns_prevalence:
            return int(self._prevalence.start)
        first, after = self.exposure.scalars.start, self.dispersion_terms.stop
        return int(after if after < self.exposure.scalars.stop else first)

    @property
    def dispersion_terms(self) -> slice:
        """Where it holds the exposure's dispersion, but for the intercept."""
        first = self.exposure.scalars.start
        return slice(first + 1, first + self.joint.exposure.dispersion_design.shape[1])

    def _scaled_effects(self) -> ScaledEffects | None:
        spec, sets, term = self.joint.exposure, self.joint.sets, self.joint.exposure.nested
        if not isinstance(term, GroupSpecific):
            return None
        if sets:
            members = selection(sets.set).T @ abs(term.design(spec.pools.table))
            if np.diff(csr_array(members).indptr).max() > 1:
                return None
        intercept = self.exposure.scalars.start
        variance = spec.where[term.name, "log_variance"].start - spec.n_likelihood
        return ScaledEffects(term, intercept, variance, float(self.start[0][intercept]))

    @cached_property
    def hyperprior(self) -> Gaussian:
        priors = (item for side in self.sides for item in side.spec.hyperpriors.items())
        return Gaussian.joined([prior for key, prior in priors if not isinstance(key, str)])

    @cached_property
    def blocks(self) -> list[Block]:
        blocks, n_phi = list[Block](), self.hyperprior.mean.size

        def add_fixed(where: slice, precision: Floats) -> None:
            if precision.size:
                penalty, design = Penalty.fixed(precision), np.zeros((1, n_phi))
                blocks.append(Block(self.joint.outcome.linear, penalty, where, design))

        for spec, theta, scalars, phi in self.sides:
            count = spec.n_likelihood
            for block in spec.blocks:
                design = np.zeros((len(block.design), n_phi))
                design[:, phi] = block.design[:, count:]
                where = slice(theta.start + block.where.start, theta.start + block.where.stop)
                blocks.append(replace(block, where=where, design=design))
            add_fixed(scalars, spec.hyperprior.precision[:count, :count])
        add_fixed(self._prevalence, np.ones(int(self.joint.learns_prevalence)))
        return sorted(blocks, key=lambda block: block.where.start)

    @cached_property
    def hyperparameters_by_term(self) -> list[Ints]:
        return [
            own - side.spec.n_likelihood + side.phi.start
            for side in self.sides
            for own in side.spec.hyperparameters_by_term
        ]

    def judged(self, theta: Floats) -> Floats:
        """Those of the outcome's model, and the effect between the quartiles."""
        spec, own = self.joint.outcome, theta[:, self.outcome.theta]
        return np.c_[spec.judged(own), spec.mean.coefficients(own) @ self.joint.contrast]

    def split(self, theta: Floats, phi: Floats) -> tuple[Unknowns, Unknowns]:
        """The exposure's unknowns and the outcome's, for rows of the joint ones."""
        if scaled := self.scaled:
            ops = self.joint.exposure.members
            theta, phi = (
                scaled.effects(ops, theta, self.size),
                scaled.hyperparameters(ops, theta, phi),
            )
        return self.exposure.own(theta, phi), self.outcome.own(theta, phi)

    def _joined(self, *each: Unknowns) -> Unknowns:
        """θ and φ from one θ and φ of each side."""
        theta, phi = np.zeros(self.size), np.zeros(self.hyperprior.mean.size)
        for side, (own_theta, own_phi) in zip(self.sides, each, strict=True):
            count = side.spec.n_likelihood
            theta[side.theta], phi[side.phi] = own_theta, own_phi[count:]
            theta[side.scalars] = (own_phi - side.spec.hyperprior.mean)[:count]
        return theta, phi

    def prevalence(self, theta: Floats) -> Floats:
        """That in the population, if it is learnt."""
        return self.joint.case_share * expit(PREVALENCE_SD * theta[..., self._prevalence])

    def state(self, ops: Any, theta: Any) -> State:
        theta = self.scaled.effects(ops, theta, self.size) if self.scaled else theta
        return State(*self._exposure_state(ops, theta), *self._outcome_state(ops, theta))

    def _exposure_state(self, ops: Any, theta: Any) -> tuple[Summary, Values]:
        spec, mean = self.joint.exposure, self.joint.exposure.mean
        location = ops.product(mean.row_design, self._coefficients(ops, self.exposure, theta))
        log_dispersion, values = self._scalars(ops, self.exposure, theta)
        rows = Summary(location + ops.given(mean.row_offset), log_dispersion)
        return rows, {name: values(spec.where[name].start) for name in spec.observation.parameters}

    def _outcome_state(self, ops: Any, theta: Any) -> tuple[Any, Any]:
        """Its coefficients, and its log variance or the log oversampling of cases."""
        coefficients = self._coefficients(ops, self.outcome, theta)
        if dispersion := self.joint.outcome.dispersion:
            scale = self.joint.outcome.dispersion_design[0, 0]
            own = ops.scalar(theta, self.outcome.scalars.start)
            return coefficients, dispersion.units.center + scale * own
        if not self.joint.learns_prevalence:
            return coefficients, self.joint.log_oversampling()
        # The odds of the sample over the population's, written so that they cannot overflow.
        own, share = (
            PREVALENCE_SD * ops.scalar(theta, self._prevalence.start),
            self.joint.case_share,
        )
        return coefficients, ops.math.logaddexp(0.0, -own - np.log1p(-share))

    def _coefficients(self, ops: Any, side: Side, theta: Any) -> Any:
        mean = side.spec.mean
        return ops.product(mean.transform, theta[..., side.theta]) + ops.given(mean.prior_mean)

    def _scalars(self, ops: Any, side: Side, theta: Any) -> tuple[Any, Any]:
        """Each row's log dispersion, or a scalar if they share one, which spares the family much
        work. With it comes a function that gives an entry of the side's φ."""
        spec, own = side.spec, theta[..., side.scalars]
        assert spec.dispersion is not None
        departures = ops.product(self._dispersion_design, own[..., spec.where[DISPERSION]])
        if self._dispersion_design.shape[0] == 1:
            departures = ops.scalar(departures, 0)
        return (
            spec.dispersion.units.center + departures,
            lambda k: ops.scalar(own, k) + spec.hyperprior.mean[k],
        )

    @cached_property
    def _dispersion_design(self) -> csr_array:
        design = self.joint.exposure.dispersion_design
        return csr_array(design if np.ptp(design, axis=0).any() else design[:1])
