"""The parts of a fit's check."""

from dataclasses import replace

from pooled_bayes.checks import set_based
from pooled_bayes.checks.agreement import check_mean
from pooled_bayes.checks.exactness import check_against_closed_form
from pooled_bayes.checks.linearity import check_linearity
from pooled_bayes.checks.parts import Check, Part, not_checked
from pooled_bayes.checks.residuals import check_family, check_patterns
from pooled_bayes.checks.sampler import check_inference
from pooled_bayes.checks.terms import check_terms
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.imputation import Imputation
from pooled_bayes.inference.infer import Inference, infer
from pooled_bayes.inference.options import Sampling
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior, remembered
from pooled_bayes.posterior.residuals import family_test
from pooled_bayes.posterior.variables import posterior_of

_EXPOSURE_FAMILY_ADVICE = (
    "The effect may be biased, most of all that of a logarithm or a curve. Add to `exposure` "
    "whatever the pools were formed within, and try another `exposure_family`."
)
_EXPOSURE_RESIDUALS_ADVICE = (
    "The exposure's model misses it, which can bias the effect. Give that variable a smooth or an "
    "interaction in {formulas}. If the scatter still varies, put the variable in `dispersion` too."
)


@remembered
def check(posterior: Posterior) -> Check:
    if posterior.joint:
        return _check_with_exposure(posterior, posterior.joint)
    agreement = check_mean(posterior)
    return Check(
        sampler=check_inference(posterior),
        exactness=check_against_closed_form(posterior),
        agreement=agreement,
        family=check_family(posterior, agreement.passed),
        residuals=check_patterns(posterior),
        terms=check_terms(posterior),
    )


def _check_with_exposure(posterior: Posterior, joint: Joint) -> Check:
    means = posterior.variables["coefficient"].mean(("chain", "draw")).to_series()
    pools = exposure_given_outcome(posterior)
    outcome = posterior.spec.pools.names["response"]
    # A term of the exposure alone acts as an instrument, unless people were matched on it.
    formulas = "`exposure`" if joint.sets else "both `exposure` and the outcome's formula"
    return Check(
        sampler=check_inference(posterior),
        exactness=not_checked("Exactness", "There is no closed form with a pooled exposure."),
        agreement=set_based.agreement(joint, means),
        family=replace(check_family(pools), advice=_EXPOSURE_FAMILY_ADVICE),
        residuals=replace(
            check_patterns(pools), advice=_EXPOSURE_RESIDUALS_ADVICE.format(formulas=formulas)
        ),
        terms=_both(check_linearity(joint), check_terms(pools, outcome, formulas)),
    )


def _both(one: Part, other: Part) -> Part:
    """The first that fails, or else the findings of those that were checked."""
    checked = [part for part in (one, other) if part.passed is not None] or [other]
    failed = next((part for part in checked if part.passed is False), None)
    return failed or replace(checked[0], finding=" ".join(part.finding for part in checked))


@remembered
def exposure_given_outcome(posterior: Posterior) -> Posterior:
    """The pooled exposure's model with the outcome as a term, which holds under any design."""
    spec, rng = posterior.spec, posterior.rng("pools")
    assert spec.exposure is not None
    given = Imputation.of(spec.exposure, spec.study, spec.pools.names["response"]).spec
    sampling = Sampling.checked(seed=rng, draws=250)
    options = Inference(method="laplace", sampling=sampling, may_be_rough=True)
    return posterior_of(given, infer(given, options), {"level": posterior.level})


def early_findings(spec: Specification, draws: Draws) -> list[str]:
    """What quick draws already show to be wrong with the model, which no sampler will mend."""
    if spec.exposure:  # its checks take as long as the wait
        return []
    posterior = posterior_of(spec, draws, {"level": 0.95})
    parts = check_family(posterior), check_patterns(posterior), check_terms(posterior)
    findings = [
        f"The {part.name.lower()} check already fails. {part.text}"
        for part in parts
        if part.passed is False
    ]
    if parts[0].passed and (outlier := family_test(posterior).outlier):
        findings.append(outlier)
    return findings
