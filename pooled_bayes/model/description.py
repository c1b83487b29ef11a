"""A specification in a few printed lines."""

import numpy as np

from pooled_bayes.errors import counted
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification


def study_lines(spec: Specification) -> list[str]:
    """The lines on the study and the family."""
    if joint := Joint.of(spec):
        return _joint_lines(joint)
    pools, family = spec.pools, spec.family
    low, high = pools.pool_size.min(), pools.pool_size.max()
    sizes = f"{low} to {high}" if high > low else f"{low}"
    members = f"{pools.n_people:,} {spec.observation.wording.members}"
    intervals = 0 if pools.pool_half_width is None else pools.pool_half_width
    notes = {
        f"{members} in {pools.n_pools:,} pools of {sizes}": True,
        f"{counted(pools.n_pools_dropped, 'pool')} left out": pools.n_pools_dropped,
        f"{pools.pool_below_limit.sum():,} below the limit": pools.pool_below_limit.any(),
        f"{pools.pool_above_limit.sum():,} above the limit": pools.pool_above_limit.any(),
        f"{np.count_nonzero(intervals):,} in an interval": np.any(intervals),
        "survey-weighted": pools.weight is not None,
    }
    chosen = ' (chosen by "auto")' if spec.settings["family_asked"] == "auto" else ""
    dispersion = f"; dispersion {spec.settings['dispersion']}" if spec.dispersion else ""
    return [
        "; ".join(note for note, true in notes.items() if true),
        f"Family {family.name}{chosen}, {family.link.name} link{dispersion}",
    ]


def _joint_lines(joint: Joint) -> list[str]:
    study, family = study_lines(joint.exposure)
    outcomes = joint.outcome.pools.pool_value
    notes = ["binary, logit link" if joint.binary else "normal"]
    if joint.binary:
        notes.append(counted(int(outcomes.sum()), "case"))
        notes.append("pools within outcome" if joint.within_outcome else "pools mix outcomes")
    if isinstance(joint.prevalence, float):
        notes.append(f"sampled from a prevalence of {joint.prevalence:g}")
    elif joint.by_outcome:
        notes.append("any sampling by outcome allowed for")
    if joint.sets:
        notes.append(f"in {counted(int(joint.sets.set.max()) + 1, 'matched set')}")
    if n_missing := joint.exposure.pools.n_people - outcomes.size:
        notes.append(f"missing for {n_missing:,}")
    lines = [study, f"Outcome {'; '.join(notes)}"]
    if joint.may_oversample:
        lines.append("  The intercept and any risks are those at the sample's share of cases")
    return [*lines, f"Exposure {joint.exposure.settings['formula']}", f"  {family}"]


def model_text(spec: Specification) -> str:
    """The study, the terms and the priors."""
    terms = [line for term in spec.mean.terms for line in term.describe()]
    terms += [f"offset({offset.name})" for offset in spec.mean.offsets]
    lines = [
        *study_lines(spec),
        *(spec.exposure or spec).observation.describe(),
        "Terms",
        *(f"  {line}" for line in ["Intercept", *terms]),
        "Priors, all normal and in standard units",
        *(f"  {line}" for line in spec.describe_priors()),
    ]
    return "\n".join([f"Model {spec.settings['formula']}", *(f"  {line}" for line in lines)])
